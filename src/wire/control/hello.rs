//! What a NIC tells the others on its switch, several times a second.

use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use ipnet::{Ipv4Net, Ipv6Net};

use super::{Refusal, get_port, get_seats, put_seats};
use crate::routing::Routing;
use crate::topology::{Fabric, Port, SeatSet};

/// The prefix length that stands for an IP version that is turned off.
const OFF: u8 = 255;
/// By their codes on the wire.
const ROUTINGS: [Routing; 4] = [
    Routing::MinEcmp,
    Routing::Min,
    Routing::Sp,
    Routing::SpAnticlockwise,
];
/// The longest that can be configured. No hello keeps its place in a table for longer.
const MAX_HOLD: Duration = Duration::from_secs(1000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub fabric: Fabric,
    pub port: Port,
    /// The sender is about to exit.
    pub leaving: bool,
    /// `None` is a routing of a later release.
    pub routing: Option<Routing>,
    /// How long to wait for the next hello.
    pub hold: Duration,
    pub mtu: u16,
    /// If not zero, the frame is padded to fill this MTU, to test the switch.
    pub padded_to: u16,
    /// How many padded hellos the sender has sent, wrapping.
    pub padded_count: u8,
    /// A hash of the sender's fault map.
    pub digest: u64,
    pub ipv4: Option<Ipv4Net>,
    pub ipv6: Option<Ipv6Net>,
    /// The seats that the sender hears and is willing to use.
    pub offers: SeatSet,
    /// The seats that offer it the same, and its own.
    pub reaches: SeatSet,
}

impl Hello {
    pub(super) fn put(&self, out: &mut BytesMut) {
        let routing = ROUTINGS
            .iter()
            .position(|&routing| Some(routing) == self.routing);
        out.put_u16(self.fabric.n() as u16);
        out.put_slice(&[
            self.fabric.k() as u8,
            self.port.index() as u8,
            self.leaving.into(),
        ]);
        out.put_u8(routing.map_or(u8::MAX, |code| code as u8));
        out.put_u32(self.hold.as_millis() as u32);
        out.put_u16(self.mtu);
        out.put_u16(self.padded_to);
        out.put_u8(self.padded_count);
        out.put_u64(self.digest);
        out.put_u32(self.ipv4.map_or(0, |net| net.addr().to_bits()));
        out.put_u8(self.ipv4.map_or(OFF, |net| net.prefix_len()));
        out.put_u128(self.ipv6.map_or(0, |net| net.addr().to_bits()));
        out.put_u8(self.ipv6.map_or(OFF, |net| net.prefix_len()));
        put_seats(out, self.offers, self.fabric);
        put_seats(out, self.reaches, self.fabric);
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        let fabric = Fabric::new(body.try_get_u16()?.into(), body.try_get_u8()?.into());
        let fabric = fabric.map_err(|_| Refusal::Malformed)?;
        Ok(Self {
            fabric,
            port: get_port(body)?,
            leaving: body.try_get_u8()? & 1 == 1,
            routing: ROUTINGS.get(usize::from(body.try_get_u8()?)).copied(),
            hold: Duration::from_millis(body.try_get_u32()?.into()).min(MAX_HOLD),
            mtu: body.try_get_u16()?,
            padded_to: body.try_get_u16()?,
            padded_count: body.try_get_u8()?,
            digest: body.try_get_u64()?,
            ipv4: Ipv4Net::new(body.try_get_u32()?.into(), body.try_get_u8()?).ok(),
            ipv6: Ipv6Net::new(body.try_get_u128()?.into(), body.try_get_u8()?).ok(),
            offers: get_seats(body, fabric)?,
            reaches: get_seats(body, fabric)?,
        })
    }
}
