//! Keeps every server routing over the same set of servers, since two that route over different
//! graphs can send a packet back and forth.
//!
//! The set comes from one flooded database, the roster. As with the fault map, each server compares
//! that with what it knows at first hand, and overrules it where it is wrong:
//!
//! - A server that has joined enrols itself.
//! - A member whose file lists more servers than the roster adds them.
//! - A member whose file lists fewer proposes those, which any other can undo by the rule above
//!   before it takes effect. So a rack that is reloaded one server at a time grows with the first
//!   reload and shrinks with the last, and no one file can evict a server.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | What a server enters in the roster, and when. |
//! | `roster.rs` | The entries, and which of two wins. |
//! | `in_force.rs` | When a change takes effect. |

mod in_force;
mod roster;

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_routing::outages::{MAX_REACHABILITY_SERVERS, Outages};
use dpillar_topology::{Membership, Port, Server};
use dpillar_wire::control::{Enrolment, ListedServers, RosterEntry, Standing};
pub use in_force::{InForce, SHRINK_DELAY};
use roster::RosterKey;
pub use roster::{MAX_ENROLMENTS, Roster};

use crate::context::{Context, TableFull};
use crate::flooding::Flooded;
use crate::neighbors::Neighbors;
use crate::settings::Settings;
use crate::timer::Timer;

/// How long after the last change a server proposes its smaller file again. Whoever objected may
/// have stopped since.
const PROPOSAL_PERIOD: Duration = Duration::from_secs(1);
/// Servers wait for different multiples of this as well, so that mostly one proposal is made.
const PROPOSAL_SLOT: Duration = Duration::from_millis(20);
const PROPOSAL_SLOTS: u32 = 16;
/// A disagreement is over once no other list has been heard for this long, in which two would be.
const RIVAL_MEMORY: Duration = Duration::from_secs(3);

/// One server's state in the agreement on membership.
pub struct Agreement {
    pub(crate) flooded: Flooded<Roster>,
    pub in_force: InForce,
    /// The servers of the roster, and this one in any case.
    wanted: Membership,
    /// What those would be if all files were like this server's. `None` if it lists no servers.
    own: Option<Membership>,
    is_member: bool,
    /// The version of the roster that the three fields above follow from.
    version: Option<u64>,
    /// The last list of servers that differed from this server's, and until when it is remembered.
    rival: Option<(ListedServers, Time)>,
    differing_since: Option<Time>,
    /// Whether a roster other than this server's has been heard since the last update.
    has_heard_another: bool,
    /// Whether one has ever been heard that lacked something of this server's.
    has_been_ahead: bool,
}

/// What an [update](Agreement::update) asks of the other parts.
pub(crate) struct MembershipChange {
    /// Whether another membership is now in force.
    pub is_resized: bool,
    /// A server that starts with a larger membership may be the first to have it. It takes no
    /// transit traffic until the others have reported which of the new servers are not running.
    pub settle_no_sooner_than: Option<Time>,
}

/// Why a server cannot be retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetireError {
    NotAMember,
    /// It is the only member.
    Last,
    /// Without it, no path would join these two.
    Partition([Server; 2]),
    /// This neighbour runs a release that has no roster.
    OldNeighbor(Server),
    RosterFull,
}

impl Agreement {
    pub(crate) fn new(cx: &Context) -> Self {
        let settings = &cx.settings;
        let mut roster = Roster::new();
        if !settings.has_joined {
            roster.merge(&RosterEntry::Files(ListedServers {
                sequence: 0,
                origin: settings.identity,
                members: settings.members.clone(),
            }));
        }
        Self {
            flooded: Flooded::new(roster),
            in_force: InForce::new(cx),
            wanted: settings.members.clone(),
            own: None,
            is_member: true,
            version: None,
            rival: None,
            differing_since: None,
            has_heard_another: false,
            has_been_ahead: false,
        }
    }

    pub fn roster(&self) -> &Roster {
        &self.flooded.topic
    }

    /// The servers of the roster, which are in force or soon will be.
    pub fn wanted(&self) -> &Membership {
        &self.wanted
    }

    /// Whether the roster has this server.
    pub fn is_member(&self) -> bool {
        self.is_member
    }

    /// Another server's list of servers, if that has lately differed from this one's, and since when
    /// some list has.
    pub fn differing(&self) -> Option<(&ListedServers, Time)> {
        Some((&self.rival.as_ref()?.0, self.differing_since?))
    }

    /// Takes the enrolments that an earlier run has stored.
    pub(crate) fn restore(&mut self, enrolments: &[Enrolment]) {
        for &enrolment in enrolments {
            self.flooded.topic.merge(&RosterEntry::Server(enrolment));
        }
    }

    /// Proposes the servers of a file that has changed. The later word wins, so a file that now adds a
    /// retired server, or drops one that has joined, hands that server back to the files.
    pub(crate) fn reconfigure(&mut self, cx: &mut Context, old: &Settings) {
        let (new, has_joined) = (cx.settings.members.clone(), cx.settings.has_joined);
        if (&old.members, old.has_joined) == (&new, has_joined) {
            return;
        }
        (self.version, self.rival) = (None, None);
        if has_joined {
            return;
        }
        let is_overruled =
            |it: &Enrolment| match [&old.members, &new].map(|file| file.contains(it.server)) {
                [false, true] => it.standing == Standing::Retired,
                [true, false] => it.standing <= Standing::Joined,
                _ => false,
            };
        let enrolments = self.roster().enrolments().filter(|_| !old.has_joined);
        for enrolment in Vec::from_iter(enrolments.filter(is_overruled)) {
            // The roster has room, since it has the server already.
            let _ = self.enrol(cx, enrolment.server, Standing::AsInFiles);
        }
        self.list(cx, new);
    }

    /// Merges the entries of one frame. A server that is no neighbour may know of a change that this
    /// one has missed, but cannot add itself to a working fabric just by starting with its own list.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Context,
        neighbors: &Neighbors,
        (port, is_neighbor): (Port, bool),
        entries: &[RosterEntry],
    ) {
        let is_alone = neighbors.ports().iter().all(|it| it.links.is_alone());
        let is_believed = is_neighbor || is_alone || self.roster().files().is_none();
        let mut outcomes = Vec::new();
        for entry in entries {
            let is_first_list = matches!(entry, RosterEntry::Files(files) if files.sequence == 0);
            if is_first_list && !is_believed {
                continue;
            }
            let merged = self.flooded.topic.merge(entry);
            // Being ahead counts once, since the others may never take this server's list.
            self.has_heard_another |= merged.is_news || (merged.is_stale && !self.has_been_ahead);
            self.has_been_ahead |= merged.is_stale;
            // A proposal counts even if the objection to it has come first.
            if let RosterEntry::Files(files) = entry {
                self.note_rival(cx, files.clone());
            }
            outcomes.push((RosterKey::of(entry), merged));
        }
        self.flooded.received(cx, neighbors, port, &outcomes);
    }

    /// Corrects the roster where this server knows better, and puts it in force.
    pub(crate) fn update(
        &mut self,
        cx: &mut Context,
        is_settled: bool,
        is_drained: bool,
    ) -> MembershipChange {
        if cx.is_due(Timer::Propose) {
            self.list(cx, cx.settings.members.clone());
        }
        while self.version != Some(self.roster().version()) {
            let was_member = self.is_member;
            self.derive(cx);
            self.correct(cx, was_member && is_settled && !is_drained);
        }
        self.track_rival(cx);
        let is_resized = self.in_force.follow(cx, &self.wanted, is_settled);
        let is_news = std::mem::take(&mut self.has_heard_another);
        let settles = cx.now + 2 * in_force::quiet_time(cx);
        MembershipChange {
            is_resized,
            settle_no_sooner_than: (is_news && !is_settled).then_some(settles),
        }
    }

    /// Enters what has become of a server, and floods that.
    pub(crate) fn enrol(
        &mut self,
        cx: &mut Context,
        server: Server,
        standing: Standing,
    ) -> Result<(), TableFull> {
        let entry = self.roster().next_enrolment(server, standing);
        if self.flooded.topic.merge(&entry).is_full {
            return Err(TableFull);
        }
        self.flooded.originated(cx, RosterKey::Server(server));
        Ok(())
    }

    /// Takes a server off the roster, unless the others need it for a path: always, or for as long as
    /// there are these `outages`. To do so twice is no error.
    pub(crate) fn retire(
        &mut self,
        cx: &mut Context,
        outages: &Outages,
        server: Server,
    ) -> Result<(), RetireError> {
        if self.roster().standing(server) == Some(Standing::Retired) {
            return Ok(());
        } else if !self.wanted.contains(server) {
            return Err(RetireError::NotAMember);
        }
        if self.wanted.count() == 1 {
            return Err(RetireError::Last);
        }
        for graph in [&Outages::healthy(self.wanted.clone()), outages] {
            if let Some(ends) = ends_that_need(graph, cx.settings.identity, server) {
                return Err(RetireError::Partition(ends));
            }
        }
        let retired = self.enrol(cx, server, Standing::Retired);
        retired.map_err(|TableFull| RetireError::RosterFull)
    }

    /// Enters these servers as those of the files, and floods that.
    fn list(&mut self, cx: &mut Context, members: Membership) {
        let entry = self.roster().next_files(cx.settings.identity, members);
        self.flooded.topic.merge(&entry);
        self.flooded.originated(cx, RosterKey::Files);
        cx.timers.stop(Timer::Propose);
    }

    /// Works out what the roster means for this server.
    fn derive(&mut self, cx: &Context) {
        let (settings, roster) = (&cx.settings, &self.flooded.topic);
        let me = settings.identity;
        let applied = |listed| roster.applied_to(cx.fabric(), listed, me);
        let listed = roster.files().map(|files| &files.members);
        self.is_member = match roster.standing(me) {
            Some(standing) => standing != Standing::Retired,
            None => listed.is_some_and(|it| it.contains(me)),
        };
        // A server that the files leave out still expects the servers of its own.
        let is_left_out = !settings.has_joined && !self.is_member;
        let with_own = listed.map(|listed| listed.union(&settings.members));
        self.wanted = applied(if is_left_out {
            with_own.as_ref()
        } else {
            listed
        });
        self.own = (!settings.has_joined).then(|| applied(Some(&settings.members)));
        self.version = Some(roster.version());
    }

    /// Applies the rules at the top of this file. A server that `is_in_service` also objects to
    /// being left out with half of the fabric or more, since all that would remain may be dead.
    fn correct(&mut self, cx: &mut Context, is_in_service: bool) {
        let me = cx.settings.identity;
        match self.roster().standing(me) {
            Some(Standing::Joining(_)) => drop(self.enrol(cx, me, Standing::Joined)),
            None if cx.settings.has_joined && self.roster().enrolment(me).is_none() => {
                drop(self.enrol(cx, me, Standing::Joined))
            }
            _ => {}
        }
        cx.timers.stop(Timer::Propose);
        let (Some(own), Some(files)) = (&self.own, self.flooded.topic.files()) else {
            return;
        };
        let objects = if self.is_member {
            own.union(&self.wanted).count() > self.wanted.count()
        } else {
            let is_sweeping = 2 * files.members.count() <= self.in_force.members.count();
            is_in_service && is_sweeping && self.roster().standing(me).is_none()
        };
        if objects {
            let united = files.members.union(&cx.settings.members);
            self.list(cx, united);
        } else if self.is_member && *own != self.wanted {
            let slot = PROPOSAL_SLOT * (cx.fabric().rank(me) % PROPOSAL_SLOTS);
            cx.timers
                .set(Timer::Propose, cx.now + PROPOSAL_PERIOD + slot);
        }
    }

    /// Remembers a list of servers, if it is another server's and means other members than this
    /// one's, or leaves this server out.
    fn note_rival(&mut self, cx: &Context, files: ListedServers) {
        let (me, roster) = (cx.settings.identity, self.roster());
        let is_left_out = !files.members.contains(me) && roster.standing(me).is_none();
        let differs = |own: &Membership| {
            is_left_out || roster.applied_to(cx.fabric(), Some(&files.members), me) != *own
        };
        if files.origin != me && self.own.as_ref().is_some_and(differs) {
            self.rival = Some((files, cx.now + RIVAL_MEMORY));
        }
    }

    fn track_rival(&mut self, cx: &Context) {
        let is_at_odds =
            !self.is_member || self.own.as_ref().is_some_and(|own| *own != self.wanted);
        if let Some(files) = self.roster().files().filter(|_| is_at_odds) {
            self.note_rival(cx, files.clone());
        }
        self.rival.take_if(|(_, until)| cx.now >= *until);
        let since = self.differing_since.unwrap_or(cx.now);
        self.differing_since = self.rival.is_some().then_some(since);
    }
}

/// Two servers that `me` reaches, and between which every path crosses `server`.
fn ends_that_need(graph: &Outages, me: Server, server: Server) -> Option<[Server; 2]> {
    let members = graph.members();
    if members.filled() > MAX_REACHABILITY_SERVERS {
        return None;
    }
    let before = graph.reachable(me);
    let mut others = members
        .servers()
        .filter(|&it| it != server && before.contains(members.slot(it)));
    let one = others.next()?;
    let mut without = graph.clone();
    Port::BOTH
        .into_iter()
        .for_each(|port| without.cut(server, port));
    let after = without.reachable(one);
    Some([one, others.find(|&it| !after.contains(members.slot(it)))?])
}
