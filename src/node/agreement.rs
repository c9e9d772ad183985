//! Keeps every server routing over the same set of servers, also while their files differ.
//!
//! A rack is reloaded one server at a time, and two servers that route over different graphs can
//! send a packet back and forth. So the membership in force is the union of all that are configured:
//! the fabric grows with the first reload and shrinks with the last, and no one file can evict a
//! server.
//!
//! Hellos carry a digest of the sender's membership. Where two differ, each end states its own in a
//! notice, which is flooded. Notices are soft state, like spanning tree's BPDUs: each is passed on
//! with the life that it has left, so it runs out everywhere at once when nobody renews it.

use std::time::Duration;

use super::settling::Settling;
use super::{DropReason, Node, Output, Time};
use crate::topology::{Membership, Port, Server};
use crate::wire::control::{MembershipDigest, MembershipNotice, Message};

/// How long a notice is believed, and how often its origin renews it.
pub const NOTICE_LIFE: Duration = Duration::from_secs(2);
const RENEWAL: Duration = Duration::from_millis(500);
/// Notices are not acknowledged, so they are repeated.
const REPEAT: Duration = Duration::from_millis(200);
/// News goes at once, but no more often than this.
const SEND_GAP: Duration = Duration::from_millis(2);
/// A notice that comes back from a neighbour has gained its time in transit, which is no renewal.
const LEAST_GAIN: Duration = Duration::from_millis(100);
/// Different memberships that a server keeps, beside its own.
const MAX_OTHERS: usize = 8;
/// A disagreement that is over sooner is taken for a reload in progress, and is not reported.
pub const TOLERATED: Duration = Duration::from_secs(5);
/// The least time for which new servers carry no transit traffic. By its end every server has heard
/// of them, and of those among them that are not running.
const LEAST_PROBATION: Duration = Duration::from_millis(500);

pub struct Agreement {
    /// Of this server's own membership.
    pub digest: MembershipDigest,
    /// One for each membership that differs from this server's own.
    pub others: Vec<Configured>,
    /// Since when there has been any.
    pub differing_since: Option<Time>,
    /// The members that may carry transit traffic, and until when the rest may not.
    pub established: Membership,
    probation_until: Option<Time>,
    /// Until then other servers may not have made the last change, so ports are not reported on.
    pub quiet_until: Time,
    own_notice_expires: Time,
    send_at: Time,
    last_sent: Time,
}

/// A membership that some server is configured with.
pub struct Configured {
    pub members: Membership,
    pub origin: Server,
    expires: Time,
}

impl Agreement {
    pub fn new(own: &Membership, now: Time) -> Self {
        Self {
            digest: MembershipDigest::of(own),
            others: Vec::new(),
            differing_since: None,
            established: own.clone(),
            probation_until: None,
            quiet_until: now,
            own_notice_expires: now,
            send_at: now,
            last_sent: Time::ZERO,
        }
    }

    /// For news, and for a neighbour that has appeared: neither must wait for the next repetition.
    pub fn send_soon(&mut self, now: Time) {
        self.send_at = now.max(self.last_sent + SEND_GAP);
    }
}

impl Configured {
    /// Of several origins the lowest is kept while it lasts, so that `status` holds still.
    fn yields_to(&self, new: &Self, now: Time) -> bool {
        // The two bounds are apart, so that no notice can both displace another and yield to it.
        let is_renewed = new.expires + LEAST_GAIN >= now + NOTICE_LIFE - RENEWAL;
        let is_abandoned = self.expires < now + NOTICE_LIFE / 2;
        if new.origin == self.origin {
            new.expires >= self.expires + LEAST_GAIN
        } else {
            is_renewed && (new.origin < self.origin || is_abandoned)
        }
    }
}

impl Node {
    /// The servers that exist, as the whole fabric has agreed.
    pub fn members(&self) -> &Membership {
        self.faults.outages().members()
    }

    /// Call it once the settings have a new membership. The old one stays in force for as long as a
    /// notice would, since the neighbours have yet to say whether they still have it.
    pub(super) fn replace_own_membership(&mut self, old: Membership, now: Time) {
        let own = &self.settings.members;
        self.agreement.digest = MembershipDigest::of(own);
        self.agreement.others.retain(|it| it.members != *own);
        self.note(old, self.settings.identity, now + NOTICE_LIFE, now);
        for port in Port::BOTH {
            self.refresh(port, now);
        }
    }

    /// Takes a notice from a neighbour. Only a server of this server's own membership may speak for
    /// itself, so that none can invite itself into the fabric, or stay once all have retired it.
    pub(super) fn learn_membership(&mut self, sender: Server, notice: MembershipNotice, now: Time) {
        if notice.origin != sender || self.settings.members.contains(sender) {
            let expires = now + notice.life.min(NOTICE_LIFE);
            self.note(notice.members, notice.origin, expires, now);
        }
    }

    /// Does what is due, and returns when to be called again.
    pub(super) fn agree_on_members(&mut self, now: Time) -> Time {
        let dissent = self.ports.each_ref().map(|it| it.links.dissent);
        if dissent.contains(&true)
            && now + NOTICE_LIFE >= self.agreement.own_notice_expires + RENEWAL
        {
            self.agreement.own_notice_expires = now + NOTICE_LIFE;
            self.agreement.send_soon(now);
            self.speak_for_older_daemons(now);
        }
        self.agreement.others.retain(|it| it.expires > now);
        self.put_union_in_force(now);

        let agreement = &mut self.agreement;
        if agreement.probation_until.take_if(|at| now >= *at).is_some() {
            agreement.established = self.faults.outages().members().clone();
            self.forwarder = None;
        }
        let differs = !agreement.others.is_empty();
        agreement.differing_since = differs.then(|| agreement.differing_since.unwrap_or(now));
        let is_active = differs || dissent.contains(&true);
        // A whole fabric that agrees sends the hellos of the first release.
        let digest = (is_active || !self.settings.members.is_whole()).then_some(agreement.digest);
        for port in &mut self.ports {
            if std::mem::replace(&mut port.membership, digest) != digest {
                port.announce_soon(now);
            }
        }
        if is_active && now >= self.agreement.send_at {
            self.agreement.last_sent = now;
            self.agreement.send_at = now + REPEAT;
            for port in Port::BOTH {
                self.send_notices(port, now);
            }
        }
        let agreement = &self.agreement;
        let expiries = agreement.others.iter().map(|it| it.expires);
        let timers = [
            agreement.probation_until,
            is_active.then_some(agreement.send_at),
        ];
        let deadlines = expiries.chain(timers.into_iter().flatten());
        deadlines.fold(Time::MAX, Time::min)
    }

    /// On either port.
    pub(super) fn neighbors_without_digest(&self) -> impl Iterator<Item = Server> {
        self.ports
            .iter()
            .flat_map(|it| it.neighbors_without_digest())
    }

    fn note(&mut self, members: Membership, origin: Server, expires: Time, now: Time) {
        if members == self.settings.members {
            return;
        }
        let new = Configured {
            members,
            origin,
            expires,
        };
        let others = &mut self.agreement.others;
        match others.iter().position(|it| it.members == new.members) {
            Some(at) if others[at].yields_to(&new, now) => others[at] = new,
            Some(_) => return,
            // One that is about to run out has done so here already.
            None if expires < now + LEAST_GAIN => return,
            None if others.len() < MAX_OTHERS => others.push(new),
            None => return self.outputs.push(Output::Dropped(DropReason::TableFull)),
        }
        self.agreement.send_soon(now);
    }

    /// A daemon that sends no digest routes over the whole fabric, and may be too old to say so.
    fn speak_for_older_daemons(&mut self, now: Time) {
        let silent = self.neighbors_without_digest();
        let own = &self.settings.members;
        if let Some(origin) = silent.filter(|&it| own.contains(it)).min() {
            let whole = Membership::whole(self.fabric());
            self.note(whole, origin, now + NOTICE_LIFE, now);
        }
    }

    fn put_union_in_force(&mut self, now: Time) {
        let (own, others) = (self.settings.members.clone(), self.agreement.others.iter());
        let members = others.fold(own, |all, it| all.union(&it.members));
        if members == *self.members() {
            return;
        }
        let timers = self.settings.timers;
        if self.is_settled(now) {
            self.agreement.established = self.agreement.established.intersection(&members);
            self.agreement.probation_until = Some(now + LEAST_PROBATION.max(2 * timers.hold()));
        } else {
            // A server that is starting has only now learnt what the others have long known.
            self.agreement.established = members.clone();
            self.settling = Settling::after_start(now, timers);
        }
        self.agreement.quiet_until = now + timers.interval;
        self.ageing.sweep_from(self.agreement.quiet_until);
        self.outputs.push(Output::Resized(members.count()));
        self.faults.set_members(members);
        self.forwarder = None;
        for port in Port::BOTH {
            let switch = self.ports[port.index()].switch;
            let seats = self.members().seats(switch);
            self.ports[port.index()].links.expect(seats, now);
            self.refresh(port, now);
        }
    }

    fn send_notices(&mut self, port: Port, now: Time) {
        let attachment = &self.ports[port.index()];
        // An older daemon would count each as a drop.
        if attachment.heard().all(|it| it.hello.membership.is_none()) {
            return;
        }
        let own = attachment.links.dissent.then(|| Configured {
            members: self.settings.members.clone(),
            origin: self.settings.identity,
            expires: self.agreement.own_notice_expires,
        });
        let notice = |it: &Configured| MembershipNotice {
            origin: it.origin,
            life: it.expires.saturating_sub(now),
            members: it.members.clone(),
        };
        let notices: Vec<_> = own
            .iter()
            .chain(&self.agreement.others)
            .map(notice)
            .collect();
        for notice in notices {
            self.broadcast(port, Message::Membership(notice));
        }
    }
}
