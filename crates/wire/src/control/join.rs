//! The request with which a server that has no identity yet, an *applicant*, asks for a place in
//! the fabric, and the answer.
//!
//! An applicant does not know left from right, so it calls its NICs the first and the second.

use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use dpillar_topology::{Fabric, PerPort, Port, SeatSet, Server, Switch};

use super::DecodeError;
use super::fields::{get_optional_server, get_port, get_server, put_optional_server};

/// The most other applicants that a request names.
pub const MAX_FELLOWS: usize = 64;
/// The index that stands for no switch.
const NO_SWITCH: u32 = u32::MAX;

// The kinds of answer.
const NEW: u8 = 0;
const REPLACING: u8 = 1;
const PRESUMED: u8 = 2;
const RECABLE: u8 = 3;
const FULL: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinRequest {
    /// A random number, which the answer repeats.
    pub nonce: u64,
    /// Stands for the applicant, and is the same each time that it applies.
    pub token: u64,
    /// The roster's digest, as the applicant heard it. A replayed request has an old one.
    pub roster: u64,
    /// The switch on which each NIC hears members. `None` for a silent NIC.
    pub heard: [Option<Switch>; 2],
    /// The seats of those switches in which a daemon is heard.
    pub seats: [SeatSet; 2],
    /// The identity that the operator has asked for.
    pub wanted: Option<Server>,
    /// How long the applicant has listened on both NICs.
    pub listened: Duration,
    /// The tokens of the other applicants that the silent NIC has heard.
    pub fellows: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JoinAnswer {
    pub nonce: u64,
    pub verdict: JoinVerdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinVerdict {
    /// The applicant has a place that was free.
    New(Place),
    /// It has the place of a member that does not run.
    Replacing(Place),
    /// It has a free place, if its silent NIC shares a switch with a member that does not run.
    Presumed(Place),
    /// Its cables fit no free place. They would fit this one with the least change.
    Recable(Place),
    /// No place is free.
    Full,
}

/// A place in the fabric, as it is offered to an applicant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub server: Server,
    /// The port that the applicant's first NIC is.
    pub first_nic: Port,
    /// Another member on each port's switch, by which people can find that switch.
    pub beside: PerPort<Option<Server>>,
}

impl Place {
    /// The ports that the applicant's first and second NICs are.
    pub fn ports(&self) -> [Port; 2] {
        [self.first_nic, self.first_nic.other()]
    }
}

impl JoinRequest {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u64(self.nonce);
        out.put_u64(self.token);
        out.put_u64(self.roster);
        for switch in self.heard {
            out.put_u32(switch.map_or(NO_SWITCH, |it| it.0));
        }
        put_optional_server(out, self.wanted);
        out.put_u32(self.listened.as_millis() as u32);
        out.put_u8(self.fellows.len() as u8);
        self.fellows.iter().for_each(|&token| out.put_u64(token));
        // Other applicants read this before they know n, so each set has its length.
        for seats in self.seats {
            let length = seats.iter().last().map_or(0, |last| last / 8 + 1);
            out.put_u8(length);
            out.put_slice(&seats.to_bytes()[..length.into()]);
        }
    }

    pub(super) fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        let get_switch = |body: &mut &[u8]| match body.try_get_u32()? {
            NO_SWITCH => Ok(None),
            index if index < fabric.switch_count() => Ok(Some(Switch(index))),
            _ => Err(DecodeError::Malformed),
        };
        let get_seats = |body: &mut &[u8]| {
            let mut bytes = vec![0; body.try_get_u8()?.into()];
            body.try_copy_to_slice(&mut bytes)?;
            Ok::<_, DecodeError>(SeatSet::from_bytes(&bytes) & SeatSet::all(fabric.n()))
        };
        Ok(Self {
            nonce: body.try_get_u64()?,
            token: body.try_get_u64()?,
            roster: body.try_get_u64()?,
            heard: [get_switch(body)?, get_switch(body)?],
            wanted: get_optional_server(body, fabric)?,
            listened: Duration::from_millis(body.try_get_u32()?.into()),
            fellows: match usize::from(body.try_get_u8()?) {
                count @ ..=MAX_FELLOWS => {
                    Result::from_iter((0..count).map(|_| body.try_get_u64()))?
                }
                _ => return Err(DecodeError::Malformed),
            },
            seats: [get_seats(body)?, get_seats(body)?],
        })
    }
}

impl JoinAnswer {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u64(self.nonce);
        let (kind, place) = match self.verdict {
            JoinVerdict::New(place) => (NEW, place),
            JoinVerdict::Replacing(place) => (REPLACING, place),
            JoinVerdict::Presumed(place) => (PRESUMED, place),
            JoinVerdict::Recable(place) => (RECABLE, place),
            JoinVerdict::Full => return out.put_u8(FULL),
        };
        out.put_u8(kind);
        out.put_u32(place.server.0);
        out.put_u8(place.first_nic.index() as u8);
        for member in place.beside {
            put_optional_server(out, member);
        }
    }

    pub(super) fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        let (nonce, kind) = (body.try_get_u64()?, body.try_get_u8()?);
        let mut place = || {
            Ok::<_, DecodeError>(Place {
                server: get_server(body, fabric)?,
                first_nic: get_port(body)?,
                beside: [
                    get_optional_server(body, fabric)?,
                    get_optional_server(body, fabric)?,
                ],
            })
        };
        let verdict = match kind {
            NEW => JoinVerdict::New(place()?),
            REPLACING => JoinVerdict::Replacing(place()?),
            PRESUMED => JoinVerdict::Presumed(place()?),
            RECABLE => JoinVerdict::Recable(place()?),
            FULL => JoinVerdict::Full,
            _ => return Err(DecodeError::UnknownKind),
        };
        Ok(Self { nonce, verdict })
    }
}
