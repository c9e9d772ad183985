//! The messages that measure loss between two neighbours, and those that ask any server for its
//! figures.

use std::fmt;

use bytes::{Buf, BufMut, BytesMut};
use serde::{Deserialize, Serialize};

use super::Refusal;
use super::fields::get_port;
use crate::topology::{Fabric, Port, Seat};

/// The frames in one train.
pub const TRAIN_LENGTH: u8 = 4;
/// The most links in one report. So many fit the smallest MTU that a NIC may have.
pub const LINKS_PER_REPORT: usize = 16;

const MILLION: u32 = 1_000_000;
/// Stands for a loss rate that is not known.
const UNKNOWN: u32 = u32::MAX;

// The bits of the flags of a message of counts.
const ODD_COLOUR: u8 = 1;
const INCOMPLETE: u8 = 2;
const FRESH_LOSS: u8 = 4;
// The bit of the flags of a train.
const REPLY: u8 = 1;

/// A share of frames, kept in parts per million. In JSON it is a fraction of 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(from = "f64", into = "f64")]
pub struct LossRate(u32);

/// The mark that a data frame bears across one switch. A server changes it every second, so that
/// the frames of the other colour can be counted while none is on its way (RFC 9341).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Colour {
    #[default]
    Even,
    Odd,
}

/// What a server has counted on its link to the neighbour that it tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counts {
    /// The colour that the sender has just stopped using.
    pub colour: Colour,
    /// The data frames of that colour that it has ever sent to this neighbour.
    pub sent: u64,
    /// The sender's own qdisc has dropped frames lately, so some of those never left it.
    pub incomplete: bool,
    /// What the sender misses of this neighbour's frames.
    pub inbound_loss: LossRate,
    /// It has just missed enough of them for a check of the cables to be worth while.
    pub fresh_loss: bool,
}

/// One of the test frames that are sent back to back to check a cable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrainFrame {
    /// Drawn at random for each check.
    pub check: u32,
    /// Counts the trains of one check to one neighbour. A reply has the number of its request.
    pub number: u32,
    /// The frame's place in its train, below [`TRAIN_LENGTH`].
    pub position: u8,
    /// The frame is padded to fill this MTU, since bit errors mostly hit long frames.
    pub padded_to: u16,
    /// `None` in a request.
    pub reply: Option<TrainReply>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrainReply {
    /// Which frames of the 16 requests before this one arrived: four bits for each, the latest
    /// train lowest, and in it the first frame lowest.
    pub arrived: u64,
    pub load: PortLoad,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortLoad {
    pub sending: Load,
    pub receiving: Load,
}

/// How likely it is that a queue drops frames in one direction of a cable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    /// Too little data passes to fill any queue.
    #[default]
    Quiet,
    Busy,
    /// The cable is known to be overloaded.
    Full,
}

/// A server's answer to a query about its links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkReport {
    /// That of the query.
    pub id: u32,
    /// By port.
    pub ports: [BitRates; 2],
    /// Its busiest and its lossiest links.
    pub links: Vec<LinkFigures>,
}

/// Of data frames, in bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BitRates {
    pub sent: u64,
    pub received: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkFigures {
    pub port: Port,
    /// The neighbour's seat on that port's switch.
    pub seat: Seat,
    pub rates: BitRates,
    pub loss_out: Option<LossRate>,
    pub loss_in: Option<LossRate>,
}

impl LossRate {
    pub const NONE: Self = Self(0);

    pub const fn per_million(parts: u32) -> Self {
        Self(parts)
    }

    pub fn fraction(self) -> f64 {
        f64::from(self.0) / f64::from(MILLION)
    }

    /// Exact, as the configuration writes it. [`fmt::Display`] rounds.
    pub fn percent(self) -> f64 {
        f64::from(self.0) / f64::from(MILLION / 100)
    }

    pub(super) fn put(rate: Option<Self>, out: &mut BytesMut) {
        out.put_u32(rate.map_or(UNKNOWN, |rate| rate.0));
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Option<Self>, Refusal> {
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

impl Colour {
    /// The colour that the flags of a data frame's header give.
    #[inline]
    pub fn of_flags(flags: u8) -> Self {
        if flags & ODD_COLOUR == 0 {
            Self::Even
        } else {
            Self::Odd
        }
    }

    pub fn other(self) -> Self {
        Self::of_flags(!(self as u8))
    }
}

impl Counts {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u8(
            self.colour as u8
                + u8::from(self.incomplete) * INCOMPLETE
                + u8::from(self.fresh_loss) * FRESH_LOSS,
        );
        out.put_u64(self.sent);
        LossRate::put(Some(self.inbound_loss), out);
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        let flags = body.try_get_u8()?;
        Ok(Self {
            colour: Colour::of_flags(flags),
            incomplete: flags & INCOMPLETE != 0,
            fresh_loss: flags & FRESH_LOSS != 0,
            sent: body.try_get_u64()?,
            inbound_loss: LossRate::get(body)?.ok_or(Refusal::Malformed)?,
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
        if let Some(TrainReply { arrived, load }) = self.reply {
            out.put_u64(arrived);
            out.put_slice(&[load.sending as u8, load.receiving as u8]);
        }
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        let is_reply = body.try_get_u8()? & REPLY != 0;
        let frame = Self {
            check: body.try_get_u32()?,
            number: body.try_get_u32()?,
            position: body.try_get_u8()?,
            padded_to: body.try_get_u16()?,
            reply: is_reply.then(|| TrainReply::get(body)).transpose()?,
        };
        (frame.position < TRAIN_LENGTH)
            .then_some(frame)
            .ok_or(Refusal::Malformed)
    }
}

impl TrainReply {
    fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        let load = |code| match code {
            0 => Load::Quiet,
            1 => Load::Busy,
            _ => Load::Full,
        };
        Ok(Self {
            arrived: body.try_get_u64()?,
            load: PortLoad {
                sending: load(body.try_get_u8()?),
                receiving: load(body.try_get_u8()?),
            },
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

    pub(super) fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
        let id = body.try_get_u32()?;
        let ports = [BitRates::get(body)?, BitRates::get(body)?];
        let count = usize::from(body.try_get_u8()?).min(LINKS_PER_REPORT);
        let links = (0..count).map(|_| LinkFigures::get(body, fabric));
        let links = links.collect::<Result<_, _>>()?;
        Ok(Self { id, ports, links })
    }
}

impl LinkFigures {
    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
        let link = Self {
            port: get_port(body)?,
            seat: body.try_get_u8()?,
            rates: BitRates::get(body)?,
            loss_out: LossRate::get(body)?,
            loss_in: LossRate::get(body)?,
        };
        (u32::from(link.seat) < fabric.n())
            .then_some(link)
            .ok_or(Refusal::Malformed)
    }
}

impl BitRates {
    fn put(&self, out: &mut BytesMut) {
        out.put_u64(self.sent);
        out.put_u64(self.received);
    }

    fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        Ok(Self {
            sent: body.try_get_u64()?,
            received: body.try_get_u64()?,
        })
    }
}
