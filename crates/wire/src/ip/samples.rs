//! Packets for tests.

use super::packet::write_header;

/// An IP packet between two addresses, with `transport` as its payload.
pub fn packet(from: &str, to: &str, protocol: u8, transport: &[u8]) -> Vec<u8> {
    let mut packet = [
        &[0; 40][..if from.contains(':') { 40 } else { 20 }],
        transport,
    ]
    .concat();
    write_header(
        &mut packet,
        from.parse().unwrap(),
        to.parse().unwrap(),
        protocol,
    )
    .unwrap();
    packet
}
