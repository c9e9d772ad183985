//! Encoding and decoding of control frames, the messages that daemons send each other.
//!
//! A control frame's payload is an *envelope* (session, counter and flags), then one [`Message`],
//! then a signature if the sender has a key. `docs/reference/wire-format.md` gives every layout. In this
//! directory `put` writes a value and `get` reads one, as in the `bytes` crate.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | [`Frame`], [`Message`], and the messages of only a few fields |
//! | `hello.rs` | The hello |
//! | `proof.rs` | The folded proof, which wraps a challenge |
//! | `record.rs` | The records of the fault map |
//! | `finding.rs` | The mistakes in cabling or configuration that a record can carry |
//! | `membership.rs` | The roster of the servers that exist |
//! | `join.rs` | The request of a server that has no identity yet, and its answer |
//! | `announcement.rs` | The pages of announced prefixes |
//! | `loss.rs` | The counts, test frames and reports that measure loss |
//! | `fields.rs` | The fields and options that several messages share |
//!
//! # Changing the format
//!
//! Old and new releases share a fabric, so a layout that has been released never changes. Readers
//! ignore the bytes after the fields that they know, so a new field is appended, and its absence is
//! given a meaning. In a hello or a record it is a new type of option.
//! `docs/development/contributing.md` lists the steps for adding a message.

mod announcement;
mod fields;
mod finding;
mod hello;
mod join;
mod loss;
mod membership;
mod proof;
mod record;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

pub use announcement::{
    Announcement, AnnouncementSource, MAX_PAGES, PREFIXES_PER_PAGE, Page, PageId,
};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use dpillar_routing::lanes::Lane;
use dpillar_topology::{Fabric, Port, Server};
use fields::{get_optional_server, get_port, put_optional_server};
pub use finding::{CableLoss, Finding, NicName, Party, Setting};
pub use hello::{Hello, NicLocation, RoutePolicy};
pub use join::{JoinAnswer, JoinRequest, JoinVerdict, MAX_FELLOWS, Place};
pub use loss::{
    BitRates, FrameCounts, LINKS_PER_REPORT, LinkFigures, LinkReport, LoadLevel, LossRate,
    PortLoad, TRAIN_LENGTH, TrainFrame, TrainReply,
};
pub use membership::{Enrolment, ListedServers, MembershipDigest, RosterEntry, Standing};
pub use proof::FoldedProof;
pub use record::{Record, Subject, Symptom};

use super::auth::{Keyring, TAG_LEN};
use super::{
    Colour, Encapsulation, FrameView, Header, HeaderError, Kind, Mac, encap, ethernet, mtu,
};

/// The most bytes of records or pages in one frame, so that the frame fits any link that can carry
/// IPv6.
pub const MAX_RECORD_BYTES: usize = 1150;
/// The number of buckets that a flooded database is hashed in. Neighbours compare the buckets'
/// hashes, and resend only the contents of those that differ.
pub const BUCKETS: usize = 64;

/// The flow hash that marks a periodic hello with no change in it. The receiver may read such
/// hellos later, in a batch.
pub const ROUTINE: u32 = 1;

/// The offset in a payload of the envelope's flags, which follow its session and counter.
const FLAGS_AT: usize = 16;
/// The envelope's flag that says that the frame ends with a signature.
const SIGNED: u8 = 1;
/// The bytes that are allocated for a frame at first: enough for a typical signed hello.
const INITIAL_CAPACITY: usize = 192;

/// The type of a hello. It is public because the socket filter picks out routine hellos.
pub const HELLO: Kind = Kind(16);
const CHALLENGE: Kind = Kind(17);
const ANSWER: Kind = Kind(18);
const RECORDS: Kind = Kind(19);
const SUMMARY: Kind = Kind(20);
const PROBE: Kind = Kind(21);
const ECHO: Kind = Kind(22);
const PAGES: Kind = Kind(24);
const PAGE_SUMMARY: Kind = Kind(25);
const COUNTS: Kind = Kind(26);
const TRAIN: Kind = Kind(27);
const LINK_QUERY: Kind = Kind(28);
const LINK_REPORT: Kind = Kind(29);
const ROSTER: Kind = Kind(30);
const ROSTER_SUMMARY: Kind = Kind(31);
const JOIN_REQUEST: Kind = Kind(32);
const JOIN_ANSWER: Kind = Kind(33);
/// The range of the types that this release reads. 23 is no longer in use.
const KNOWN_KINDS: RangeInclusive<u8> = HELLO.0..=JOIN_ANSWER.0;

/// A control frame, decoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The Ethernet destination: the next NIC, or broadcast.
    pub to: Mac,
    /// The Ethernet source: the NIC that sent the frame on this hop.
    pub from: Mac,
    pub header: HeaderFields,
    /// A random number that identifies the sending NIC for one run of its daemon.
    pub session: u64,
    /// The frame's number within the session, by which a receiver rejects replays.
    pub counter: u64,
    pub message: Message,
}

/// The fields of the [`Header`] that a control frame's sender chooses. The type and the length
/// follow from the message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeaderFields {
    /// The server that first sent the message.
    pub source: Server,
    /// The server that the message is for, or `BROADCAST`.
    pub destination: Server,
    /// The flow hash, which chooses a relayed message's path. In a hello it can be [`ROUTINE`].
    pub flow: u32,
    /// The hops taken, as in [`Header::hops`].
    pub hops: u8,
    /// The lane that a relayed message takes.
    pub lane: Lane,
}

/// What a control frame says. Probes, link queries, join requests and their answers are relayed hop
/// by hop to any server; the others cross one switch only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// Tells the other NICs on the switch that the sender is alive, and how it is configured.
    Hello(Hello),
    /// Asks a peer to return this nonce, which proves that it is there now and hears the sender.
    Challenge(u64),
    /// Answers a challenge, with its nonce and the sender's hello.
    Answer(u64, Hello),
    /// Floods records of the fault map.
    Records(Vec<Record>),
    /// The hash of each bucket of the sender's fault map. It asks for the records of every bucket
    /// whose hash differs at the receiver.
    Summary(Box<[u64; BUCKETS]>),
    /// Asks for an [`Echo`] from the destination, or from the server where the probe stops. It
    /// takes the path of data with the same flow hash.
    Probe {
        /// An identifier, which the echo repeats.
        id: u32,
        /// The number of hops after which the probe stops, as for traceroute.
        limit: u8,
    },
    /// Answers a probe, or a link query that could go no further.
    Echo(Echo),
    /// Floods pages of announcements.
    Pages(Vec<Page>),
    /// Like [`Self::Summary`], for the pages of announcements.
    PageSummary(Box<[u64; BUCKETS]>),
    /// Tells a neighbour how many data frames were sent to it, so that it can measure loss.
    Counts(FrameCounts),
    /// A test frame that checks a cable for loss.
    Train(TrainFrame),
    /// Asks the destination for a [`LinkReport`] with this identifier.
    LinkQuery(u32),
    /// Answers a link query.
    LinkReport(LinkReport),
    /// Floods entries of the roster.
    Roster(Vec<RosterEntry>),
    /// Like [`Self::Summary`], for the roster.
    RosterSummary(Box<[u64; BUCKETS]>),
    /// Asks for a place in the fabric. From the applicant itself, its source is `BROADCAST`.
    JoinRequest(JoinRequest),
    /// Answers that. To the applicant itself, its destination is `BROADCAST`.
    JoinAnswer(JoinAnswer),
}

/// The answer to a probe, or to a link query that could go no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    /// The identifier of the probe or the query.
    pub id: u32,
    /// The hops that the probe took.
    pub hops: u8,
    /// The port at which the probe arrived.
    pub arrival: Port,
    /// The next server on the probe's path, if it could not be reached.
    pub blocked: Option<Server>,
}

/// Why a control frame could not be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecodeError {
    /// The header is invalid, or the frame ends before its message does.
    Header(HeaderError),
    /// This release does not know the type of the message, or of a part of it.
    UnknownKind,
    /// A field has an impossible value, such as a server outside the fabric.
    Malformed,
    /// The frame is not signed with any of this server's keys.
    Unauthenticated {
        /// The frame's Ethernet source.
        from: Mac,
        /// The source that its header claims.
        source: Server,
        /// Whether the frame had a signature at all.
        signed: bool,
    },
}

impl From<bytes::TryGetError> for DecodeError {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Header(HeaderError::Truncated)
    }
}

impl Frame {
    /// Encodes the whole Ethernet frame, signed if the keyring has a key.
    pub fn encode(&self, fabric: Fabric, ethertype: u16, keyring: &Keyring) -> Bytes {
        let signed = !keyring.keys.is_empty();
        let mut out = BytesMut::with_capacity(INITIAL_CAPACITY);
        // The headers are filled in below, once the message's type and length are known.
        let headers_len = encap::frame_len(0);
        out.put_bytes(0, headers_len);
        out.put_u64(self.session);
        out.put_u64(self.counter);
        out.put_u8(if signed { SIGNED } else { 0 });
        let kind = self.message.put(&mut out, fabric);

        let length = out.len() - headers_len + if signed { TAG_LEN } else { 0 };
        let fields = self.header;
        let mut header = Header::new(
            kind,
            fields.source,
            fields.destination,
            fields.flow,
            length as u16,
        );
        header.hops = fields.hops;
        header.steering.lane = fields.lane;
        let encapsulation = Encapsulation {
            ethernet: &ethernet::header(self.to, self.from, ethertype),
            header,
            colour: Colour::default(),
        };
        encapsulation.write(&mut out);
        if let Some(tag) = keyring.sign(&out) {
            out.put_slice(&tag);
        }
        match self.message {
            Message::Train(TrainFrame { padded_to, .. }) => Self::pad(out, padded_to),
            _ => out.freeze(),
        }
    }

    /// Pads an encoded frame with zeros to fill an MTU. Padding is outside both the header's length
    /// and the signature.
    pub fn pad(mut frame: BytesMut, nic_mtu: u16) -> Bytes {
        frame.resize(frame.len().max(mtu::longest_frame(nic_mtu)), 0);
        frame.freeze()
    }

    /// Whether an encoded frame tests a link, so that its loss is part of the result: it is of a
    /// train, or is padded.
    pub fn is_test(bytes: &[u8]) -> bool {
        FrameView::parse(bytes)
            .is_ok_and(|view| view.header().kind == TRAIN || view.unpadded().len() < bytes.len())
    }

    /// Whether an encoded control frame has the flag that says it is signed. Only [`Self::decode`]
    /// verifies the signature.
    pub fn is_signed(bytes: &[u8]) -> bool {
        let flags = FrameView::parse(bytes)
            .ok()
            .and_then(|view| view.payload().get(FLAGS_AT));
        flags.is_some_and(|flags| flags & SIGNED != 0)
    }

    /// Whether an encoded frame is a [`TrainFrame`].
    pub fn is_train(bytes: &[u8]) -> bool {
        FrameView::parse(bytes).is_ok_and(|view| view.header().kind == TRAIN)
    }

    /// Decodes a whole Ethernet frame. The signature is verified before the message is parsed.
    pub fn decode(bytes: &[u8], fabric: Fabric, keyring: &Keyring) -> Result<Self, DecodeError> {
        let truncated = DecodeError::Header(HeaderError::Truncated);
        let view = FrameView::parse(bytes).map_err(DecodeError::Header)?;
        let (header, from, mut body) = (view.header(), view.sender(), view.payload());
        if !KNOWN_KINDS.contains(&header.kind.0) {
            return Err(DecodeError::UnknownKind);
        }
        // The signature covers the whole frame up to itself.
        let mut covered = view.unpadded().len();
        let session = body.try_get_u64()?;
        let counter = body.try_get_u64()?;
        let signed = body.try_get_u8()? & SIGNED != 0;
        let mut tag = None;
        if signed {
            let (message, signature) = body.split_last_chunk::<TAG_LEN>().ok_or(truncated)?;
            body = message;
            tag = Some(signature);
            covered -= TAG_LEN;
        }
        if !keyring.accepts(&bytes[..covered], tag) {
            return Err(DecodeError::Unauthenticated {
                from,
                source: header.source,
                signed,
            });
        }
        let message = Message::get(header.kind, &mut body, fabric)?;
        Ok(Self {
            to: view.receiver(),
            from,
            header: HeaderFields {
                source: header.source,
                destination: header.destination,
                flow: header.flow,
                hops: header.hops,
                lane: header.steering.lane,
            },
            session,
            counter,
            message,
        })
    }
}

impl Message {
    /// Writes the message, and returns its type for the header.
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
                echo.put(out);
                ECHO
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
            Self::Roster(entries) => {
                RosterEntry::put_all(entries, out);
                ROSTER
            }
            Self::RosterSummary(hashes) => {
                hashes.iter().for_each(|&hash| out.put_u64(hash));
                ROSTER_SUMMARY
            }
            Self::JoinRequest(request) => {
                request.put(out);
                JOIN_REQUEST
            }
            Self::JoinAnswer(answer) => {
                answer.put(out);
                JOIN_ANSWER
            }
        }
    }

    fn get(kind: Kind, body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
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
            ECHO => Self::Echo(Echo::get(body, fabric)?),
            COUNTS => Self::Counts(FrameCounts::get(body)?),
            TRAIN => Self::Train(TrainFrame::get(body)?),
            LINK_QUERY => Self::LinkQuery(body.try_get_u32()?),
            LINK_REPORT => Self::LinkReport(LinkReport::get(body, fabric)?),
            ROSTER => Self::Roster(RosterEntry::get_all(body, fabric)?),
            ROSTER_SUMMARY => Self::RosterSummary(get_buckets(body)?),
            JOIN_REQUEST => Self::JoinRequest(JoinRequest::get(body, fabric)?),
            JOIN_ANSWER => Self::JoinAnswer(JoinAnswer::get(body, fabric)?),
            _ => return Err(DecodeError::UnknownKind),
        })
    }
}

impl Echo {
    fn put(&self, out: &mut BytesMut) {
        out.put_u32(self.id);
        out.put_slice(&[self.hops, self.arrival.index() as u8]);
        put_optional_server(out, self.blocked);
    }

    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        Ok(Self {
            id: body.try_get_u32()?,
            hops: body.try_get_u8()?,
            arrival: get_port(body)?,
            blocked: get_optional_server(body, fabric)?,
        })
    }
}

/// Reads the hashes of a summary.
fn get_buckets(body: &mut &[u8]) -> Result<Box<[u64; BUCKETS]>, DecodeError> {
    let mut hashes = Box::new([0; BUCKETS]);
    for hash in hashes.iter_mut() {
        *hash = body.try_get_u64()?;
    }
    Ok(hashes)
}
