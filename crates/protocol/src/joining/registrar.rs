//! Chooses an applicant's place from the switches that it hears.
//!
//! Two switches have at most two places in common. A NIC that hears nobody is on a *dark* switch,
//! which has no running member. Switches do not know their own names, so any dark switch will do
//! for it, and the first in the fill order is taken.

use std::collections::VecDeque;
use std::time::Duration;

use dpillar_forwarding::{DropReason, Time, TokenBucket};
use dpillar_routing::outages::Outages;
use dpillar_topology::{MAX_JOINED, Membership, Port, Server, Switch};
use dpillar_wire::control::{JoinRequest, JoinVerdict, MAX_FELLOWS, Place, Standing};
use fixedbitset::FixedBitSet;

use super::places::{beside, free_places, next_place};
use crate::context::Context;
use crate::membership::{Agreement, Roster};

/// How long an applicant waits for a member that does not run, before it is given that member's
/// place or switch. A daemon that is starting or restarting is heard by then.
const PATIENCE: Duration = Duration::from_secs(3);
/// An applicant that has listened beside another for so long has heard it, if they share a switch.
const OVERLAP: Duration = Duration::from_millis(500);
/// A server handles 200 requests a second, since each takes a search of the fabric.
const REQUEST_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(5), 50);

pub struct Registrar {
    /// The places that this server has given out lately, the latest first.
    grants: VecDeque<Grant>,
    limit: TokenBucket,
}

struct Grant {
    server: Server,
    verdict: JoinVerdict,
    at: Time,
}

/// The members whose daemons run, as one server sees them.
pub struct Running<'a> {
    members: &'a Membership,
    roster: &'a Roster,
    reached: FixedBitSet,
}

/// One request, with all that is needed to judge it.
struct Application<'a> {
    request: &'a JoinRequest,
    members: &'a Membership,
    running: Running<'a>,
    grants: &'a VecDeque<Grant>,
    now: Time,
}

/// The right that an applicant has to a place which fits its cables. The best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Title {
    /// The place was given to it before.
    Reserved,
    /// The member there does not run.
    Successor,
    Free,
}

impl Registrar {
    pub fn new() -> Self {
        Self {
            grants: VecDeque::new(),
            limit: REQUEST_LIMIT,
        }
    }

    /// Whether a request may be handled now. One that may not is counted.
    pub fn has_time(&mut self, cx: &mut Context) -> bool {
        let has_time = self.limit.allow(cx.now);
        if !has_time {
            cx.count_drop(DropReason::RateLimited);
        }
        has_time
    }

    /// Judges a request, and enters the place that it gives in the roster. `None` means that the
    /// applicant must ask again.
    pub fn judge(
        &mut self,
        cx: &mut Context,
        agreement: &mut Agreement,
        outages: &Outages,
        settled_for: Duration,
        request: &JoinRequest,
    ) -> Option<JoinVerdict> {
        let me = cx.settings.identity;
        let application = Application {
            request,
            members: agreement.wanted(),
            running: Running::new(outages, agreement.roster(), me),
            grants: &self.grants,
            now: cx.now,
        };
        // If the applicant hears a member that does not seem to run, this server's view is partial.
        let is_unseen = |it| application.members.contains(it) && !application.running.contains(it);
        if application.running.registrar() != me || application.heard_servers().any(is_unseen) {
            return None;
        }
        let places = application.fitting_places();
        let rank = |place: &Place| cx.fabric().rank(place.server);
        let best = places
            .iter()
            .min_by_key(|(title, place)| (*title, rank(place)));
        // An answer may have been lost, or `join` interrupted.
        if let Some(&(Title::Reserved, place)) = best {
            let grant = self.grants.iter().find(|it| it.server == place.server);
            return Some(grant.map_or(JoinVerdict::New(place), |it| it.verdict));
        } else if request.roster != agreement.roster().digest() {
            return None;
        }
        let Some(&(title, place)) = best else {
            return Some(application.advice());
        };
        let is_in_doubt = |(title, place): &(Title, Place)| {
            *title == Title::Successor || application.is_presumed(place)
        };
        if request.listened.min(settled_for) < PATIENCE && places.iter().any(is_in_doubt) {
            return None;
        }
        let verdict = match title {
            Title::Successor => JoinVerdict::Replacing(place),
            _ if application.is_presumed(&place) => JoinVerdict::Presumed(place),
            _ => JoinVerdict::New(place),
        };
        let standing = Standing::Joining(request.token);
        if agreement.enrol(cx, place.server, standing).is_err() {
            return Some(JoinVerdict::Full);
        }
        self.grants.push_front(Grant {
            server: place.server,
            verdict,
            at: cx.now,
        });
        self.grants.truncate(MAX_FELLOWS);
        Some(verdict)
    }
}

impl<'a> Running<'a> {
    pub fn new(outages: &'a Outages, roster: &'a Roster, me: Server) -> Self {
        Self {
            members: outages.members(),
            roster,
            reached: outages.reachable(me),
        }
    }

    /// The member that gives out places.
    pub fn registrar(&self) -> Server {
        let mut running = self.members.servers().filter(|&it| self.contains(it));
        running.next().unwrap_or(dpillar_wire::BROADCAST)
    }

    /// The fault map shows only after a moment that a new member is silent, so the roster is asked
    /// too.
    fn contains(&self, server: Server) -> bool {
        self.members.contains(server)
            && self.reached.contains(self.members.slot(server))
            && self.reserved_for(server).is_none()
    }

    /// The token of the applicant that has been given a place, and has yet to start.
    fn reserved_for(&self, server: Server) -> Option<u64> {
        match self.roster.standing(server)? {
            Standing::Joining(token) => Some(token),
            _ => None,
        }
    }
}

impl Application<'_> {
    /// The places that the applicant's cables fit, and that it may have.
    fn fitting_places(&self) -> Vec<(Title, Place)> {
        let fabric = self.members.fabric();
        let mut heard = self.request.heard.into_iter().enumerate();
        let Some((nic, Some(switch))) = heard.find(|(_, switch)| switch.is_some()) else {
            return Vec::new();
        };
        let place = |seat| {
            let (server, port) = fabric.seated(switch, seat);
            let title = self.title_to(server)?;
            let place = self.place(server, if nic == 0 { port } else { port.other() });
            self.fits(&place).then_some((title, place))
        };
        fabric.seats().filter_map(place).collect()
    }

    /// The servers whose daemons the applicant hears, whether they are members or not.
    fn heard_servers(&self) -> impl Iterator<Item = Server> {
        let fabric = self.members.fabric();
        let nics = self.request.heard.into_iter().zip(self.request.seats);
        nics.flat_map(move |(switch, seats)| {
            seats
                .iter()
                .filter_map(move |seat| Some(fabric.seated(switch?, seat).0))
        })
    }

    fn place(&self, server: Server, first_nic: Port) -> Place {
        Place {
            server,
            first_nic,
            beside: beside(self.members, server),
        }
    }

    fn title_to(&self, server: Server) -> Option<Title> {
        let wanted = self.request.wanted;
        if wanted.is_some_and(|it| it != server)
            || self.members.fabric().rank(server) >= MAX_JOINED
            || self.running.contains(server)
            || self.heard_servers().any(|it| it == server)
        {
            return None;
        }
        match self.running.reserved_for(server) {
            Some(token) if token == self.request.token => Some(Title::Reserved),
            Some(_) => None,
            _ if self.members.contains(server) => Some(Title::Successor),
            _ => Some(Title::Free),
        }
    }

    /// The switch of a place that each NIC would be on, with the one that it hears.
    fn switches(&self, place: &Place) -> impl Iterator<Item = (Switch, Option<Switch>)> + use<> {
        let fabric = self.members.fabric();
        let switches = place.ports().map(|port| fabric.cable(place.server, port).0);
        switches.into_iter().zip(self.request.heard)
    }

    fn fits(&self, place: &Place) -> bool {
        self.switches(place).all(|(switch, heard)| match heard {
            Some(heard) => heard == switch,
            None => self.may_be_the_silent_one(switch, place.server),
        })
    }

    /// Whether the silent NIC can be on a switch. Applicants hear each other, so one that was given
    /// a place while this one listened is on its switch if it was heard, and otherwise is not.
    fn may_be_the_silent_one(&self, switch: Switch, place: Server) -> bool {
        let others = self.members.nics_on(switch).map(|(member, _)| member);
        let others = Vec::from_iter(others.filter(|&member| member != place));
        let is_unheard = |member| {
            let mut grants = self.grants.iter();
            let was_here = grants.any(|&Grant { server, at, .. }| {
                server == member && at + self.request.listened >= self.now + OVERLAP
            });
            was_here && !self.is_fellow(member)
        };
        let mut enrolled = self.running.roster.enrolments().map(|it| it.server);
        others
            .iter()
            .all(|&it| !self.running.contains(it) && !is_unheard(it))
            && enrolled.all(|it| !self.is_fellow(it) || others.contains(&it))
    }

    fn is_fellow(&self, member: Server) -> bool {
        let token = self.running.reserved_for(member);
        token.is_some_and(|token| self.request.fellows.contains(&token))
    }

    /// Whether a place puts the silent NIC beside members, none of which it has heard.
    fn is_presumed(&self, place: &Place) -> bool {
        let mut silent = self.switches(place).filter(|(_, heard)| heard.is_none());
        silent.any(|(switch, _)| {
            let members = Vec::from_iter(self.members.nics_on(switch).map(|(member, _)| member));
            !members.is_empty() && !members.into_iter().any(|it| self.is_fellow(it))
        })
    }

    /// The place to cable for: the one that was asked for, or else the first free one that keeps a
    /// cable where it is.
    fn advice(&self) -> JoinVerdict {
        let kept = |place: &Place| {
            let switches = self.switches(place);
            switches
                .filter(|&(switch, heard)| heard == Some(switch))
                .count()
        };
        let facing = |server| {
            let [left, right] = Port::BOTH.map(|port| self.place(server, port));
            std::cmp::max_by_key(right, left, kept)
        };
        let fabric = self.members.fabric();
        let shares_a_switch = |&server: &Server| {
            let switches = Port::BOTH.map(|port| Some(fabric.cable(server, port).0));
            switches.iter().any(|it| self.request.heard.contains(it))
        };
        let server = self.request.wanted;
        let server = server.or_else(|| free_places(self.members).find(shares_a_switch));
        match server.or_else(|| next_place(self.members)) {
            Some(server) => JoinVerdict::Recable(facing(server)),
            None => JoinVerdict::Full,
        }
    }
}
