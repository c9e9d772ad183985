//! The fuzz targets. Each has `run`, which takes any bytes and panics if a rule is broken, and
//! `seeds`, which are valid inputs to start from.

pub mod config;
pub mod control;
pub mod frames;
pub mod keys;
pub mod names;
pub mod offload;
pub mod requests;

use dpillar_wire::ip;

/// An IP packet from server 1 to server 0.
fn packet(ipv6: bool, protocol: u8, transport: &[u8]) -> Vec<u8> {
    let (length, ends) = match ipv6 {
        true => (40, ["fd77::2", "fd77::1"]),
        false => (20, ["10.77.0.2", "10.77.0.1"]),
    };
    let [from, to] = ends.map(|address| address.parse().unwrap());
    let mut bytes = [&vec![0; length], transport].concat();
    ip::write_header(&mut bytes, from, to, protocol).unwrap();
    bytes
}

/// Reads an input as pieces, each behind a byte of options and its length.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let &[options, high, low] = input.split_off(..3)?.first_chunk()?;
        let length = usize::from(u16::from_be_bytes([high, low])).min(input.len());
        Some((options, input.split_off(..length)?))
    })
}

fn piece(options: u8, bytes: &[u8]) -> Vec<u8> {
    [&[options][..], &(bytes.len() as u16).to_be_bytes(), bytes].concat()
}
