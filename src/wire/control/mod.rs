//! Control frames: an envelope that tells who sent it and when in their sequence, then a message.
//!
//! Readers ignore bytes after the fields they know, so a message can grow without a new version.

mod announcement;
mod fields;
mod finding;
mod hello;
mod loss;
mod membership;
mod record;
#[cfg(test)]
mod tests;

use bytes::{Buf, BufMut, Bytes, BytesMut};

pub use announcement::{Announcement, MAX_PAGES, PREFIXES_PER_PAGE, Page, PageId, Source};
use fields::get_port;
pub use finding::{CableLoss, Finding, NicName, Party, Setting};
pub use hello::{Hello, Location};
pub use loss::{
    BitRates, Colour, Counts, LINKS_PER_REPORT, LinkFigures, LinkReport, Load, LossRate, PortLoad,
    TRAIN_LENGTH, TrainFrame, TrainReply,
};
pub use membership::{MembershipDigest, MembershipNotice};
pub use record::{Record, Subject, Symptom};

use super::seal::{Keyring, TAG_LEN};
use super::{Header, HeaderError, Kind, Mac, ethernet};
use crate::topology::{Fabric, Port, Server};

/// The most bytes of records or pages in one frame, so that it fits any link that can carry IPv6.
pub const MAX_RECORD_BYTES: usize = 1150;
/// The parts that a flooded database is hashed in, so that only those that differ are sent again.
pub const BUCKETS: usize = 64;

/// As a hello's flow: it is sent by the clock and tells of no change, so reading it can wait.
pub const ROUTINE: u32 = 1;

/// The envelope's flags follow its session and counter.
const FLAGS_AT: usize = ethernet::PAYLOAD_AT + 16;

/// The reason that follows an echo's fixed fields, if the next server cannot read the question.
const TOO_OLD: u8 = 1;

pub const HELLO: Kind = Kind(16);
const CHALLENGE: Kind = Kind(17);
const ANSWER: Kind = Kind(18);
const RECORDS: Kind = Kind(19);
const SUMMARY: Kind = Kind(20);
const PROBE: Kind = Kind(21);
const ECHO: Kind = Kind(22);
const MEMBERSHIP: Kind = Kind(23);
const PAGES: Kind = Kind(24);
const PAGE_SUMMARY: Kind = Kind(25);
const COUNTS: Kind = Kind(26);
const TRAIN: Kind = Kind(27);
const LINK_QUERY: Kind = Kind(28);
const LINK_REPORT: Kind = Kind(29);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub to: Mac,
    pub from: Mac,
    pub route: HeaderFields,
    /// Drawn at random by each NIC of each run of a daemon.
    pub session: u64,
    /// Counts the session's frames.
    pub counter: u64,
    pub message: Message,
}

/// The fields of the header that a control frame's sender chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeaderFields {
    pub source: Server,
    pub destination: Server,
    pub flow: u32,
    pub hops: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello(Hello),
    /// Asks a newly heard NIC to prove that it is there now, and hears this one.
    Challenge(u64),
    Answer(u64, Hello),
    Records(Vec<Record>),
    /// Asks for the records of every bucket whose hash differs from these.
    Summary(Box<[u64; BUCKETS]>),
    /// Travels hop by hop, and is echoed where it arrives or has taken `limit` hops.
    Probe {
        id: u32,
        limit: u8,
    },
    Echo(Echo),
    Membership(MembershipNotice),
    Pages(Vec<Page>),
    /// Asks for the pages of every bucket whose hash differs from these.
    PageSummary(Box<[u64; BUCKETS]>),
    Counts(Counts),
    Train(TrainFrame),
    /// Travels hop by hop, and asks its destination for a report that bears this identifier.
    LinkQuery(u32),
    LinkReport(LinkReport),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    pub id: u32,
    /// The hops that the probe took.
    pub hops: u8,
    /// The NIC that the probe came in at.
    pub arrival: Port,
    /// The next server on the probe's path, if it could not be reached.
    pub blocked: Option<Server>,
    /// It could, but its release does not read link queries. This is sent only when it is so.
    pub too_old: bool,
}

/// Why a control frame was not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Header(HeaderError),
    UnknownKind,
    Malformed,
    /// It is not signed with any key of this server.
    Unauthentic {
        from: Mac,
        /// What its header claims.
        source: Server,
        signed: bool,
    },
}

impl From<bytes::TryGetError> for Refusal {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Header(HeaderError::Truncated)
    }
}

impl Frame {
    /// The whole Ethernet frame.
    pub fn encode(&self, fabric: Fabric, ethertype: u16, keyring: &Keyring) -> Bytes {
        let signed = !keyring.keys.is_empty();
        let mut out = BytesMut::with_capacity(192);
        out.put_slice(&ethernet::header(self.to, self.from, ethertype));
        out.put_bytes(0, super::HEADER_LEN);
        out.put_u64(self.session);
        out.put_u64(self.counter);
        out.put_u8(signed.into());
        let kind = self.message.put(&mut out, fabric);
        let length = out.len() - ethernet::PAYLOAD_AT + if signed { TAG_LEN } else { 0 };
        let HeaderFields {
            source,
            destination,
            flow,
            hops,
        } = self.route;
        let header = Header {
            hops,
            ..Header::new(kind, source, destination, flow, length as u16)
        };
        out[ethernet::LEN..ethernet::PAYLOAD_AT].copy_from_slice(&header.to_bytes());
        if let Some(tag) = keyring.sign(&out) {
            out.put_slice(&tag);
        }
        if let Message::Hello(Hello { padded_to, .. })
        | Message::Train(TrainFrame { padded_to, .. }) = self.message
        {
            out.resize(out.len().max(ethernet::LEN + usize::from(padded_to)), 0);
        }
        out.freeze()
    }

    /// Whether a control frame says that it is signed. [`Self::decode`] is what checks that.
    pub fn is_signed(bytes: &[u8]) -> bool {
        bytes.get(FLAGS_AT).is_some_and(|flags| flags & 1 == 1)
    }

    /// Whether an encoded frame belongs to a train.
    pub fn is_test(bytes: &[u8]) -> bool {
        bytes.get(ethernet::LEN + Header::KIND_AT) == Some(&TRAIN.0)
    }

    /// Checks the signature, and only then reads the message.
    pub fn decode(bytes: &[u8], fabric: Fabric, keyring: &Keyring) -> Result<Self, Refusal> {
        let truncated = Refusal::Header(HeaderError::Truncated);
        let (to, from, rest) = ethernet::parse(bytes).ok_or(truncated)?;
        let (header, mut body) = Header::parse(rest).map_err(Refusal::Header)?;
        if !(HELLO.0..=LINK_REPORT.0).contains(&header.kind.0) {
            return Err(Refusal::UnknownKind);
        }
        let mut covered = ethernet::PAYLOAD_AT + body.len();
        let (session, counter) = (body.try_get_u64()?, body.try_get_u64()?);
        let (signed, mut tag) = (body.try_get_u8()? & 1 == 1, None);
        if signed {
            let (message, last) = body.split_last_chunk::<TAG_LEN>().ok_or(truncated)?;
            (body, tag, covered) = (message, Some(last), covered - TAG_LEN);
        }
        if !keyring.accepts(&bytes[..covered], tag) {
            return Err(Refusal::Unauthentic {
                from,
                source: header.source,
                signed,
            });
        }
        let Header {
            source,
            destination,
            flow,
            hops,
            ..
        } = header;
        let route = HeaderFields {
            source,
            destination,
            flow,
            hops,
        };
        let message = Message::get(header.kind, &mut body, fabric)?;
        Ok(Self {
            to,
            from,
            route,
            session,
            counter,
            message,
        })
    }
}

impl Message {
    fn put(&self, out: &mut BytesMut, fabric: Fabric) -> Kind {
        match self {
            Self::Hello(hello) => {
                hello.put(out);
                HELLO
            }
            Self::Challenge(nonce) => {
                out.put_u64(*nonce);
                CHALLENGE
            }
            Self::Answer(nonce, hello) => {
                out.put_u64(*nonce);
                hello.put(out);
                ANSWER
            }
            Self::Records(records) => {
                records.iter().for_each(|record| record.put(out, fabric));
                RECORDS
            }
            Self::Summary(hashes) => {
                hashes.iter().for_each(|&hash| out.put_u64(hash));
                SUMMARY
            }
            Self::Probe { id, limit } => {
                out.put_u32(*id);
                out.put_u8(*limit);
                PROBE
            }
            Self::Echo(echo) => {
                out.put_u32(echo.id);
                out.put_slice(&[echo.hops, echo.arrival.index() as u8]);
                out.put_u32(echo.blocked.unwrap_or(super::BROADCAST).0);
                if echo.too_old {
                    out.put_u8(TOO_OLD);
                }
                ECHO
            }
            Self::Membership(notice) => {
                notice.put(out);
                MEMBERSHIP
            }
            Self::Pages(pages) => {
                Page::put_all(pages, out);
                PAGES
            }
            Self::PageSummary(hashes) => {
                hashes.iter().for_each(|&hash| out.put_u64(hash));
                PAGE_SUMMARY
            }
            Self::Counts(counts) => {
                counts.put(out);
                COUNTS
            }
            Self::Train(frame) => {
                frame.put(out);
                TRAIN
            }
            Self::LinkQuery(id) => {
                out.put_u32(*id);
                LINK_QUERY
            }
            Self::LinkReport(report) => {
                report.put(out);
                LINK_REPORT
            }
        }
    }

    fn get(kind: Kind, body: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
        Ok(match kind {
            HELLO => Self::Hello(Hello::get(body)?),
            CHALLENGE => Self::Challenge(body.try_get_u64()?),
            ANSWER => Self::Answer(body.try_get_u64()?, Hello::get(body)?),
            RECORDS => Self::Records(Record::get_all(body, fabric)?),
            SUMMARY => Self::Summary(get_buckets(body)?),
            PAGES => Self::Pages(Page::get_all(body, fabric)?),
            PAGE_SUMMARY => Self::PageSummary(get_buckets(body)?),
            PROBE => Self::Probe {
                id: body.try_get_u32()?,
                limit: body.try_get_u8()?,
            },
            MEMBERSHIP => Self::Membership(MembershipNotice::get(body, fabric)?),
            COUNTS => Self::Counts(Counts::get(body)?),
            TRAIN => Self::Train(TrainFrame::get(body)?),
            LINK_QUERY => Self::LinkQuery(body.try_get_u32()?),
            LINK_REPORT => Self::LinkReport(LinkReport::get(body, fabric)?),
            _ => Self::Echo(Echo {
                id: body.try_get_u32()?,
                hops: body.try_get_u8()?,
                arrival: get_port(body)?,
                blocked: Some(Server(body.try_get_u32()?))
                    .filter(|&server| fabric.contains(server)),
                too_old: body.try_get_u8() == Ok(TOO_OLD),
            }),
        })
    }
}

fn get_buckets(body: &mut &[u8]) -> Result<Box<[u64; BUCKETS]>, Refusal> {
    let mut hashes = Box::new([0; BUCKETS]);
    for hash in hashes.iter_mut() {
        *hash = body.try_get_u64()?;
    }
    Ok(hashes)
}
