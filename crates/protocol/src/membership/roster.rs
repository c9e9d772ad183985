//! The roster: the flooded database that says which servers exist.
//!
//! One entry holds the servers that the members' files list. Each of the others is the enrolment of
//! a server that has joined or been retired, and overrules the files. No entry ever expires.

use std::time::Duration;

use dpillar_topology::{Fabric, Membership, Port, Server};
use dpillar_wire::control::{
    BUCKETS, Enrolment, Hello, ListedServers, Message, RosterEntry, Standing,
};

use crate::flooding::{Database, Key, Merged, Topic};
use crate::timer::Timer;

/// The most servers that the roster has an enrolment for.
pub const MAX_ENROLMENTS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RosterKey {
    Files,
    Server(Server),
}

/// One server's copy of the roster.
pub struct Roster(Database<RosterKey, RosterEntry>);

impl RosterKey {
    pub fn of(entry: &RosterEntry) -> Self {
        match entry {
            RosterEntry::Files(_) => Self::Files,
            RosterEntry::Server(enrolment) => Self::Server(enrolment.server),
        }
    }
}

impl Key for RosterKey {
    fn bucket(self) -> usize {
        match self {
            Self::Files => 0,
            // The indices of an open fabric are sparse, and would crowd a few of the buckets.
            Self::Server(server) => 1 + server.0 as usize % (BUCKETS - 1),
        }
    }
}

impl Roster {
    pub(super) fn new() -> Self {
        Self(Database::new())
    }

    /// `None` in a fabric where no file lists the servers.
    pub fn files(&self) -> Option<&ListedServers> {
        match self.0.get(RosterKey::Files)? {
            RosterEntry::Files(files) => Some(files),
            RosterEntry::Server(_) => None,
        }
    }

    pub fn enrolments(&self) -> impl Iterator<Item = Enrolment> {
        self.0
            .range(..)
            .filter_map(|(_, entry)| enrolment_in(entry))
    }

    /// `None` if it is left to the files whether the server exists.
    pub fn standing(&self, server: Server) -> Option<Standing> {
        Some(self.enrolment(server)?.standing).filter(|&it| it != Standing::AsInFiles)
    }

    pub fn digest(&self) -> u64 {
        self.0.digest()
    }

    /// A number that rises with every change to this copy.
    pub fn version(&self) -> u64 {
        self.0.version()
    }

    /// The servers that exist, if `listed` are those of the files. `kept` does so in any case.
    pub fn applied_to(
        &self,
        fabric: Fabric,
        listed: Option<&Membership>,
        kept: Server,
    ) -> Membership {
        let (mut joined, mut retired) = (vec![kept], Vec::new());
        for enrolment in self.enrolments().filter(|it| it.server != kept) {
            match enrolment.standing {
                Standing::Retired => retired.push(enrolment.server),
                Standing::AsInFiles => {}
                Standing::Joining(_) | Standing::Joined => joined.push(enrolment.server),
            }
        }
        Membership::amended(fabric, listed, &joined, &retired)
    }

    /// The enrolment that overrules the present one of a server.
    pub(super) fn next_enrolment(&self, server: Server, standing: Standing) -> RosterEntry {
        let last = self.enrolment(server).map_or(0, |it| it.sequence);
        RosterEntry::Server(Enrolment {
            server,
            sequence: last.saturating_add(1),
            standing,
        })
    }

    /// The entry that overrules the present one of the files.
    pub(super) fn next_files(&self, origin: Server, members: Membership) -> RosterEntry {
        let last = self.files().map_or(0, |files| files.sequence);
        RosterEntry::Files(ListedServers {
            sequence: last.saturating_add(1),
            origin,
            members,
        })
    }

    /// Merges an entry with the stored one. The higher sequence number wins. Two lists of servers
    /// that have the same number are united, so that a tie leaves nobody out.
    pub(super) fn merge(&mut self, entry: &RosterEntry) -> Merged {
        use RosterEntry::{Files, Server};
        let key = RosterKey::of(entry);
        let old = self.0.get(key);
        let best = match (old, entry) {
            (Some(Files(old)), Files(new)) if old.sequence == new.sequence => {
                Files(ListedServers {
                    members: old.members.union(&new.members),
                    ..old.clone()
                })
            }
            (Some(Files(old)), Files(new)) if old.sequence > new.sequence => Files(old.clone()),
            (Some(Server(old)), Server(new)) => Server(*old.max(new)),
            _ => entry.clone(),
        };
        let enrolments = self.0.len() - usize::from(self.files().is_some());
        if old.is_none() && key != RosterKey::Files && enrolments >= MAX_ENROLMENTS {
            return Merged {
                is_full: true,
                ..Merged::default()
            };
        }
        let (hash, is_news) = (best.hash(), old != Some(&best));
        if is_news {
            self.0.insert(key, best, hash, None);
        }
        Merged {
            is_news,
            is_stale: hash != entry.hash(),
            is_same: hash == entry.hash(),
            is_full: false,
        }
    }

    pub(super) fn enrolment(&self, server: Server) -> Option<Enrolment> {
        enrolment_in(self.0.get(RosterKey::Server(server))?)
    }
}

fn enrolment_in(entry: &RosterEntry) -> Option<Enrolment> {
    match entry {
        RosterEntry::Server(enrolment) => Some(*enrolment),
        RosterEntry::Files(_) => None,
    }
}

impl Topic for Roster {
    type Key = RosterKey;
    type Value = RosterEntry;
    type Item = RosterEntry;

    const FRAMES_PER_SLOT: usize = 8;
    const TRANSFER_GAP: Duration = Duration::ZERO;
    const NEEDS_A_LINK: bool = false;
    const TIMER: fn(Port) -> Timer = Timer::FloodRoster;
    const UPDATE: fn(Vec<RosterEntry>) -> Message = Message::Roster;
    const SUMMARY: fn(Box<[u64; BUCKETS]>) -> Message = Message::RosterSummary;

    fn digest_in(hello: &Hello) -> Option<u64> {
        hello.roster
    }

    fn database(&self) -> &Database<RosterKey, RosterEntry> {
        &self.0
    }

    fn items(&self, key: RosterKey) -> impl Iterator<Item = (RosterEntry, usize)> {
        let entry = self.0.get(key).into_iter();
        entry.map(|entry| (entry.clone(), entry.size()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_in_which_entries_arrive_does_not_matter() {
        let fabric = Fabric::new(8, 2).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let any =
                |_| match rng.choice([Standing::Joining(7), Standing::Joined, Standing::Retired]) {
                    Some(standing) if rng.bool() => RosterEntry::Server(Enrolment {
                        server: Server(rng.u32(..3)),
                        sequence: rng.u64(1..3),
                        standing,
                    }),
                    _ => RosterEntry::Files(ListedServers {
                        sequence: rng.u64(..2),
                        origin: Server(rng.u32(..3)),
                        members: Membership::first(fabric, rng.u32(5..9))
                            .and_then(|all| all.without(&[fabric.at_rank(rng.u32(..5))]))
                            .unwrap(),
                    }),
                };
            let mut entries = Vec::from_iter((0..8).map(any));
            let [one, other] = [(); 2].map(|()| {
                let mut roster = Roster::new();
                rng.shuffle(&mut entries);
                entries.iter().for_each(|entry| _ = roster.merge(entry));
                roster.digest()
            });
            assert_eq!(one, other, "{entries:?}");
        }
    }

    #[test]
    fn a_full_roster_refuses_another_server_but_not_a_change() {
        let mut roster = Roster::new();
        let mut retire = |index| {
            let entry = roster.next_enrolment(Server(index), Standing::Retired);
            roster.merge(&entry)
        };
        assert!((0..MAX_ENROLMENTS as u32).all(|index| retire(index).is_news));
        assert!(retire(MAX_ENROLMENTS as u32).is_full && retire(0).is_news);
    }
}
