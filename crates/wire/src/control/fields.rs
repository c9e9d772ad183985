//! The encodings of the fields that several control messages share, and of type-length-value
//! options.

use bytes::{Buf, BufMut, BytesMut};
use dpillar_routing::Routing;
use dpillar_topology::{Fabric, Port, SeatSet, Server, Switch};
use ipnet::{Ipv4Net, Ipv6Net};

use super::DecodeError;
use crate::{BROADCAST, Mac};

/// The prefix length that stands for an IP version that is turned off.
const OFF: u8 = 255;
/// The routings, indexed by their codes on the wire.
const ROUTINGS: [Routing; 4] = [
    Routing::MinEcmp,
    Routing::Min,
    Routing::Sp,
    Routing::SpAnticlockwise,
];

/// A routing's code on the wire. `None`, a routing that this release does not know, is 255.
/// To its neighbours, `adaptive` is `min-ecmp`.
pub fn routing_code(routing: Option<Routing>) -> u8 {
    let routing = routing.map(|it| if it.is_ecmp() { Routing::MinEcmp } else { it });
    let code = ROUTINGS.iter().position(|&known| Some(known) == routing);
    code.map_or(u8::MAX, |code| code as u8)
}

/// The routing with this code, or `None` for one of a later release.
pub fn routing_of(code: u8) -> Option<Routing> {
    ROUTINGS.get(usize::from(code)).copied()
}

pub fn get_port(body: &mut &[u8]) -> Result<Port, DecodeError> {
    Port::BOTH
        .get(usize::from(body.try_get_u8()?))
        .copied()
        .ok_or(DecodeError::Malformed)
}

/// Reads a server's index, which must be within the fabric.
pub fn get_server(body: &mut &[u8], fabric: Fabric) -> Result<Server, DecodeError> {
    get_optional_server(body, fabric)?.ok_or(DecodeError::Malformed)
}

/// Writes a server's index, or all ones for `None`.
pub fn put_optional_server(out: &mut BytesMut, server: Option<Server>) {
    out.put_u32(server.unwrap_or(BROADCAST).0);
}

/// Reads a server's index. Any index outside the fabric stands for `None`.
pub fn get_optional_server(
    body: &mut &[u8],
    fabric: Fabric,
) -> Result<Option<Server>, DecodeError> {
    let server = Server(body.try_get_u32()?);
    Ok(fabric.contains(server).then_some(server))
}

/// Reads a switch's index, which must be within the fabric.
pub fn get_switch(body: &mut &[u8], fabric: Fabric) -> Result<Switch, DecodeError> {
    let index = body.try_get_u32()?;
    if index >= fabric.switch_count() {
        return Err(DecodeError::Malformed);
    }
    Ok(Switch(index))
}

pub fn get_mac(body: &mut &[u8]) -> Result<Mac, DecodeError> {
    let mut octets = [0; 6];
    body.try_copy_to_slice(&mut octets)?;
    Ok(octets.into())
}

/// Writes a prefix and its length. `None` means that IPv4 is off.
pub fn put_ipv4(out: &mut BytesMut, prefix: Option<Ipv4Net>) {
    out.put_u32(prefix.map_or(0, |net| net.addr().to_bits()));
    out.put_u8(prefix.map_or(OFF, |net| net.prefix_len()));
}

/// Reads a prefix. Any impossible length, such as [`OFF`], means that IPv4 is off.
pub fn get_ipv4(body: &mut &[u8]) -> Result<Option<Ipv4Net>, DecodeError> {
    Ok(Ipv4Net::new(body.try_get_u32()?.into(), body.try_get_u8()?).ok())
}

/// Like [`put_ipv4`].
pub fn put_ipv6(out: &mut BytesMut, prefix: Option<Ipv6Net>) {
    out.put_u128(prefix.map_or(0, |net| net.addr().to_bits()));
    out.put_u8(prefix.map_or(OFF, |net| net.prefix_len()));
}

/// Like [`get_ipv4`].
pub fn get_ipv6(body: &mut &[u8]) -> Result<Option<Ipv6Net>, DecodeError> {
    Ok(Ipv6Net::new(body.try_get_u128()?.into(), body.try_get_u8()?).ok())
}

/// Writes a bit for each of the fabric's n seats, in whole bytes.
pub fn put_seats(out: &mut BytesMut, seats: SeatSet, fabric: Fabric) {
    out.put_slice(&seats.to_bytes()[..seat_bytes(fabric)]);
}

/// Reads a set of seats, and ignores any bits beyond the fabric's n.
pub fn get_seats(body: &mut &[u8], fabric: Fabric) -> Result<SeatSet, DecodeError> {
    let mut bytes = [0; 32];
    body.try_copy_to_slice(&mut bytes[..seat_bytes(fabric)])?;
    Ok(SeatSet::from_bytes(&bytes) & SeatSet::all(fabric.n()))
}

fn seat_bytes(fabric: Fabric) -> usize {
    fabric.n().div_ceil(8) as usize
}

/// Writes an option: a byte for its type, a byte for its length, and its value. Options follow the
/// fixed fields of a hello or a record.
pub fn put_option(out: &mut BytesMut, kind: u8, value: &[u8]) {
    out.put_slice(&[kind, value.len() as u8]);
    out.put_slice(value);
}

/// The type and the value of each option in `rest`, up to the first that is cut short.
pub fn options(mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let kind = rest.try_get_u8().ok()?;
        let length = rest.try_get_u8().ok()?;
        Some((kind, rest.split_off(..usize::from(length))?))
    })
}

/// The value of the first option of the type `kind`.
pub fn find_option(rest: &[u8], kind: u8) -> Option<&[u8]> {
    let (_, value) = options(rest).find(|&(found, _)| found == kind)?;
    Some(value)
}
