//! How servers tell each other which of them exist: the entries of the roster, and the digest of one
//! server's `fabric.servers` and `fabric.absent`.

use bytes::{Buf, BufMut, BytesMut};
use dpillar_topology::{Fabric, MAX_ABSENT, MAX_JOINED, Membership, Server};

use super::DecodeError;
use super::fields::get_server;

// The kinds of entry.
const FILES: u8 = 0;
const JOINING: u8 = 1;
const JOINED: u8 = 2;
const RETIRED: u8 = 3;
const AS_IN_FILES: u8 = 4;
/// The length of the fields that every entry begins with.
const COMMON_LEN: usize = 13;

/// The membership of the sender's file in 12 bytes, however many servers are absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MembershipDigest {
    /// The value of `fabric.servers`.
    pub filled: u32,
    /// A hash of `fabric.absent`; zero if that is empty.
    pub absent: u64,
}

/// One entry of the roster, the flooded database of the servers that exist.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RosterEntry {
    Files(ListedServers),
    Server(Enrolment),
}

/// The servers that the members' files list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedServers {
    /// Zero until a server changes the entry that it started with.
    pub sequence: u64,
    /// The server that last changed it.
    pub origin: Server,
    pub members: Membership,
}

/// What `join` or `retire` has made of one server, whatever the files say. Of two for one server,
/// the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Enrolment {
    pub server: Server,
    pub sequence: u64,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// The place has been given to the applicant with this token, whose daemon has yet to run.
    Joining(u64),
    Joined,
    Retired,
    /// The files have since changed their word on the server, which counts again.
    AsInFiles,
}

impl MembershipDigest {
    pub fn of(members: &Membership) -> Self {
        let retired = members.absent().iter();
        let indices: Vec<u8> = retired.flat_map(|server| server.0.to_be_bytes()).collect();
        let absent = match indices[..] {
            [] => 0,
            _ => blake3::hash(&indices).as_bytes().as_slice().get_u64(),
        };
        let filled = members.filled();
        Self { filled, absent }
    }

    /// The digest of the whole fabric, which a hello without a digest implies.
    pub fn whole(fabric: Fabric) -> Self {
        Self {
            filled: fabric.server_count(),
            absent: 0,
        }
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        [&self.filled.to_be_bytes()[..], &self.absent.to_be_bytes()].concat()
    }

    pub(super) fn get(value: &mut &[u8]) -> Result<Self, DecodeError> {
        Ok(Self {
            filled: value.try_get_u32()?,
            absent: value.try_get_u64()?,
        })
    }
}

impl RosterEntry {
    /// The entry's length on the wire, in bytes.
    pub fn size(&self) -> usize {
        match self {
            Self::Files(files) => COMMON_LEN + 6 + 4 * files.members.absent().len(),
            Self::Server(_) => COMMON_LEN + 8,
        }
    }

    /// The entry's part of the roster's digest. It leaves out the origin of the files' entry, so
    /// that servers which start with the same file agree without a word.
    pub fn hash(&self) -> u64 {
        let mut entry = self.clone();
        if let Self::Files(files) = &mut entry {
            files.origin = Server(0);
        }
        let mut bytes = BytesMut::new();
        entry.put(&mut bytes);
        blake3::hash(&bytes).as_bytes().as_slice().get_u64()
    }

    pub(super) fn put_all(entries: &[Self], out: &mut BytesMut) {
        out.put_u8(entries.len() as u8);
        entries.iter().for_each(|entry| entry.put(out));
    }

    pub(super) fn get_all(body: &mut &[u8], fabric: Fabric) -> Result<Vec<Self>, DecodeError> {
        let count = body.try_get_u8()?;
        (0..count).map(|_| Self::get(body, fabric)).collect()
    }

    fn put(&self, out: &mut BytesMut) {
        match self {
            Self::Files(files) => {
                out.put_u8(FILES);
                out.put_u32(files.origin.0);
                out.put_u64(files.sequence);
                out.put_u32(files.members.filled());
                let absent = files.members.absent();
                out.put_u16(absent.len() as u16);
                absent.iter().for_each(|server| out.put_u32(server.0));
            }
            Self::Server(enrolment) => {
                let (kind, token) = match enrolment.standing {
                    Standing::Joining(token) => (JOINING, token),
                    Standing::Joined => (JOINED, 0),
                    Standing::Retired => (RETIRED, 0),
                    Standing::AsInFiles => (AS_IN_FILES, 0),
                };
                out.put_u8(kind);
                out.put_u32(enrolment.server.0);
                out.put_u64(enrolment.sequence);
                out.put_u64(token);
            }
        }
    }

    fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        let kind = body.try_get_u8()?;
        let server = get_server(body, fabric)?;
        let sequence = body.try_get_u64()?;
        if kind == FILES {
            return Ok(Self::Files(ListedServers {
                sequence,
                origin: server,
                members: get_members(body, fabric)?,
            }));
        }
        let token = body.try_get_u64()?;
        let standing = match kind {
            RETIRED => Standing::Retired,
            AS_IN_FILES => Standing::AsInFiles,
            _ if fabric.rank(server) >= MAX_JOINED => return Err(DecodeError::Malformed),
            JOINING => Standing::Joining(token),
            JOINED => Standing::Joined,
            _ => return Err(DecodeError::UnknownKind),
        };
        Ok(Self::Server(Enrolment {
            server,
            sequence,
            standing,
        }))
    }
}

fn get_members(body: &mut &[u8], fabric: Fabric) -> Result<Membership, DecodeError> {
    let filled = body.try_get_u32()?;
    let count = usize::from(body.try_get_u16()?);
    if count > MAX_ABSENT {
        return Err(DecodeError::Malformed);
    }
    let absent = (0..count).map(|_| get_server(body, fabric));
    let absent: Vec<_> = absent.collect::<Result<_, _>>()?;
    let members = Membership::first(fabric, filled).and_then(|all| all.without(&absent));
    members.map_err(|_| DecodeError::Malformed)
}
