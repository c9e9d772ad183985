//! One entry of the fault map, as it is flooded.

use bytes::{Buf, BufMut, BytesMut};

use super::fields::{get_seats, get_server, get_switch, put_seats};
use super::{Finding, Refusal};
use crate::topology::{Fabric, Seat, SeatSet, Server, Switch};

/// Says that the seats `of` a switch reach the seats `reaches`, that a server is drained, or
/// what mistakes a server has found.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Record {
    pub subject: Subject,
    /// For each seat, the record with the highest number holds.
    pub sequence: u64,
    pub symptom: Symptom,
    /// A server has two seats: [`Record::DRAIN_SEAT`] and [`Record::FINDINGS_SEAT`].
    pub of: SeatSet,
    pub reaches: SeatSet,
    /// The first release passes a record on without these, so they are no part of its hash.
    pub findings: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Switch(Switch),
    Server(Server),
}

/// What the reporter sees. Values of later releases are passed on unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Symptom(pub u8);

impl Symptom {
    /// Withdraws older records.
    pub const WELL: Self = Self(0);
    pub const SILENCE: Self = Self(1);
    pub const NO_CARRIER: Self = Self(2);
    pub const ONE_WAY: Self = Self(3);
    pub const SMALL_MTU: Self = Self(4);
    pub const MISWIRED: Self = Self(5);
    pub const FLAPPING: Self = Self(6);
    pub const DRAINED: Self = Self(7);
    /// The server has found mistakes in wiring or configuration, or a lossy cable.
    pub const FINDINGS: Self = Self(8);
    /// The cable works, but loses frames, and its server wants no data sent over it.
    pub const LOSSY: Self = Self(9);
}

impl Record {
    /// The seat of a server's record that says whether it is drained.
    pub const DRAIN_SEAT: Seat = 0;
    /// The seat of a server's record that carries its findings.
    pub const FINDINGS_SEAT: Seat = 1;

    pub fn to_bytes(&self, fabric: Fabric) -> BytesMut {
        let mut out = BytesMut::new();
        self.put(&mut out, fabric);
        out
    }

    pub(super) fn put(&self, out: &mut BytesMut, fabric: Fabric) {
        let (kind, index) = match self.subject {
            Subject::Switch(switch) => (1, switch.0),
            Subject::Server(server) => (2, server.0),
        };
        out.put_slice(&[kind, 0]);
        let start = out.len();
        out.put_u32(index);
        out.put_u64(self.sequence);
        out.put_u8(self.symptom.0);
        put_seats(out, self.of, fabric);
        put_seats(out, self.reaches, fabric);
        for finding in self.findings.iter().take(Finding::PER_RECORD) {
            finding.put(out);
        }
        out[start - 1] = (out.len() - start) as u8;
    }

    /// Reads records to the end of the message, passing over kinds that it does not know.
    pub(super) fn get_all(rest: &mut &[u8], fabric: Fabric) -> Result<Vec<Self>, Refusal> {
        let mut records = Vec::new();
        while let Ok(kind) = rest.try_get_u8() {
            let length = rest.try_get_u8()?.into();
            let body = &mut rest.split_off(..length).ok_or(Refusal::Malformed)?;
            let subject = match kind {
                1 => Subject::Switch(get_switch(body, fabric)?),
                2 => Subject::Server(get_server(body, fabric)?),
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
