//! The memberships that servers have said they are configured with, as soft state.
//!
//! There is one notice for each membership, however many servers have it. Like a spanning tree's
//! BPDU it is passed on with the life that it has left, so it runs out everywhere at one moment.
//! One of its servers, the origin, renews it, and another takes over when that one stops.
//!
//! A notice counts only if its origin is vouched for: it is in this server's own membership, or in
//! that of another notice that counts. So servers that all others have left out can neither invite
//! themselves into the fabric nor keep each other in it.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::{Membership, Server};

use crate::context::TableFull;

/// How long a notice is believed.
pub const NOTICE_LIFE: Duration = Duration::from_secs(2);
/// The age at which a notice is renewed by its origin.
const RENEWAL: Duration = Duration::from_millis(500);
/// The age at which another server with the same membership renews it, and becomes its origin.
const TAKEOVER: Duration = Duration::from_secs(1);
/// How much later a copy of a notice must expire to count as a renewal. One that merely comes back
/// from a neighbour has gained its time in transit.
const MIN_GAIN: Duration = Duration::from_millis(250);
/// The most different memberships that a server keeps, its own among them.
const MAX_HELD: usize = 9;

/// The notices that one server holds.
pub struct Notices {
    /// The membership that this server is configured with.
    own: Membership,
    held: Vec<Notice>,
}

/// The statement that some server is configured with a membership.
#[derive(Clone)]
pub struct Notice {
    pub members: Membership,
    /// A server that is configured with those members.
    pub origin: Server,
    pub expires: Time,
}

impl Notices {
    pub fn new(own: Membership) -> Self {
        Self {
            own,
            held: Vec::new(),
        }
    }

    pub fn set_own(&mut self, own: Membership) {
        self.own = own;
    }

    pub fn all(&self) -> &[Notice] {
        &self.held
    }

    /// A copy of the notice of this server's own membership, with `me` as its origin. `None` if
    /// there is no such notice, or if `me` is its origin already.
    pub fn own_copy(&self, me: Server) -> Option<Notice> {
        let own = self.held.iter().find(|notice| notice.members == self.own)?;
        (own.origin != me).then(|| Notice {
            origin: me,
            ..own.clone()
        })
    }

    /// The notices whose membership is not this server's own.
    pub fn others(&self) -> impl Iterator<Item = &Notice> {
        self.held.iter().filter(|notice| notice.members != self.own)
    }

    /// Stores a notice if it is new, a renewal, or from an origin that takes precedence, and if its
    /// origin is vouched for. Returns whether it was stored.
    pub fn merge(&mut self, new: Notice, now: Time) -> Result<bool, TableFull> {
        let index = self
            .held
            .iter()
            .position(|notice| notice.members == new.members);
        let expires = match index.map(|index| &self.held[index]) {
            Some(held) if new.expires >= held.expires + MIN_GAIN => new.expires,
            // Another origin for the same renewal changes the name, and not the time.
            Some(held)
                if new.expires + MIN_GAIN > held.expires
                    && self.precedence(new.origin) < self.precedence(held.origin) =>
            {
                held.expires
            }
            // A notice that is about to run out may have done so here already.
            None if new.expires >= now + MIN_GAIN => new.expires,
            _ => return Ok(false),
        };
        if !self.union_without(index).contains(new.origin) {
            return Ok(false);
        }
        match index {
            Some(index) => self.held[index] = Notice { expires, ..new },
            None if self.held.len() < MAX_HELD => self.held.push(new),
            None if new.members == self.own => self.held[MAX_HELD - 1] = new,
            None => return Err(TableFull),
        }
        Ok(true)
    }

    /// Enters, at first hand, that `origin` is configured with `members`, and renews the notice if
    /// that is due. Returns whether that was news.
    pub fn originate(&mut self, members: &Membership, origin: Server, now: Time) -> bool {
        let is_young = |held: &&Notice| {
            let due = if held.origin == origin {
                RENEWAL
            } else {
                TAKEOVER
            };
            now + NOTICE_LIFE < held.expires + due
        };
        let held = self.held.iter().find(|notice| notice.members == *members);
        let notice = Notice {
            members: members.clone(),
            origin,
            expires: held
                .filter(is_young)
                .map_or(now + NOTICE_LIFE, |notice| notice.expires),
        };
        self.merge(notice, now).unwrap_or(false)
    }

    /// Forgets the notices that have run out, and those that only they vouched for. Returns the
    /// union of the rest with this server's own membership.
    pub fn expire(&mut self, now: Time) -> Membership {
        self.held.retain(|notice| notice.expires > now);
        let union = self.union_without(None);
        self.held.retain(|notice| union.contains(notice.origin));
        union
    }

    /// A key for choosing the origin among the servers with one membership: the least wins. A
    /// server that is in every membership goes first, since all servers believe it. Ties go to the
    /// lowest index, so that the origin that `status` shows does not change.
    fn precedence(&self, origin: Server) -> impl Ord + use<> {
        let leaving_out = self
            .others()
            .filter(|notice| !notice.members.contains(origin));
        (!self.own.contains(origin), leaving_out.count(), origin)
    }

    /// The transitive closure of vouching, from this server's own membership. The notice at index
    /// `skipped` takes no part, so that it cannot vouch for its own renewal.
    fn union_without(&self, skipped: Option<usize>) -> Membership {
        let others = self.held.iter().enumerate();
        let others = others.filter(|&(index, _)| Some(index) != skipped);
        let mut waiting: Vec<_> = others.map(|(_, notice)| notice).collect();
        let mut union = self.own.clone();
        while let Some(index) = waiting
            .iter()
            .position(|notice| union.contains(notice.origin))
        {
            union = union.union(&waiting.swap_remove(index).members);
        }
        union
    }
}

#[cfg(test)]
mod tests {
    use dpillar_topology::Fabric;

    use super::*;

    #[test]
    fn a_full_table_refuses_another_membership_but_makes_room_for_this_servers_own() {
        let first = |count| Membership::first(Fabric::new(8, 2).unwrap(), count).unwrap();
        let mut notices = Notices::new(first(2));
        let mut merge = |count| {
            let notice = Notice {
                members: first(count),
                origin: Server(0),
                expires: NOTICE_LIFE,
            };
            notices.merge(notice, Time::ZERO).is_ok()
        };
        assert!((3..12).all(&mut merge) && !merge(12) && merge(2));
        assert_eq!((notices.held.len(), notices.others().count()), (9, 8));
    }
}
