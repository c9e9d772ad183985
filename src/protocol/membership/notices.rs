//! The memberships that servers have said they are configured with, as soft state.
//!
//! There is one notice for each membership, however many servers have it. Like a spanning tree's
//! BPDU it is passed on with the life that it has left, so it runs out everywhere at one moment. One
//! of its servers, the origin, renews it, and another takes over when that one stops.
//!
//! A notice counts only if its origin is vouched for: it is in this server's own membership, or in
//! that of another notice that counts. So servers that all others have left out can neither invite
//! themselves into the fabric nor keep each other in it.

use std::time::Duration;

use crate::protocol::Time;
use crate::protocol::neighbors::peers::TableFull;
use crate::topology::{Membership, Server};

/// How long a notice is believed.
pub const LIFE: Duration = Duration::from_secs(2);
/// The age at which its origin renews a notice, and that at which another server does.
const RENEWAL: Duration = Duration::from_millis(500);
const TAKEOVER: Duration = Duration::from_secs(1);
/// A notice that comes back from a neighbour has gained its time in transit, which is no renewal.
const LEAST_GAIN: Duration = Duration::from_millis(250);
/// Different memberships that a server keeps, its own among them.
const MAX_HELD: usize = 9;

pub struct Notices {
    own: Membership,
    held: Vec<Notice>,
}

#[derive(Clone)]
pub struct Notice {
    pub members: Membership,
    /// A server that is configured with those members.
    pub origin: Server,
    pub expires: Time,
}

impl Notices {
    pub fn new(own: Membership) -> Self {
        let held = Vec::new();
        Self { own, held }
    }

    /// Returns the earlier one.
    pub fn replace_own(&mut self, own: Membership) -> Membership {
        std::mem::replace(&mut self.own, own)
    }

    pub fn all(&self) -> &[Notice] {
        &self.held
    }

    /// The notice of this server's own membership in the name of `me`, unless it has that already.
    pub fn own_copy(&self, me: Server) -> Option<Notice> {
        let own = self.held.iter().find(|it| it.members == self.own)?;
        (own.origin != me).then(|| Notice {
            origin: me,
            ..own.clone()
        })
    }

    /// Those whose membership is not this server's own.
    pub fn others(&self) -> impl Iterator<Item = &Notice> {
        self.held.iter().filter(|it| it.members != self.own)
    }

    /// Takes a notice from a neighbour. Returns whether it was news.
    pub fn hear(&mut self, new: Notice, now: Time) -> Result<bool, TableFull> {
        let at = self.held.iter().position(|it| it.members == new.members);
        let expires = match at.map(|at| &self.held[at]) {
            Some(held) if new.expires >= held.expires + LEAST_GAIN => new.expires,
            // Another origin for the same renewal changes the name, and not the time.
            Some(held)
                if new.expires + LEAST_GAIN > held.expires
                    && self.precedence(new.origin) < self.precedence(held.origin) =>
            {
                held.expires
            }
            // One that is about to run out may have done so here already.
            None if new.expires >= now + LEAST_GAIN => new.expires,
            _ => return Ok(false),
        };
        if !self.union_without(at).contains(new.origin) {
            return Ok(false);
        }
        match at {
            Some(at) => self.held[at] = Notice { expires, ..new },
            None if self.held.len() < MAX_HELD => self.held.push(new),
            None if new.members == self.own => self.held[MAX_HELD - 1] = new,
            None => return Err(TableFull),
        }
        Ok(true)
    }

    /// Says at first hand that `origin` is configured with `members`. Returns whether that was news.
    pub fn state(&mut self, members: &Membership, origin: Server, now: Time) -> bool {
        let is_young = |held: &&Notice| {
            let due = match held.origin == origin {
                true => RENEWAL,
                false => TAKEOVER,
            };
            now + LIFE < held.expires + due
        };
        let held = self.held.iter().find(|it| it.members == *members);
        let notice = Notice {
            members: members.clone(),
            origin,
            expires: held.filter(is_young).map_or(now + LIFE, |it| it.expires),
        };
        self.hear(notice, now).unwrap_or(false)
    }

    /// Forgets the notices that have run out, and those that only they vouched for. Returns the
    /// union of the rest with this server's own membership.
    pub fn expire(&mut self, now: Time) -> Membership {
        self.held.retain(|it| it.expires > now);
        let union = self.union_without(None);
        self.held.retain(|it| union.contains(it.origin));
        union
    }

    /// Of the servers with one membership, the least by this order is its origin. One that is in
    /// every membership goes first, since all servers believe it. The index keeps `status` still.
    pub fn precedence(&self, origin: Server) -> impl Ord + use<> {
        let leaving_out = self.others().filter(|it| !it.members.contains(origin));
        (!self.own.contains(origin), leaving_out.count(), origin)
    }

    /// The transitive closure of vouching, from this server's own membership. The notice at index
    /// `skipped` takes no part, so that it cannot vouch for its own renewal.
    fn union_without(&self, skipped: Option<usize>) -> Membership {
        let others = self.held.iter().enumerate();
        let others = others.filter(|&(at, _)| Some(at) != skipped);
        let mut waiting: Vec<_> = others.map(|(_, notice)| notice).collect();
        let mut union = self.own.clone();
        while let Some(at) = waiting.iter().position(|it| union.contains(it.origin)) {
            union = union.union(&waiting.swap_remove(at).members);
        }
        union
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Fabric;

    #[test]
    fn a_full_table_refuses_another_membership_but_makes_room_for_this_servers_own() {
        let first = |count| Membership::first(Fabric::new(8, 2).unwrap(), count).unwrap();
        let mut notices = Notices::new(first(2));
        let mut hear = |count| {
            let notice = Notice {
                members: first(count),
                origin: Server(0),
                expires: LIFE,
            };
            notices.hear(notice, Time::ZERO).is_ok()
        };
        assert!((3..12).all(&mut hear) && !hear(12) && hear(2));
        assert_eq!((notices.held.len(), notices.others().count()), (9, 8));
    }
}
