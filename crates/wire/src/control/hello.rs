//! The hello, which each NIC broadcasts on its switch several times a second.
//!
//! Like a BFD control packet (RFC 5880), it shows that its sender is alive, and says how long to
//! wait for the next. Like an OSPF hello, it lists the neighbours that its sender hears, and the
//! settings that they must share.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use dpillar_routing::Routing;
use dpillar_topology::{Fabric, Port, SeatSet, Server, Switch};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::fields::*;
use super::{DecodeError, MembershipDigest};

// The bits of the flags.
const LEAVING: u8 = 1;
const STUB: u8 = 2;
/// The sender stores and floods announcements. Every daemon does, and sets this.
const FLOODS_PAGES: u8 = 4;
const NO_FOLDED_UDP: u8 = 8;
const KNOWS_LANES: u8 = 16;
/// The fabric is an open one, so its n is only a bound.
const OPEN: u8 = 32;
/// The number of bytes behind the MTU that are sent as zero, and ignored.
const RESERVED: usize = 3;
// The types of the options.
const OTHER_NIC: u8 = 1;
const MEMBERSHIP: u8 = 2;
const ANNOUNCEMENT_DIGEST: u8 = 3;
const NUMBER: u8 = 4;
const FOLDING: u8 = 5;
const ROSTER: u8 = 6;
/// The longest hold time that can be configured. A received one is capped at this, so that no hello
/// can keep its sender in the table of peers for longer.
const MAX_HOLD: Duration = Duration::from_secs(1000);

/// What a NIC tells the others on its switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The n and k that the sender is configured with.
    pub fabric: Fabric,
    /// Which of its server's two NICs the sender is.
    pub port: Port,
    /// The sender is about to exit.
    pub leaving: bool,
    /// The sender is starting or drained, and like OSPF's stub router wants no transit traffic.
    pub stub: bool,
    /// The sender's routing, or `None` for one that only a later release knows.
    pub routing: Option<Routing>,
    /// The hold time: how long to wait for the next hello before the link counts as down.
    pub hold: Duration,
    /// The MTU of the sending NIC.
    pub mtu: u16,
    /// A hash of the sender's fault map, by which neighbours notice that theirs differs.
    pub digest: u64,
    /// The fabric's IPv4 prefix as the sender has it, or `None` if IPv4 is off.
    pub ipv4: Option<Ipv4Net>,
    /// The fabric's IPv6 prefix as the sender has it, or `None` if IPv6 is off.
    pub ipv6: Option<Ipv6Net>,
    /// The seats that the sender hears and is willing to use. A link is up once each end offers the
    /// other's seat.
    pub offers: SeatSet,
    /// The seats to which the sender's links are up, and its own seat.
    pub reaches: SeatSet,
    /// Where the sender's other NIC seems to be plugged in. It is sent only while this NIC hears a
    /// mismatched NIC, to help decide which of the two is wrong.
    pub other_nic: Option<NicLocation>,
    /// The digest of the membership that the sender is configured with.
    pub membership: MembershipDigest,
    /// A hash of the sender's roster. `None` if it has none.
    pub roster: Option<u64>,
    /// A hash of the announcements that the sender knows. Zero, which is not sent, means none.
    pub announcement_digest: u64,
    /// How many hellos the NIC has broadcast, wrapping, by which loss is measured on an idle link.
    pub number: u16,
    /// The sender's route policy, if this NIC takes folded frames.
    pub folding: Option<RoutePolicy>,
    /// Even so, it wants UDP with the long header.
    pub no_folded_udp: bool,
    /// The sender forwards frames along their lanes, and takes the messages about those.
    pub knows_lanes: bool,
}

/// A digest of `routes` and `announce.accept`. Two servers that have the same one find the same
/// holders for every routed address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoutePolicy(pub u64);

/// Where a NIC is plugged in, to judge by the NICs that it hears.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NicLocation {
    /// The switch that those NICs belong on.
    pub switch: Switch,
    /// Whether another NIC on that switch claims the same seat.
    pub contested: bool,
}

impl Hello {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u16(self.fabric.n() as u16);
        out.put_u8(self.fabric.k() as u8);
        out.put_u8(self.port.index() as u8);
        let flags = [
            (self.leaving, LEAVING),
            (self.stub, STUB),
            (self.no_folded_udp, NO_FOLDED_UDP),
            (self.knows_lanes, KNOWS_LANES),
            (self.fabric.is_open(), OPEN),
        ];
        out.put_u8(flags.iter().fold(FLOODS_PAGES, |all, &(is_set, bit)| {
            all | (u8::from(is_set) * bit)
        }));
        out.put_u8(routing_code(self.routing));
        out.put_u32(self.hold.as_millis() as u32);
        out.put_u16(self.mtu);
        out.put_bytes(0, RESERVED);
        out.put_u64(self.digest);
        put_ipv4(out, self.ipv4);
        put_ipv6(out, self.ipv6);
        put_seats(out, self.offers, self.fabric);
        put_seats(out, self.reaches, self.fabric);
        self.put_options(out);
    }

    fn put_options(&self, out: &mut BytesMut) {
        if let Some(location) = self.other_nic {
            let [a, b, c, d] = location.switch.0.to_be_bytes();
            put_option(out, OTHER_NIC, &[a, b, c, d, location.contested.into()]);
        }
        put_option(out, MEMBERSHIP, &self.membership.to_bytes());
        if self.announcement_digest != 0 {
            put_option(
                out,
                ANNOUNCEMENT_DIGEST,
                &self.announcement_digest.to_be_bytes(),
            );
        }
        put_option(out, NUMBER, &self.number.to_be_bytes());
        if let Some(RoutePolicy(digest)) = self.folding {
            put_option(out, FOLDING, &digest.to_be_bytes());
        }
        if let Some(digest) = self.roster {
            put_option(out, ROSTER, &digest.to_be_bytes());
        }
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, DecodeError> {
        let fabric = Fabric::new(body.try_get_u16()?.into(), body.try_get_u8()?.into());
        let fabric = fabric.map_err(|_| DecodeError::Malformed)?;
        let port = get_port(body)?;
        let flags = body.try_get_u8()?;
        let fabric = fabric.with_open(flags & OPEN != 0);
        let routing = routing_of(body.try_get_u8()?);
        let hold = Duration::from_millis(body.try_get_u32()?.into()).min(MAX_HOLD);
        let mtu = body.try_get_u16()?;
        body.try_copy_to_slice(&mut [0; RESERVED])?;
        Ok(Self {
            fabric,
            port,
            leaving: flags & LEAVING != 0,
            stub: flags & STUB != 0,
            no_folded_udp: flags & NO_FOLDED_UDP != 0,
            knows_lanes: flags & KNOWS_LANES != 0,
            routing,
            hold,
            mtu,
            digest: body.try_get_u64()?,
            ipv4: get_ipv4(body)?,
            ipv6: get_ipv6(body)?,
            offers: get_seats(body, fabric)?,
            reaches: get_seats(body, fabric)?,
            // The rest of `body` is options. One that cannot be read counts as absent.
            other_nic: find_option(body, OTHER_NIC)
                .and_then(|mut value| NicLocation::get(&mut value, fabric).ok()),
            membership: find_option(body, MEMBERSHIP)
                .and_then(|mut value| MembershipDigest::get(&mut value).ok())
                .unwrap_or(MembershipDigest::whole(fabric)),
            announcement_digest: find_option(body, ANNOUNCEMENT_DIGEST)
                .and_then(|mut value| value.try_get_u64().ok())
                .unwrap_or(0),
            number: find_option(body, NUMBER)
                .and_then(|mut value| value.try_get_u16().ok())
                .unwrap_or(0),
            folding: find_option(body, FOLDING)
                .and_then(|mut value| value.try_get_u64().ok())
                .map(RoutePolicy),
            roster: find_option(body, ROSTER).and_then(|mut value| value.try_get_u64().ok()),
        })
    }
}

impl RoutePolicy {
    /// Hashes each route with its holders, and each accepted prefix. Neither their order nor
    /// repeats make a difference.
    pub fn of<'a>(routes: impl Iterator<Item = (IpNet, &'a [Server])>, accept: &[IpNet]) -> Self {
        let accepted = accept.iter().map(|&prefix| (prefix, BTreeSet::new()));
        let held = routes.map(|(prefix, via)| (prefix, BTreeSet::from_iter(via)));
        let mut bytes = BytesMut::new();
        for (prefix, holders) in BTreeSet::from_iter(accepted.chain(held)) {
            bytes.put_u8(if prefix.addr().is_ipv4() { 4 } else { 6 });
            match prefix {
                IpNet::V4(prefix) => put_ipv4(&mut bytes, Some(prefix)),
                IpNet::V6(prefix) => put_ipv6(&mut bytes, Some(prefix)),
            }
            bytes.put_u32(holders.len() as u32);
            holders.iter().for_each(|holder| bytes.put_u32(holder.0));
        }
        Self(blake3::hash(&bytes).as_bytes().as_slice().get_u64())
    }
}

impl NicLocation {
    fn get(value: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        Ok(Self {
            switch: get_switch(value, fabric)?,
            contested: value.try_get_u8()? & 1 == 1,
        })
    }
}
