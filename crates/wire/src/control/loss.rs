//! The messages that measure loss. `docs/development/protocol.md` describes how they are used.
//!
//! - [`FrameCounts`] measure the loss of data frames on a link, by alternate marking (RFC 9341).
//! - A *train* of [`TrainFrame`]s, sent back to back, tests whether a cable is to blame.
//! - A [`LinkReport`] gives a server's rates and losses to `dpillar top`.

use std::fmt;

use bytes::{Buf, BufMut, BytesMut};
use dpillar_topology::{Fabric, Port, Seat};
use serde::{Deserialize, Serialize};

use super::DecodeError;
use super::fields::get_port;
use crate::header::Colour;

/// The frames in one train.
pub const TRAIN_LENGTH: u8 = 4;
/// The most links in one report, so that it fits the smallest MTU that a NIC may have.
pub const LINKS_PER_REPORT: usize = 16;

const MILLION: u32 = 1_000_000;
/// The value on the wire for a loss rate that is not known.
const UNKNOWN: u32 = u32::MAX;

// The bits of the flags of `FrameCounts`, whose lowest is the colour.
const INCOMPLETE: u8 = 2;
const FRESH_LOSS: u8 = 4;
const FOLDED: u8 = 8;
const UNFOLD: u8 = 16;
// The only flag of a `TrainFrame`.
const REPLY: u8 = 1;

/// The share of frames that are lost, in parts per million. In JSON it is a fraction of 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(from = "f64", into = "f64")]
pub struct LossRate(u32);

/// What a server has counted on its link to the neighbour that gets this message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameCounts {
    /// The colour that the sender has just stopped using.
    pub colour: Colour,
    /// The data frames of that colour sent to this neighbour since the daemon started.
    pub sent: u64,
    /// Whether the sender's own qdisc has dropped frames lately, so that `sent` includes some that
    /// never left.
    pub incomplete: bool,
    /// The loss that the sender measures on the frames from this neighbour.
    pub inbound_loss: LossRate,
    /// Whether the sender has just lost enough of those frames for a check of the cables to be
    /// worthwhile.
    pub fresh_loss: bool,
    /// The bytes of the frames in `sent`, or zero if the sender does not say.
    pub sent_bytes: u64,
    /// The mean length, as an MTU, of the frames from this neighbour that have just been lost.
    pub lost_length: Option<u16>,
    /// What this link loses of the neighbour's frames, if the sender has proved that, and has found
    /// its own cable sound for others.
    pub blamed_loss: Option<LossRate>,
    /// Whether the link folded at any time in this colour's latest period.
    pub folded: bool,
    /// Asks the neighbour to stop folding, since its folded data is lost and its test frames are
    /// not.
    pub unfold: bool,
}

/// One of the test frames that are sent back to back to check a cable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrainFrame {
    /// A random number that identifies the check that this train belongs to.
    pub check: u32,
    /// The train's number among those of one check to one neighbour. A reply has the number of its
    /// request.
    pub number: u32,
    /// The frame's place in its train, below [`TRAIN_LENGTH`].
    pub position: u8,
    /// The frame is padded to fill this MTU, since bit errors mostly hit long frames.
    pub padded_to: u16,
    /// What a reply reports; `None` in a request.
    pub reply: Option<TrainReply>,
}

/// What a neighbour reports in the train with which it answers a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrainReply {
    /// A bit map of the frames that arrived of the 16 requests before this one. The lowest four
    /// bits are for the latest of those trains, and the lowest of the four for its first frame.
    pub arrived: u64,
    /// The load on the replying port, which helps to tell congestion from a bad cable.
    pub load: PortLoad,
    /// The share of the data for the replying port that has lately been lost while it arrived in
    /// bursts.
    pub burst_loss: LossRate,
}

/// The load on a port in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortLoad {
    pub sending: LoadLevel,
    pub receiving: LoadLevel,
}

/// How likely it is that a queue drops frames in one direction of a cable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum LoadLevel {
    /// No data passes.
    #[default]
    Quiet,
    /// Data passes, so a queue could overflow.
    Busy,
    /// The cable is known to be overloaded.
    Full,
}

/// A server's answer to a query about its links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkReport {
    /// The identifier of the query.
    pub id: u32,
    /// The rates of each port, indexed by [`Port::index`].
    pub ports: [BitRates; 2],
    /// The server's busiest and lossiest links, [`LINKS_PER_REPORT`] at most.
    pub links: Vec<LinkFigures>,
}

/// The rates of data frames in each direction, in bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BitRates {
    pub sent: u64,
    pub received: u64,
}

/// The traffic and the loss on one link, as the reporting server sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkFigures {
    /// The reporting server's port.
    pub port: Port,
    /// The neighbour's seat on that port's switch.
    pub seat: Seat,
    pub rates: BitRates,
    /// The loss on the way to the neighbour, if it is known.
    pub loss_out: Option<LossRate>,
    /// The loss on the way from the neighbour, if it is known.
    pub loss_in: Option<LossRate>,
}

impl LossRate {
    pub const NONE: Self = Self(0);

    pub const fn per_million(parts: u32) -> Self {
        Self(parts)
    }

    /// The rate as a fraction of 1.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / f64::from(MILLION)
    }

    /// The rate in per cent, unrounded, as the configuration writes it. [`fmt::Display`] rounds.
    pub fn percent(self) -> f64 {
        f64::from(self.0) / f64::from(MILLION / 100)
    }

    pub(super) fn put(rate: Option<Self>, out: &mut BytesMut) {
        out.put_u32(rate.map_or(UNKNOWN, |rate| rate.0));
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Option<Self>, DecodeError> {
        let parts = body.try_get_u32()?;
        Ok((parts <= MILLION).then_some(Self(parts)))
    }
}

impl From<f64> for LossRate {
    fn from(fraction: f64) -> Self {
        Self((fraction.clamp(0.0, 1.0) * f64::from(MILLION)).round() as u32)
    }
}

impl From<LossRate> for f64 {
    fn from(rate: LossRate) -> Self {
        rate.fraction()
    }
}

impl fmt::Display for LossRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.percent() {
            0.0 => "0%".into(),
            ..0.01 => "<0.01%".into(),
            percent @ ..1.0 => format!("{percent:.2}%"),
            percent => format!("{percent:.1}%"),
        })
    }
}

impl FrameCounts {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u8(
            self.colour as u8
                + u8::from(self.incomplete) * INCOMPLETE
                + u8::from(self.fresh_loss) * FRESH_LOSS
                + u8::from(self.folded) * FOLDED
                + u8::from(self.unfold) * UNFOLD,
        );
        out.put_u64(self.sent);
        LossRate::put(Some(self.inbound_loss), out);
        out.put_u64(self.sent_bytes);
        out.put_u16(self.lost_length.unwrap_or(0));
        LossRate::put(self.blamed_loss, out);
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, DecodeError> {
        let flags = body.try_get_u8()?;
        Ok(Self {
            colour: Colour::of_flags(flags),
            incomplete: flags & INCOMPLETE != 0,
            fresh_loss: flags & FRESH_LOSS != 0,
            folded: flags & FOLDED != 0,
            unfold: flags & UNFOLD != 0,
            sent: body.try_get_u64()?,
            inbound_loss: LossRate::get(body)?.ok_or(DecodeError::Malformed)?,
            // The rest was appended to the message, and may be absent.
            sent_bytes: body.try_get_u64().unwrap_or(0),
            lost_length: body.try_get_u16().ok().filter(|&length| length > 0),
            blamed_loss: LossRate::get(body).unwrap_or(None),
        })
    }
}

impl TrainFrame {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u8(u8::from(self.reply.is_some()) * REPLY);
        out.put_u32(self.check);
        out.put_u32(self.number);
        out.put_u8(self.position);
        out.put_u16(self.padded_to);
        if let Some(reply) = self.reply {
            out.put_u64(reply.arrived);
            out.put_slice(&[reply.load.sending as u8, reply.load.receiving as u8]);
            LossRate::put(Some(reply.burst_loss), out);
        }
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, DecodeError> {
        let is_reply = body.try_get_u8()? & REPLY != 0;
        let frame = Self {
            check: body.try_get_u32()?,
            number: body.try_get_u32()?,
            position: body.try_get_u8()?,
            padded_to: body.try_get_u16()?,
            reply: is_reply.then(|| TrainReply::get(body)).transpose()?,
        };
        if frame.position >= TRAIN_LENGTH {
            return Err(DecodeError::Malformed);
        }
        Ok(frame)
    }
}

impl TrainReply {
    fn get(body: &mut &[u8]) -> Result<Self, DecodeError> {
        let load = |code| match code {
            0 => LoadLevel::Quiet,
            1 => LoadLevel::Busy,
            _ => LoadLevel::Full,
        };
        Ok(Self {
            arrived: body.try_get_u64()?,
            load: PortLoad {
                sending: load(body.try_get_u8()?),
                receiving: load(body.try_get_u8()?),
            },
            // This was appended to the message, and may be absent.
            burst_loss: LossRate::get(body).unwrap_or(None).unwrap_or_default(),
        })
    }
}

impl LinkReport {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u32(self.id);
        self.ports.iter().for_each(|rates| rates.put(out));
        out.put_u8(self.links.len() as u8);
        for link in &self.links {
            out.put_slice(&[link.port.index() as u8, link.seat]);
            link.rates.put(out);
            LossRate::put(link.loss_out, out);
            LossRate::put(link.loss_in, out);
        }
    }

    pub(super) fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        let id = body.try_get_u32()?;
        let ports = [BitRates::get(body)?, BitRates::get(body)?];
        let count = usize::from(body.try_get_u8()?).min(LINKS_PER_REPORT);
        let links = (0..count).map(|_| LinkFigures::get(body, fabric));
        let links = links.collect::<Result<_, _>>()?;
        Ok(Self { id, ports, links })
    }
}

impl LinkFigures {
    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        let link = Self {
            port: get_port(body)?,
            seat: body.try_get_u8()?,
            rates: BitRates::get(body)?,
            loss_out: LossRate::get(body)?,
            loss_in: LossRate::get(body)?,
        };
        if u32::from(link.seat) >= fabric.n() {
            return Err(DecodeError::Malformed);
        }
        Ok(link)
    }
}

impl BitRates {
    fn put(&self, out: &mut BytesMut) {
        out.put_u64(self.sent);
        out.put_u64(self.received);
    }

    fn get(body: &mut &[u8]) -> Result<Self, DecodeError> {
        Ok(Self {
            sent: body.try_get_u64()?,
            received: body.try_get_u64()?,
        })
    }
}
