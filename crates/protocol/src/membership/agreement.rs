//! Keeps every server routing over the same set of servers, also while their files differ.
//!
//! A rack is reloaded one server at a time, and two servers that route over different graphs can
//! send a packet back and forth. So the membership in force is the union of all that are
//! configured: the fabric grows with the first reload and shrinks with the last, and no one file
//! can evict a server.
//!
//! Hellos carry a digest of the sender's membership. Every server that knows of a difference states
//! its own membership in a [notice](super::notices), which is flooded.

use std::time::Duration;

use dpillar_forwarding::DropReason;
use dpillar_topology::{Membership, Port, Server};
use dpillar_wire::control::{MembershipDigest, MembershipNotice, Message};

use super::notices;
use super::notices::{Notice, Notices};
use crate::neighbors::settling::Settling;
use crate::{Node, Output, Time};

/// Notices are not acknowledged, so they are repeated this often.
const REPEAT_INTERVAL: Duration = Duration::from_millis(200);
/// A changed notice is sent at once, but no sooner than this after the last sending.
const SEND_GAP: Duration = Duration::from_millis(2);
/// A disagreement that is over sooner is taken for a reload in progress, and is not reported.
pub const TOLERATED_DISAGREEMENT: Duration = Duration::from_secs(5);
/// The least time that servers give each other to make a change, however quick their hellos are.
const MIN_QUIET: Duration = Duration::from_millis(100);
/// The least time for which new servers carry no transit traffic. By its end every server has heard
/// of them, and of those among them that are not running.
const MIN_PROBATION: Duration = Duration::from_millis(500);

/// One server's state in the agreement on membership.
pub struct MembershipAgreement {
    /// The digest of this server's own membership.
    pub digest: MembershipDigest,
    pub notices: Notices,
    /// Since when some notice has had a membership other than this server's own.
    pub differing_since: Option<Time>,
    /// The members that may carry transit traffic. The rest are new, and on probation.
    pub established: Membership,
    /// When the new members become established.
    probation_until: Option<Time>,
    /// Until this time other servers may not have made the last change, so ports are not reported
    /// on.
    pub quiet_until: Time,
    /// Until this time the records of servers that have left are kept. A notice that was delayed on
    /// its way runs out later, so some server may still count them as members, and avoid them only
    /// because records say that they are drained or down.
    pub keep_records_until: Time,
    /// When the notices are next to be sent, while there is a disagreement.
    send_at: Time,
    last_sent: Time,
}

impl MembershipAgreement {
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

    /// Sends the notices without waiting for the next repetition, because there is news or a new
    /// neighbour.
    pub fn send_soon(&mut self, now: Time) {
        self.send_at = now.max(self.last_sent + SEND_GAP);
    }

    /// Whether some notice has a membership other than this server's own.
    fn differs(&self) -> bool {
        self.notices.others().next().is_some()
    }

    /// When a notice next expires, probation ends, or the notices are to be sent again.
    fn deadline(&self, is_disputed: bool) -> Time {
        let expiries = self.notices.others().map(|notice| notice.expires);
        let timers = [self.probation_until, is_disputed.then_some(self.send_at)];
        let deadlines = expiries.chain(timers.into_iter().flatten());
        deadlines.fold(Time::MAX, Time::min)
    }
}

impl Node {
    /// The servers that exist, as the whole fabric has agreed.
    pub fn members(&self) -> &Membership {
        self.faults.outages().members()
    }

    /// Adopts the membership of new settings. The old one is stated a last time, since the
    /// neighbours have yet to say whether they still have it.
    pub(crate) fn replace_own_membership(&mut self, now: Time) {
        let own = &self.settings.members;
        let agreement = &mut self.agreement;
        agreement.digest = MembershipDigest::of(own);
        let old = agreement.notices.replace_own(own.clone());
        agreement
            .notices
            .originate(&old, self.settings.identity, now);
        agreement.send_soon(now);
        for port in Port::BOTH {
            self.refresh_links(port, now);
        }
    }

    /// Merges a notice from a neighbour, and passes it on soon if it is news.
    pub(crate) fn receive_notice(&mut self, notice: MembershipNotice, now: Time) {
        let notice = Notice {
            members: notice.members,
            origin: notice.origin,
            expires: now + notice.life.min(notices::NOTICE_LIFE),
        };
        match self.agreement.notices.merge(notice, now) {
            Ok(true) => self.agreement.send_soon(now),
            Ok(false) => {}
            Err(_) => self.outputs.push(Output::Dropped(DropReason::TableFull)),
        }
    }

    /// Renews, expires and sends notices, and puts their union in force. Returns when to be called
    /// again.
    pub(crate) fn agree_on_members(&mut self, now: Time) -> Time {
        let neighbor_differs = self
            .ports
            .iter()
            .any(|port| port.links.has_other_membership);
        if neighbor_differs || self.agreement.differs() {
            self.originate_notices(now);
        }
        let union = self.agreement.notices.expire(now);
        if union != *self.members() {
            self.put_in_force(union, now);
        }
        self.track_disagreement(now);
        self.end_probation_if_due(now);

        let is_disputed = neighbor_differs || self.agreement.differs();
        self.update_digest_in_hellos(is_disputed, now);
        if is_disputed && now >= self.agreement.send_at {
            self.agreement.last_sent = now;
            self.agreement.send_at = now + REPEAT_INTERVAL;
            for port in Port::BOTH {
                self.send_notices(port, now);
            }
        }
        self.agreement.deadline(is_disputed)
    }

    /// The neighbours, on either port, whose hellos say nothing of which servers exist.
    pub fn neighbors_without_digest(&self) -> impl Iterator<Item = Server> {
        let ports = self.ports.iter();
        ports.flat_map(|port| port.neighbors_without_digest())
    }

    /// States this server's membership, and the whole fabric for a neighbour that sends no digest.
    /// Such a daemon routes over the whole fabric, and may be too old to say so.
    fn originate_notices(&mut self, now: Time) {
        let notices = &mut self.agreement.notices;
        let mut is_news = notices.originate(&self.settings.members, self.settings.identity, now);
        let without_digest = self.neighbors_without_digest();
        if let Some(origin) =
            without_digest.min_by_key(|&server| self.agreement.notices.precedence(server))
        {
            let whole = Membership::whole(self.fabric());
            is_news |= self.agreement.notices.originate(&whole, origin, now);
        }
        if is_news {
            self.agreement.send_soon(now);
        }
    }

    /// Notes when a disagreement begins or ends.
    fn track_disagreement(&mut self, now: Time) {
        let since = self.agreement.differing_since;
        self.agreement.differing_since = self.agreement.differs().then(|| since.unwrap_or(now));
        // A server that starts with a larger membership may be the first to have it. It takes no
        // transit traffic until the others have reported which of the new servers are not running.
        if since.is_none() && self.agreement.differs() && !self.is_settled(now) {
            self.settling.extend_to(now + 2 * self.quiet_time());
        }
    }

    /// Lets the new members carry transit traffic, once their probation is over.
    fn end_probation_if_due(&mut self, now: Time) {
        if self
            .agreement
            .probation_until
            .take_if(|at| now >= *at)
            .is_some()
        {
            self.agreement.established = self.members().clone();
            self.invalidate_fib();
        }
    }

    /// Puts the membership's digest in the hellos, or takes it out. A whole fabric that agrees
    /// needs none, and so sends the hellos of the first release.
    fn update_digest_in_hellos(&mut self, is_disputed: bool, now: Time) {
        let is_needed = is_disputed || !self.settings.members.is_whole();
        let digest = is_needed.then_some(self.agreement.digest);
        for port in &mut self.ports {
            if port.membership != digest {
                port.membership = digest;
                port.trigger_hello(now);
            }
        }
    }

    /// How long servers give each other to put a new membership in force.
    fn quiet_time(&self) -> Duration {
        self.settings.timers.interval.max(MIN_QUIET)
    }

    /// Routes over `members` from now on. New servers begin their probation, and the links are
    /// updated.
    fn put_in_force(&mut self, members: Membership, now: Time) {
        let timers = self.settings.timers;
        if self.is_settled(now) {
            self.agreement.established = self.agreement.established.intersection(&members);
            self.agreement.probation_until = Some(now + MIN_PROBATION.max(2 * timers.hold()));
        } else {
            // A server that is starting has only now learnt what the others have long known.
            self.agreement.established = members.clone();
            self.settling = Settling::after_start(now, timers);
            self.settling.extend_to(now + 2 * self.quiet_time());
        }
        self.agreement.quiet_until = now + self.quiet_time();
        self.agreement.keep_records_until = now + notices::NOTICE_LIFE;
        self.ageing.sweep_from(self.agreement.keep_records_until);
        self.outputs.push(Output::Resized(members.count()));
        self.faults.set_members(members);
        self.invalidate_fib();
        for port in Port::BOTH {
            let switch = self.ports[port].switch;
            let seats = self.members().seats(switch);
            self.ports[port].links.set_expected(seats, now);
            self.refresh_links(port, now);
        }
    }

    fn send_notices(&mut self, port: Port, now: Time) {
        let notices = &self.agreement.notices;
        // A neighbour with another membership may not believe the origin, but believe this server.
        let copy = if self.ports[port].links.has_other_membership {
            notices.own_copy(self.settings.identity)
        } else {
            None
        };
        let message = |notice: Notice| {
            Message::Membership(MembershipNotice {
                origin: notice.origin,
                life: notice.expires.saturating_sub(now),
                members: notice.members,
            })
        };
        let messages = Vec::from_iter(notices.all().iter().cloned().chain(copy).map(message));
        self.send_to_readers(port, |hello| hello.membership.is_some(), messages);
    }
}
