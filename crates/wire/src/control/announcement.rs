//! The prefixes that a server announces, in pages that each fit one frame.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use dpillar_topology::{Fabric, Server};
use ipnet::IpNet;

use super::DecodeError;
use super::fields::get_server;

/// The most pages that one server has.
pub const MAX_PAGES: u8 = 64;
/// The most prefixes on one page. Even this many full IPv6 addresses keep a page within
/// [`super::MAX_RECORD_BYTES`].
pub const PREFIXES_PER_PAGE: usize = 60;

/// The bytes of a page's origin, number, sequence number and count of prefixes.
const FIXED_FIELDS: usize = 4 + 1 + 8 + 1;
/// The bytes of the length in front of a page.
const LENGTH_FIELD: usize = 2;
/// The bytes in front of a prefix's address: one for its IP version and source, one for its length.
const PREFIX_FIELDS: usize = 2;

/// Where the announcing server got a prefix from. This is a number and not an enum, so that a value
/// of a later release is flooded on unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AnnouncementSource(u8);

/// A prefix that a server holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// The prefix, without host bits.
    pub prefix: IpNet,
    pub source: AnnouncementSource,
}

/// Identifies one page in the whole fabric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId {
    /// The server that announces the page's prefixes.
    pub origin: Server,
    /// The page's number among that server's, below [`MAX_PAGES`].
    pub number: u8,
}

/// A part of one server's announcements, like a fragment of an IS-IS LSP. A page is replaced as a
/// whole, and an empty one withdraws the prefixes that it had.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub id: PageId,
    /// The page's version: a higher number replaces a lower one.
    pub sequence: u64,
    /// The page's prefixes, [`PREFIXES_PER_PAGE`] at most.
    pub announcements: Arc<[Announcement]>,
}

impl AnnouncementSource {
    /// The prefix is listed in `announce.prefixes`.
    pub const PREFIXES: Self = Self(1);
    /// The prefix is an address on the host device.
    pub const ADDRESS: Self = Self(2);
    /// The prefix is a route in the kernel table that is announced.
    pub const TABLE: Self = Self(3);

    /// The server holds the prefix by `routes`. It announces that only as [`Self::not_forwarding`].
    pub const ROUTES: Self = Self(4);
    /// The flag of a prefix whose packets the server's kernel would not carry.
    const NOT_FORWARDING: u8 = 8;

    /// The same source, with the flag that asks for another holder to be used if there is one.
    pub fn not_forwarding(self) -> Self {
        Self(self.0 | Self::NOT_FORWARDING)
    }

    pub fn forwards(self) -> bool {
        self.0 & Self::NOT_FORWARDING == 0
    }

    /// Whether this only qualifies an entry of `routes`, and makes its server no holder.
    pub fn is_of_static_route(self) -> bool {
        self == Self::ROUTES.not_forwarding()
    }

    /// The source's name in the commands' output.
    pub fn label(self) -> &'static str {
        match Self(self.0 & !Self::NOT_FORWARDING) {
            Self::PREFIXES => "prefixes",
            Self::ADDRESS => "address",
            Self::TABLE => "table",
            Self::ROUTES => "routes",
            _ => "unknown",
        }
    }
}

impl Announcement {
    /// How many bytes of an address are sent: only those that the prefix length covers, as in BGP.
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

    fn get(body: &mut &[u8]) -> Result<Self, DecodeError> {
        let version_and_source = body.try_get_u8()?;
        let length = body.try_get_u8()?;
        let mut octets = [0; 16];
        let sent = octets.get_mut(..Self::address_bytes(length));
        body.try_copy_to_slice(sent.ok_or(DecodeError::Malformed)?)?;
        let address: IpAddr = match version_and_source >> 4 {
            4 => Ipv4Addr::new(octets[0], octets[1], octets[2], octets[3]).into(),
            6 => Ipv6Addr::from(octets).into(),
            _ => return Err(DecodeError::Malformed),
        };
        let prefix = IpNet::new(address, length).map_err(|_| DecodeError::Malformed)?;
        Ok(Self {
            prefix: prefix.trunc(),
            source: AnnouncementSource(version_and_source & 0xf),
        })
    }
}

impl Page {
    /// The highest sequence number. Nothing could replace a page that has it, so such a page is
    /// read as empty, whatever it lists.
    pub const LAST_SEQUENCE: u64 = u64::MAX;

    /// A page with no prefix, which withdraws its earlier versions.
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

    /// Whether a sequence number is left for a later version with prefixes. Only a corrupt or
    /// forged page uses them up. Its origin then empties the page, and uses it again once it is
    /// forgotten.
    pub fn has_sequence_numbers_left(&self) -> bool {
        self.sequence < Self::LAST_SEQUENCE - 1
    }

    /// The bytes that the page takes in a frame.
    pub fn size(&self) -> usize {
        let size = |announcement: &Announcement| {
            PREFIX_FIELDS + Announcement::address_bytes(announcement.prefix.prefix_len())
        };
        LENGTH_FIELD + FIXED_FIELDS + self.announcements.iter().map(size).sum::<usize>()
    }

    /// The page's hash, for digests and summaries. It is zero for an empty page, so that servers
    /// can forget those at different times and still have equal digests.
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

    pub(super) fn get_all(body: &mut &[u8], fabric: Fabric) -> Result<Vec<Self>, DecodeError> {
        let mut pages = Vec::new();
        for _ in 0..body.try_get_u8()? {
            let length = usize::from(body.try_get_u16()?);
            let mut fields = body.split_off(..length).ok_or(DecodeError::Malformed)?;
            pages.push(Self::get(&mut fields, fabric)?);
        }
        Ok(pages)
    }

    fn get(fields: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        let id = PageId {
            origin: get_server(fields, fabric)?,
            number: fields.try_get_u8()?,
        };
        let sequence = fields.try_get_u64()?;
        let count = usize::from(fields.try_get_u8()?);
        if id.number >= MAX_PAGES || count > PREFIXES_PER_PAGE {
            return Err(DecodeError::Malformed);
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
