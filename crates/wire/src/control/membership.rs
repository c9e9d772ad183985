//! How servers tell each other their membership, `fabric.servers` and `fabric.absent`: as a digest
//! in hellos, and in full in a notice.

use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use dpillar_topology::{Fabric, MAX_ABSENT, Membership, Server};

use super::DecodeError;
use super::fields::get_server;

/// A membership in 12 bytes, however many servers are retired. Hellos carry it so that neighbours
/// notice a disagreement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MembershipDigest {
    /// The value of `fabric.servers`.
    pub filled: u32,
    /// A hash of the retired servers; zero if there are none.
    pub absent: u64,
}

/// Says that a server is configured with this membership. Notices are flooded only while servers
/// disagree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MembershipNotice {
    /// A server that is configured with `members`.
    pub origin: Server,
    /// The time left until the notice expires.
    pub life: Duration,
    pub members: Membership,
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

impl MembershipNotice {
    pub(super) fn put(&self, out: &mut BytesMut) {
        out.put_u32(self.origin.0);
        out.put_u16(self.life.as_millis() as u16);
        out.put_u32(self.members.filled());
        out.put_u16(self.members.absent().len() as u16);
        for server in self.members.absent() {
            out.put_u32(server.0);
        }
    }

    pub(super) fn get(body: &mut &[u8], fabric: Fabric) -> Result<Self, DecodeError> {
        let origin = get_server(body, fabric)?;
        let life = Duration::from_millis(body.try_get_u16()?.into());
        let filled = body.try_get_u32()?;
        let retired = usize::from(body.try_get_u16()?);
        if retired > MAX_ABSENT {
            return Err(DecodeError::Malformed);
        }
        let absent = (0..retired).map(|_| get_server(body, fabric));
        let absent: Vec<_> = absent.collect::<Result<_, _>>()?;
        let members = Membership::first(fabric, filled).and_then(|all| all.without(&absent));
        Ok(Self {
            origin,
            life,
            members: members.map_err(|_| DecodeError::Malformed)?,
        })
    }
}
