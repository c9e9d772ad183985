//! One entry of the fault map, as it is flooded.

use bytes::{Buf, BufMut, BytesMut};

use super::{Refusal, get_seats, put_seats, seat_bytes};
use crate::topology::{Fabric, SeatSet, Server, Switch};

/// Says that the seats `of` a switch reach the seats `reaches`, or that a server is drained.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Record {
    pub subject: Subject,
    /// For each seat, the record with the highest number holds.
    pub sequence: u64,
    pub symptom: Symptom,
    /// A server counts as having the one seat 0.
    pub of: SeatSet,
    pub reaches: SeatSet,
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
}

impl Record {
    /// The bytes that one record takes in a frame.
    pub fn size(fabric: Fabric) -> usize {
        15 + 2 * seat_bytes(fabric)
    }

    pub fn put(&self, out: &mut BytesMut, fabric: Fabric) {
        let (kind, index) = match self.subject {
            Subject::Switch(switch) => (1, switch.0),
            Subject::Server(server) => (2, server.0),
        };
        out.put_slice(&[kind, (Self::size(fabric) - 2) as u8]);
        out.put_u32(index);
        out.put_u64(self.sequence);
        out.put_u8(self.symptom.0);
        put_seats(out, self.of, fabric);
        put_seats(out, self.reaches, fabric);
    }

    /// Reads records to the end of the message, passing over kinds that it does not know.
    pub(super) fn get_all(rest: &mut &[u8], fabric: Fabric) -> Result<Vec<Self>, Refusal> {
        let mut records = Vec::new();
        while let Ok(kind) = rest.try_get_u8() {
            let length = rest.try_get_u8()?.into();
            let body = &mut rest.split_off(..length).ok_or(Refusal::Malformed)?;
            let (subject, count) = match kind {
                1 => (
                    (|index| Subject::Switch(Switch(index))) as fn(u32) -> Subject,
                    fabric.switch_count(),
                ),
                2 => (
                    (|index| Subject::Server(Server(index))) as _,
                    fabric.server_count(),
                ),
                _ => continue,
            };
            let index = Some(body.try_get_u32()?).filter(|&index| index < count);
            records.push(Self {
                subject: subject(index.ok_or(Refusal::Malformed)?),
                sequence: body.try_get_u64()?,
                symptom: Symptom(body.try_get_u8()?),
                of: get_seats(body, fabric)?,
                reaches: get_seats(body, fabric)?,
            });
        }
        Ok(records)
    }
}
