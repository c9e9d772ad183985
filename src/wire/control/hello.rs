//! What a NIC tells the others on its switch, several times a second.

use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use ipnet::{Ipv4Net, Ipv6Net};

use super::fields::*;
use super::{MembershipDigest, Refusal};
use crate::routing::Routing;
use crate::topology::{Fabric, Port, SeatSet, Switch};

// The bits of the flags.
const LEAVING: u8 = 1;
const STUB: u8 = 2;
const READS_ANNOUNCEMENTS: u8 = 4;
// The types of the options.
const OTHER_NIC: u8 = 1;
const MEMBERSHIP: u8 = 2;
const ANNOUNCEMENT_DIGEST: u8 = 3;
const NUMBER: u8 = 4;
/// The longest that can be configured. No hello keeps its place in a table for longer.
const MAX_HOLD: Duration = Duration::from_secs(1000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub fabric: Fabric,
    pub port: Port,
    /// The sender is about to exit.
    pub leaving: bool,
    /// The sender is starting or drained, and like OSPF's stub router wants no transit traffic.
    pub stub: bool,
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
    /// Where the sender's other NIC seems to be. It is sent only while this one hears a NIC that
    /// does not fit, to help tell which of them is wrong.
    pub other_nic: Option<Location>,
    /// Which servers the sender is configured with. Without it, all of them.
    pub membership: Option<MembershipDigest>,
    /// The sender's release stores and floods announcements, whether or not it accepts any.
    pub reads_announcements: bool,
    /// A hash of the announcements that the sender knows. It is not sent while there are none.
    pub announcement_digest: u64,
    /// Counts the hellos that the NIC has broadcast, wrapping. A release that sends it also
    /// colours and counts its frames, and answers trains and link queries.
    pub number: Option<u16>,
}

/// Where a NIC is plugged in, to judge by the NICs that it hears.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub switch: Switch,
    /// Another NIC there claims the same seat.
    pub contested: bool,
}

impl Hello {
    /// The membership that the sender is configured with.
    pub fn configured(&self) -> MembershipDigest {
        let whole = MembershipDigest::whole(self.fabric);
        self.membership.unwrap_or(whole)
    }

    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u16(self.fabric.n() as u16);
        out.put_slice(&[
            self.fabric.k() as u8,
            self.port.index() as u8,
            u8::from(self.leaving) * LEAVING
                + u8::from(self.stub) * STUB
                + u8::from(self.reads_announcements) * READS_ANNOUNCEMENTS,
        ]);
        out.put_u8(routing_code(self.routing));
        out.put_u32(self.hold.as_millis() as u32);
        out.put_u16(self.mtu);
        out.put_u16(self.padded_to);
        out.put_u8(self.padded_count);
        out.put_u64(self.digest);
        put_ipv4(out, self.ipv4);
        put_ipv6(out, self.ipv6);
        put_seats(out, self.offers, self.fabric);
        put_seats(out, self.reaches, self.fabric);
        if let Some(location) = self.other_nic {
            let [a, b, c, d] = location.switch.0.to_be_bytes();
            put_option(out, OTHER_NIC, &[a, b, c, d, location.contested.into()]);
        }
        if let Some(digest) = self.membership {
            put_option(out, MEMBERSHIP, &digest.to_bytes());
        }
        if self.announcement_digest != 0 {
            put_option(
                out,
                ANNOUNCEMENT_DIGEST,
                &self.announcement_digest.to_be_bytes(),
            );
        }
        if let Some(number) = self.number {
            put_option(out, NUMBER, &number.to_be_bytes());
        }
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        let fabric = Fabric::new(body.try_get_u16()?.into(), body.try_get_u8()?.into());
        let fabric = fabric.map_err(|_| Refusal::Malformed)?;
        let (port, flags) = (get_port(body)?, body.try_get_u8()?);
        Ok(Self {
            fabric,
            port,
            leaving: flags & LEAVING != 0,
            stub: flags & STUB != 0,
            routing: routing_of(body.try_get_u8()?),
            hold: Duration::from_millis(body.try_get_u32()?.into()).min(MAX_HOLD),
            mtu: body.try_get_u16()?,
            padded_to: body.try_get_u16()?,
            padded_count: body.try_get_u8()?,
            digest: body.try_get_u64()?,
            ipv4: get_ipv4(body)?,
            ipv6: get_ipv6(body)?,
            offers: get_seats(body, fabric)?,
            reaches: get_seats(body, fabric)?,
            other_nic: options(body)
                .find(|(kind, _)| *kind == OTHER_NIC)
                .and_then(|(_, mut value)| Location::get(&mut value, fabric).ok()),
            membership: options(body)
                .find(|(kind, _)| *kind == MEMBERSHIP)
                .and_then(|(_, mut value)| MembershipDigest::get(&mut value).ok()),
            reads_announcements: flags & READS_ANNOUNCEMENTS != 0,
            announcement_digest: options(body)
                .find(|(kind, _)| *kind == ANNOUNCEMENT_DIGEST)
                .and_then(|(_, mut value)| value.try_get_u64().ok())
                .unwrap_or(0),
            number: options(body)
                .find(|(kind, _)| *kind == NUMBER)
                .and_then(|(_, mut value)| value.try_get_u16().ok()),
        })
    }
}

impl Location {
    fn get(value: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
        Ok(Self {
            switch: get_switch(value, fabric)?,
            contested: value.try_get_u8()? & 1 == 1,
        })
    }
}
