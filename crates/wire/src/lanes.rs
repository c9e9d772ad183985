//! What `adaptive` routing puts on the wire: the [`Steering`] of a data frame, and the messages that
//! the two ends of a large flow exchange.
//!
//! A message travels as data does, in a frame of [`Kind::LANES`](crate::Kind::LANES), and so meets
//! the queues at each port. Times are nanoseconds on the clock of the server that read them.

use bytes::{Buf, BufMut};
use dpillar_routing::lanes::Lane;

/// The most events in one report.
pub const MAX_EVENTS: usize = 32;

// The first byte of each message.
const PROBE: u8 = 1;
const ANSWER: u8 = 2;
const REPORT: u8 = 3;
// The first byte of an event that is no arrival, whose own is its lane.
const LOST: u8 = 0x80;
const ABANDONED: u8 = 0x81;

/// How a source wants a packet carried. The default is how all packets go but those of large flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Steering {
    pub lane: Lane,
    /// The flow may be on two lanes, so the destination is to restore its order, and report on it.
    pub is_ordered: bool,
}

/// A message about the flow whose hash is `flow`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LaneMessage {
    pub flow: u32,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// From the source: measures the delay of the lane that its frame takes.
    Probe {
        sent: u64,
        /// The flow has no ordered packet on its way, so the destination can forget it.
        is_fresh: bool,
    },
    /// From the destination: a probe has arrived by this lane.
    Answer {
        lane: Lane,
        sent: u64,
        arrived: u64,
    },
    Report(Report),
}

/// From the destination: what has become of a flow's ordered packets since the last report. It does
/// for lanes what RFC 8888's feedback does for RTP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The TCP sequence number before which nothing is held or awaited.
    pub next: u32,
    pub events: Vec<Event>,
}

/// What has become of the bytes from a TCP sequence number on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Arrived {
        lane: Lane,
        sequence: u32,
        at: u64,
    },
    /// Both lanes have brought later bytes.
    Lost {
        sequence: u32,
    },
    /// The destination could wait no longer for them.
    Abandoned {
        sequence: u32,
    },
}

impl Steering {
    /// The lane in the lowest four bits, and `is_ordered` in the next.
    #[inline]
    pub fn to_bits(self) -> u8 {
        self.lane.number() | u8::from(self.is_ordered) << 4
    }

    #[inline]
    pub fn from_bits(bits: u8) -> Self {
        Self {
            lane: Lane::from_bits(bits),
            is_ordered: bits >> 4 & 1 == 1,
        }
    }
}

impl LaneMessage {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = vec![match self.body {
            Body::Probe { .. } => PROBE,
            Body::Answer { .. } => ANSWER,
            Body::Report(_) => REPORT,
        }];
        out.put_u32(self.flow);
        match &self.body {
            &Body::Probe { sent, is_fresh } => {
                out.put_u8(is_fresh.into());
                out.put_u64(sent);
            }
            &Body::Answer {
                lane,
                sent,
                arrived,
            } => {
                out.put_u8(lane.number());
                out.put_u64(sent);
                out.put_u64(arrived);
            }
            Body::Report(report) => {
                out.put_u32(report.next);
                out.put_u8(report.events.len() as u8);
                report.events.iter().for_each(|event| event.put(&mut out));
            }
        }
        out
    }

    /// `None` if the message is cut short, or of an unknown kind. Bytes behind it are ignored.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        let (kind, flow) = (bytes.try_get_u8().ok()?, bytes.try_get_u32().ok()?);
        let body = match kind {
            PROBE => Body::Probe {
                is_fresh: bytes.try_get_u8().ok()? & 1 == 1,
                sent: bytes.try_get_u64().ok()?,
            },
            ANSWER => Body::Answer {
                lane: Lane::from_bits(bytes.try_get_u8().ok()?),
                sent: bytes.try_get_u64().ok()?,
                arrived: bytes.try_get_u64().ok()?,
            },
            REPORT => {
                let next = bytes.try_get_u32().ok()?;
                let count = usize::from(bytes.try_get_u8().ok()?).min(MAX_EVENTS);
                let events = (0..count).map(|_| Event::get(&mut bytes));
                let events = events.collect::<Option<_>>()?;
                Body::Report(Report { next, events })
            }
            _ => return None,
        };
        Some(Self { flow, body })
    }
}

/// Whether these bytes begin a probe.
#[inline]
pub fn is_probe(message: &[u8]) -> bool {
    message.first() == Some(&PROBE)
}

impl Event {
    fn put(self, out: &mut Vec<u8>) {
        let (kind, sequence) = match self {
            Self::Arrived { lane, sequence, .. } => (lane.number(), sequence),
            Self::Lost { sequence } => (LOST, sequence),
            Self::Abandoned { sequence } => (ABANDONED, sequence),
        };
        out.put_u8(kind);
        out.put_u32(sequence);
        if let Self::Arrived { at, .. } = self {
            out.put_u64(at);
        }
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        let (kind, sequence) = (bytes.try_get_u8().ok()?, bytes.try_get_u32().ok()?);
        Some(match kind {
            LOST => Self::Lost { sequence },
            ABANDONED => Self::Abandoned { sequence },
            lane => Self::Arrived {
                lane: Lane::from_bits(lane),
                sequence,
                at: bytes.try_get_u64().ok()?,
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layouts_are_fixed_and_need_all_their_bytes() {
        let (lane, sent, sequence) = (Lane::from_bits(4), 9, 0x0a0b_0c0d);
        let events = vec![
            Event::Arrived {
                lane,
                sequence,
                at: 7,
            },
            Event::Lost { sequence },
            Event::Abandoned { sequence },
        ];
        let cases: [(Body, &[u8]); 3] = [
            (
                Body::Probe {
                    sent,
                    is_fresh: true,
                },
                b"\x01\0\0\0\x05\x01\0\0\0\0\0\0\0\x09",
            ),
            (
                Body::Answer {
                    lane,
                    sent,
                    arrived: 7,
                },
                b"\x02\0\0\0\x05\x04\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0\x07",
            ),
            (
                Body::Report(Report { next: 6, events }),
                b"\x03\0\0\0\x05\0\0\0\x06\x03\x04\x0a\x0b\x0c\x0d\0\0\0\0\0\0\0\x07\
                  \x80\x0a\x0b\x0c\x0d\x81\x0a\x0b\x0c\x0d",
            ),
        ];
        for (body, bytes) in cases {
            let message = LaneMessage { flow: 5, body };
            assert_eq!(message.to_bytes(), bytes);
            assert_eq!(
                LaneMessage::parse(&[bytes, b"more"].concat()),
                Some(message)
            );
            assert!((0..bytes.len()).all(|cut| LaneMessage::parse(&bytes[..cut]).is_none()));
        }
    }
}
