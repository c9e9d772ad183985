//! The prefixes that a server announces, in pages that each fit a frame.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use ipnet::IpNet;

use super::Refusal;
use super::fields::get_server;
use crate::topology::{Fabric, Server};

/// The most pages that one server has.
pub const MAX_PAGES: u8 = 64;
/// So many IPv6 addresses keep a page within [`super::MAX_RECORD_BYTES`].
pub const PREFIXES_PER_PAGE: usize = 60;

/// The origin, the page's number, the sequence number, and the count of prefixes.
const FIXED_FIELDS: usize = 4 + 1 + 8 + 1;
const LENGTH_FIELD: usize = 2;

/// Where an announcing server has a prefix from. A value of a later release is passed on as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source(u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub prefix: IpNet,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId {
    pub origin: Server,
    pub number: u8,
}

/// A part of one server's announcements, like a fragment of an IS-IS LSP. It is replaced as a whole,
/// and an empty page withdraws what it had.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub id: PageId,
    pub sequence: u64,
    pub announcements: Arc<[Announcement]>,
}

impl Source {
    /// `announce.prefixes`.
    pub const PREFIXES: Self = Self(1);
    /// An address on the host device.
    pub const ADDRESS: Self = Self(2);
    /// A route in the kernel table.
    pub const TABLE: Self = Self(3);

    pub fn label(self) -> &'static str {
        match self {
            Self::PREFIXES => "prefixes",
            Self::ADDRESS => "address",
            Self::TABLE => "table",
            _ => "unknown",
        }
    }
}

impl Announcement {
    /// Of an address only the bytes that its prefix length covers are sent, as in BGP.
    fn address_bytes(prefix_len: u8) -> usize {
        prefix_len.div_ceil(8).into()
    }

    fn put(&self, out: &mut BytesMut) {
        let length = self.prefix.prefix_len();
        let mut put = |version: u8, octets: &[u8]| {
            out.put_slice(&[version << 4 | self.source.0, length]);
            out.put_slice(&octets[..Self::address_bytes(length)]);
        };
        match self.prefix.network() {
            IpAddr::V4(address) => put(4, &address.octets()),
            IpAddr::V6(address) => put(6, &address.octets()),
        }
    }

    fn get(body: &mut &[u8]) -> Result<Self, Refusal> {
        let (first, length) = (body.try_get_u8()?, body.try_get_u8()?);
        let mut octets = [0; 16];
        let sent = octets.get_mut(..Self::address_bytes(length));
        body.try_copy_to_slice(sent.ok_or(Refusal::Malformed)?)?;
        let address: IpAddr = match first >> 4 {
            4 => Ipv4Addr::new(octets[0], octets[1], octets[2], octets[3]).into(),
            6 => Ipv6Addr::from(octets).into(),
            _ => return Err(Refusal::Malformed),
        };
        let prefix = IpNet::new(address, length).map_err(|_| Refusal::Malformed)?;
        Ok(Self {
            prefix: prefix.trunc(),
            source: Source(first & 0xf),
        })
    }
}

impl Page {
    /// A page with this sequence number is empty whatever it says, since nothing could overrule it.
    pub const LAST_SEQUENCE: u64 = u64::MAX;

    pub fn empty(id: PageId, sequence: u64) -> Self {
        Self {
            id,
            sequence,
            announcements: Arc::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.announcements.is_empty()
    }

    /// Whether a full page could overrule this one. Only a corrupt or forged page makes that untrue:
    /// its origin then empties it, and uses it again once it is forgotten.
    pub fn has_numbers_left(&self) -> bool {
        self.sequence < Self::LAST_SEQUENCE - 1
    }

    /// The bytes that it takes in a frame.
    pub fn size(&self) -> usize {
        let size = |it: &Announcement| 2 + Announcement::address_bytes(it.prefix.prefix_len());
        LENGTH_FIELD + FIXED_FIELDS + self.announcements.iter().map(size).sum::<usize>()
    }

    /// Zero for an empty page, so that servers can forget those at different times.
    pub fn hash(&self) -> u64 {
        if self.is_empty() {
            return 0;
        }
        let mut bytes = BytesMut::with_capacity(self.size());
        self.put(&mut bytes);
        blake3::hash(&bytes).as_bytes().as_slice().get_u64()
    }

    pub(super) fn put_all(pages: &[Self], out: &mut BytesMut) {
        out.put_u8(pages.len() as u8);
        pages.iter().for_each(|page| page.put(out));
    }

    fn put(&self, out: &mut BytesMut) {
        out.put_u16((self.size() - LENGTH_FIELD) as u16);
        out.put_u32(self.id.origin.0);
        out.put_u8(self.id.number);
        out.put_u64(self.sequence);
        out.put_u8(self.announcements.len() as u8);
        for announcement in self.announcements.iter() {
            announcement.put(out);
        }
    }

    pub(super) fn get_all(body: &mut &[u8], fabric: Fabric) -> Result<Vec<Self>, Refusal> {
        let mut pages = Vec::new();
        for _ in 0..body.try_get_u8()? {
            let length = usize::from(body.try_get_u16()?);
            let mut fields = body.split_off(..length).ok_or(Refusal::Malformed)?;
            pages.push(Self::get(&mut fields, fabric)?);
        }
        Ok(pages)
    }

    fn get(fields: &mut &[u8], fabric: Fabric) -> Result<Self, Refusal> {
        let id = PageId {
            origin: get_server(fields, fabric)?,
            number: fields.try_get_u8()?,
        };
        let sequence = fields.try_get_u64()?;
        let count = usize::from(fields.try_get_u8()?);
        if id.number >= MAX_PAGES || count > PREFIXES_PER_PAGE {
            return Err(Refusal::Malformed);
        }
        if sequence == Self::LAST_SEQUENCE {
            return Ok(Self::empty(id, sequence));
        }
        let announcements = (0..count).map(|_| Announcement::get(fields));
        Ok(Self {
            id,
            sequence,
            announcements: announcements.collect::<Result<_, _>>()?,
        })
    }
}
