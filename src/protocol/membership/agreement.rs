//! Keeps every server routing over the same set of servers, also while their files differ.
//!
//! A rack is reloaded one server at a time, and two servers that route over different graphs can
//! send a packet back and forth. So the membership in force is the union of all that are configured:
//! the fabric grows with the first reload and shrinks with the last, and no one file can evict a
//! server.
//!
//! Hellos carry a digest of the sender's membership. Every server that knows of a difference states
//! its own membership in a [notice](super::notices), which is flooded.

use std::time::Duration;

use super::notices;
use super::notices::{Notice, Notices};
use crate::forwarding::DropReason;
use crate::protocol::neighbors::settling::Settling;
use crate::protocol::{Node, Output, Time};
use crate::topology::{Membership, Port, Server};
use crate::wire::control::{MembershipDigest, MembershipNotice, Message};

/// Notices are not acknowledged, so they are repeated.
const REPEAT: Duration = Duration::from_millis(200);
/// News goes at once, but no more often than this.
const SEND_GAP: Duration = Duration::from_millis(2);
/// A disagreement that is over sooner is taken for a reload in progress, and is not reported.
pub const TOLERATED: Duration = Duration::from_secs(5);
/// The least time that servers give each other to make a change, however quick their hellos are.
const LEAST_QUIET: Duration = Duration::from_millis(100);
/// The least time for which new servers carry no transit traffic. By its end every server has heard
/// of them, and of those among them that are not running.
const LEAST_PROBATION: Duration = Duration::from_millis(500);

pub struct Agreement {
    /// Of this server's own membership.
    pub digest: MembershipDigest,
    pub notices: Notices,
    /// Since when some notice has had a membership other than this server's own.
    pub differing_since: Option<Time>,
    /// The members that may carry transit traffic, and until when the rest may not.
    pub established: Membership,
    probation_until: Option<Time>,
    /// Until then other servers may not have made the last change, so ports are not reported on.
    pub quiet_until: Time,
    /// A notice that was delayed on its way runs out later. Until then some server may still count
    /// the leavers in, and avoid them only because records say that they are drained or down.
    pub keep_records_until: Time,
    send_at: Time,
    last_sent: Time,
}

impl Agreement {
    pub fn new(own: &Membership, now: Time) -> Self {
        Self {
            digest: MembershipDigest::of(own),
            notices: Notices::new(own.clone()),
            differing_since: None,
            established: own.clone(),
            probation_until: None,
            quiet_until: now,
            keep_records_until: now,
            send_at: now,
            last_sent: Time::ZERO,
        }
    }

    /// For news, and for a neighbour that has appeared: neither must wait for the next repetition.
    pub fn send_soon(&mut self, now: Time) {
        self.send_at = now.max(self.last_sent + SEND_GAP);
    }

    fn differs(&self) -> bool {
        self.notices.others().next().is_some()
    }
}

impl Node {
    /// The servers that exist, as the whole fabric has agreed.
    pub fn members(&self) -> &Membership {
        self.faults.outages().members()
    }

    /// Call it once the settings have a new membership. The old one is stated a last time, since the
    /// neighbours have yet to say whether they still have it.
    pub(in crate::protocol) fn replace_own_membership(&mut self, now: Time) {
        let (own, agreement) = (&self.settings.members, &mut self.agreement);
        agreement.digest = MembershipDigest::of(own);
        let old = agreement.notices.replace_own(own.clone());
        agreement.notices.state(&old, self.settings.identity, now);
        agreement.send_soon(now);
        for port in Port::BOTH {
            self.refresh(port, now);
        }
    }

    /// Takes a notice from a neighbour.
    pub(in crate::protocol) fn learn_membership(&mut self, notice: MembershipNotice, now: Time) {
        let notice = Notice {
            members: notice.members,
            origin: notice.origin,
            expires: now + notice.life.min(notices::LIFE),
        };
        match self.agreement.notices.hear(notice, now) {
            Ok(true) => self.agreement.send_soon(now),
            Ok(false) => {}
            Err(_) => self.outputs.push(Output::Dropped(DropReason::TableFull)),
        }
    }

    /// Does what is due, and returns when to be called again.
    pub(in crate::protocol) fn agree_on_members(&mut self, now: Time) -> Time {
        let has_dissent = self.ports.iter().any(|it| it.links.dissent);
        if has_dissent || self.agreement.differs() {
            self.state_memberships(now);
        }
        let union = self.agreement.notices.expire(now);
        if union != *self.members() {
            self.put_in_force(union, now);
        }
        self.follow_disagreement(now);

        let agreement = &mut self.agreement;
        if agreement.probation_until.take_if(|at| now >= *at).is_some() {
            agreement.established = self.faults.outages().members().clone();
            self.forwarder = None;
        }
        let is_active = has_dissent || agreement.differs();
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
        let expiries = agreement.notices.others().map(|it| it.expires);
        let timers = [
            agreement.probation_until,
            is_active.then_some(agreement.send_at),
        ];
        let deadlines = expiries.chain(timers.into_iter().flatten());
        deadlines.fold(Time::MAX, Time::min)
    }

    /// On either port.
    pub fn neighbors_without_digest(&self) -> impl Iterator<Item = Server> {
        let ports = self.ports.iter();
        ports.flat_map(|it| it.neighbors_without_digest())
    }

    /// States this server's membership, and the whole fabric for a neighbour that sends no digest.
    /// Such a daemon routes over the whole fabric, and may be too old to say so.
    fn state_memberships(&mut self, now: Time) {
        let notices = &mut self.agreement.notices;
        let mut is_news = notices.state(&self.settings.members, self.settings.identity, now);
        let silent = self.neighbors_without_digest();
        if let Some(origin) = silent.min_by_key(|&it| self.agreement.notices.precedence(it)) {
            let whole = Membership::whole(self.fabric());
            is_news |= self.agreement.notices.state(&whole, origin, now);
        }
        if is_news {
            self.agreement.send_soon(now);
        }
    }

    fn follow_disagreement(&mut self, now: Time) {
        let since = self.agreement.differing_since;
        self.agreement.differing_since = self.agreement.differs().then(|| since.unwrap_or(now));
        // A server that starts with a larger membership may be the first to have it. It takes no
        // transit traffic until the others have reported which of the new servers are not running.
        if since.is_none() && self.agreement.differs() && !self.is_settled(now) {
            self.settling.last_until(now + 2 * self.quiet_time());
        }
    }

    fn quiet_time(&self) -> Duration {
        self.settings.timers.interval.max(LEAST_QUIET)
    }

    fn put_in_force(&mut self, members: Membership, now: Time) {
        let timers = self.settings.timers;
        if self.is_settled(now) {
            self.agreement.established = self.agreement.established.intersection(&members);
            self.agreement.probation_until = Some(now + LEAST_PROBATION.max(2 * timers.hold()));
        } else {
            // A server that is starting has only now learnt what the others have long known.
            self.agreement.established = members.clone();
            self.settling = Settling::after_start(now, timers);
            self.settling.last_until(now + 2 * self.quiet_time());
        }
        self.agreement.quiet_until = now + self.quiet_time();
        self.agreement.keep_records_until = now + notices::LIFE;
        self.ageing.sweep_from(self.agreement.keep_records_until);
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
        // A neighbour with another membership may not believe the origin, but believe this server.
        let notices = &self.agreement.notices;
        let copy = notices.own_copy(self.settings.identity);
        let copy = copy.filter(|_| self.ports[port.index()].links.dissent);
        let message = |notice: Notice| {
            Message::Membership(MembershipNotice {
                origin: notice.origin,
                life: notice.expires.saturating_sub(now),
                members: notice.members,
            })
        };
        let messages = Vec::from_iter(notices.all().iter().cloned().chain(copy).map(message));
        self.tell_readers(port, |hello| hello.membership.is_some(), messages);
    }
}
