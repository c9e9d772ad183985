//! The fields that several control messages share.

use bytes::{Buf, BufMut, BytesMut};
use ipnet::{Ipv4Net, Ipv6Net};

use super::Refusal;
use crate::routing::Routing;
use crate::topology::{Fabric, Port, SeatSet, Server, Switch};
use crate::wire::Mac;

/// The prefix length that stands for an IP version that is turned off.
const OFF: u8 = 255;
/// By their codes on the wire.
const ROUTINGS: [Routing; 4] = [
    Routing::MinEcmp,
    Routing::Min,
    Routing::Sp,
    Routing::SpAnticlockwise,
];

pub fn routing_code(routing: Option<Routing>) -> u8 {
    let code = ROUTINGS.iter().position(|&it| Some(it) == routing);
    code.map_or(u8::MAX, |code| code as u8)
}

/// `None` is a routing of a later release.
pub fn routing_of(code: u8) -> Option<Routing> {
    ROUTINGS.get(usize::from(code)).copied()
}

pub fn get_port(body: &mut &[u8]) -> Result<Port, Refusal> {
    Port::BOTH
        .get(usize::from(body.try_get_u8()?))
        .copied()
        .ok_or(Refusal::Malformed)
}

pub fn get_server(body: &mut &[u8], fabric: Fabric) -> Result<Server, Refusal> {
    let server = Some(Server(body.try_get_u32()?)).filter(|&it| fabric.contains(it));
    server.ok_or(Refusal::Malformed)
}

pub fn get_switch(body: &mut &[u8], fabric: Fabric) -> Result<Switch, Refusal> {
    let index = Some(body.try_get_u32()?).filter(|&it| it < fabric.switch_count());
    index.map(Switch).ok_or(Refusal::Malformed)
}

pub fn get_mac(body: &mut &[u8]) -> Result<Mac, Refusal> {
    let mut octets = [0; 6];
    body.try_copy_to_slice(&mut octets)?;
    Ok(octets.into())
}

pub fn put_ipv4(out: &mut BytesMut, prefix: Option<Ipv4Net>) {
    out.put_u32(prefix.map_or(0, |net| net.addr().to_bits()));
    out.put_u8(prefix.map_or(OFF, |net| net.prefix_len()));
}

pub fn get_ipv4(body: &mut &[u8]) -> Result<Option<Ipv4Net>, Refusal> {
    Ok(Ipv4Net::new(body.try_get_u32()?.into(), body.try_get_u8()?).ok())
}

pub fn put_ipv6(out: &mut BytesMut, prefix: Option<Ipv6Net>) {
    out.put_u128(prefix.map_or(0, |net| net.addr().to_bits()));
    out.put_u8(prefix.map_or(OFF, |net| net.prefix_len()));
}

pub fn get_ipv6(body: &mut &[u8]) -> Result<Option<Ipv6Net>, Refusal> {
    Ok(Ipv6Net::new(body.try_get_u128()?.into(), body.try_get_u8()?).ok())
}

pub fn put_seats(out: &mut BytesMut, seats: SeatSet, fabric: Fabric) {
    out.put_slice(&seats.to_bytes()[..seat_bytes(fabric)]);
}

pub fn get_seats(body: &mut &[u8], fabric: Fabric) -> Result<SeatSet, Refusal> {
    let mut bytes = [0; 32];
    body.try_copy_to_slice(&mut bytes[..seat_bytes(fabric)])?;
    Ok(SeatSet::from_bytes(&bytes) & SeatSet::all(fabric.n()))
}

fn seat_bytes(fabric: Fabric) -> usize {
    fabric.n().div_ceil(8) as usize
}

/// An option is a type, a length and a value, behind the fixed fields of a hello or a record.
pub fn put_option(out: &mut BytesMut, kind: u8, value: &[u8]) {
    out.put_slice(&[kind, value.len() as u8]);
    out.put_slice(value);
}

/// The type and the value of each whole option.
pub fn options(mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let kind = rest.try_get_u8().ok()?;
        let length = rest.try_get_u8().ok()?;
        Some((kind, rest.split_off(..usize::from(length))?))
    })
}
