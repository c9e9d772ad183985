//! The record: one entry of the fault map, as it is flooded.
//!
//! A record plays the part of OSPF's link-state advertisement, but tells only how the fabric
//! differs from its healthy state.

use bytes::{Buf, BufMut, BytesMut};
use dpillar_topology::{Fabric, Seat, SeatSet, Server, Switch};

use super::fields::{get_seats, get_server, get_switch, put_seats};
use super::{DecodeError, Finding};

// The kinds of subject on the wire.
const SWITCH: u8 = 1;
const SERVER: u8 = 2;

/// One entry of the fault map. A record about a switch says which of its seats reach which. One
/// about a server says whether it is drained, or carries its findings.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Record {
    pub subject: Subject,
    /// The record's version. For each seat in `of`, the record with the highest number holds.
    pub sequence: u64,
    /// What is wrong, or [`Symptom::WELL`].
    pub symptom: Symptom,
    /// The seats that the record reports for. In a record about a server it is one of the
    /// pseudo-seats [`Record::DRAIN_SEAT`] and [`Record::FINDINGS_SEAT`], which keep that server's
    /// two records apart.
    pub of: SeatSet,
    /// The seats that each seat in `of` reaches. It is empty in a record about a server.
    pub reaches: SeatSet,
    /// The server's findings. A daemon floods a record on without the kinds that it does not know,
    /// so they are left out of its hash.
    pub findings: Vec<Finding>,
}

/// What a [`Record`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// The links across this switch.
    Switch(Switch),
    /// This server's drain or its findings.
    Server(Server),
}

/// The fault as the reporting server sees it. This is a number and not an enum, so that a value of
/// a later release is flooded on unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Symptom(pub u8);

impl Symptom {
    /// Nothing is wrong. Such a record withdraws older ones.
    pub const WELL: Self = Self(0);
    /// Some or all of the neighbours are not heard.
    pub const SILENCE: Self = Self(1);
    /// The NIC is missing or has no carrier.
    pub const NO_CARRIER: Self = Self(2);
    /// The NIC hears neighbours that do not hear it.
    pub const ONE_WAY: Self = Self(3);
    /// Short frames cross the switch, but those of the full MTU do not.
    pub const SMALL_MTU: Self = Self(4);
    /// The NIC has no link, and hears mismatched NICs or two that claim one seat.
    pub const MISWIRED: Self = Self(5);
    /// The links have failed so often that flap damping holds them down.
    pub const FLAPPING: Self = Self(6);
    /// The server wants no transit traffic.
    pub const DRAINED: Self = Self(7);
    /// The server has found mistakes in wiring or configuration, or a lossy cable.
    pub const FINDINGS: Self = Self(8);
    /// The cable works, but loses frames, and its server wants no data sent over it.
    pub const LOSSY: Self = Self(9);
    /// Broadcast frames cross the switch, but unicast ones do not.
    pub const BLACK_HOLE: Self = Self(10);
    /// The NIC's MTU is too small for IPv6, and its server wants no data sent over it.
    pub const SMALL_NIC: Self = Self(11);

    /// Whether the cable has links, which its server has chosen not to use.
    pub fn is_avoidance(self) -> bool {
        matches!(self, Self::LOSSY | Self::SMALL_NIC)
    }
}

impl Record {
    /// The pseudo-seat of the record that says whether a server is drained.
    pub const DRAIN_SEAT: Seat = 0;
    /// The pseudo-seat of the record that carries a server's findings.
    pub const FINDINGS_SEAT: Seat = 1;

    /// The record as it is sent, with its findings.
    pub fn to_bytes(&self, fabric: Fabric) -> BytesMut {
        let mut out = BytesMut::new();
        self.put(&mut out, fabric);
        out
    }

    pub(super) fn put(&self, out: &mut BytesMut, fabric: Fabric) {
        let (kind, index) = match self.subject {
            Subject::Switch(switch) => (SWITCH, switch.0),
            Subject::Server(server) => (SERVER, server.0),
        };
        // The zero stands in for the length, which is filled in at the end.
        out.put_slice(&[kind, 0]);
        let start = out.len();
        out.put_u32(index);
        out.put_u64(self.sequence);
        out.put_u8(self.symptom.0);
        put_seats(out, self.of, fabric);
        put_seats(out, self.reaches, fabric);
        for finding in self.findings.iter().take(Finding::PER_RECORD) {
            finding.put(out, fabric);
        }
        out[start - 1] = (out.len() - start) as u8;
    }

    /// Reads records to the end of the message, and skips those with an unknown kind of subject.
    pub(super) fn get_all(rest: &mut &[u8], fabric: Fabric) -> Result<Vec<Self>, DecodeError> {
        let mut records = Vec::new();
        while let Ok(kind) = rest.try_get_u8() {
            let length = rest.try_get_u8()?.into();
            let body = &mut rest.split_off(..length).ok_or(DecodeError::Malformed)?;
            let subject = match kind {
                SWITCH => Subject::Switch(get_switch(body, fabric)?),
                SERVER => Subject::Server(get_server(body, fabric)?),
                _ => continue,
            };
            records.push(Self {
                subject,
                sequence: body.try_get_u64()?,
                symptom: Symptom(body.try_get_u8()?),
                of: get_seats(body, fabric)?,
                reaches: get_seats(body, fabric)?,
                findings: Finding::get_all(body, fabric),
            });
        }
        Ok(records)
    }
}
