//! Keeps every server routing over the same set of servers, also while their files differ.
//!
//! A rack is reloaded one server at a time, and two servers that route over different graphs can
//! send a packet back and forth. So the membership in force is the union of all that are
//! configured: the fabric grows with the first reload and shrinks with the last, and no one file
//! can evict a server.
//!
//! Hellos carry a digest of the sender's membership. Every server that knows of a difference states
//! its own membership in a notice, which is flooded. `notices.rs` decides which of them count.

mod notices;

use std::time::Duration;

use dpillar_forwarding::{DropReason, Time};
use dpillar_topology::{Membership, PerPort, Port};
use dpillar_wire::control::{MembershipNotice, Message};
use notices::Notices;
pub use notices::{NOTICE_LIFE, Notice};

use crate::context::{Context, TableFull};
use crate::output::Output;
use crate::settings::Settings;
use crate::timer::Timer;

/// Notices are not acknowledged, so they are repeated this often.
const REPEAT_INTERVAL: Duration = Duration::from_millis(200);
/// A changed notice is sent at once, but no sooner than this after the last sending.
const SEND_GAP: Duration = Duration::from_millis(2);
/// The least time that servers give each other to make a change, however quick their hellos are.
const MIN_QUIET: Duration = Duration::from_millis(100);
/// The least time for which new servers carry no transit traffic. By its end every server has heard
/// of them, and of those among them that are not running.
const MIN_PROBATION: Duration = Duration::from_millis(500);

/// One server's state in the agreement on membership.
pub struct Agreement {
    notices: Notices,
    in_force: Membership,
    established: Membership,
    differing_since: Option<Time>,
    quiet_until: Time,
    keep_records_until: Time,
    /// When the notices were last sent.
    last_sent: Time,
}

/// What an [update](Agreement::update) asks of the other parts.
pub(crate) struct MembershipChange {
    /// Whether another membership is now in force.
    pub is_resized: bool,
    /// A server that starts with a larger membership may be the first to have it. It takes no
    /// transit traffic until the others have reported which of the new servers are not running.
    pub settle_no_sooner_than: Option<Time>,
}

impl Agreement {
    pub(crate) fn new(cx: &Context) -> Self {
        let own = &cx.settings.members;
        Self {
            notices: Notices::new(own.clone()),
            in_force: own.clone(),
            established: own.clone(),
            differing_since: None,
            quiet_until: cx.now,
            keep_records_until: cx.now,
            last_sent: Time::ZERO,
        }
    }

    /// The servers that exist, as the whole fabric has agreed.
    pub fn in_force(&self) -> &Membership {
        &self.in_force
    }

    /// The members that may carry transit traffic. The rest are new, and on probation.
    pub fn established(&self) -> &Membership {
        &self.established
    }

    /// The notices whose membership is not this server's own.
    pub fn differing(&self) -> impl Iterator<Item = &Notice> {
        self.notices.others()
    }

    /// Since when there has been such a notice.
    pub fn differing_since(&self) -> Option<Time> {
        self.differing_since
    }

    /// Until this time other servers may not have made the last change, so ports are not reported
    /// on.
    pub(crate) fn quiet_until(&self) -> Time {
        self.quiet_until
    }

    /// Until this time the records of servers that have left are kept. A notice that was delayed on
    /// its way runs out later, so some server may still count them as members, and avoid them only
    /// because records say that they are drained or down.
    pub(crate) fn keep_records_until(&self) -> Time {
        self.keep_records_until
    }

    /// Adopts the membership of new settings. The old one is stated a last time, since the
    /// neighbours have yet to say whether they still have it.
    pub(crate) fn reconfigure(&mut self, cx: &mut Context, old: &Settings) {
        if old.members != cx.settings.members {
            self.notices.set_own(cx.settings.members.clone());
            self.notices.originate(&old.members, old.identity, cx.now);
            self.send_soon(cx);
        }
    }

    /// Merges a notice from a neighbour, and passes it on soon if it is news.
    pub(crate) fn receive(&mut self, cx: &mut Context, notice: MembershipNotice) {
        let notice = Notice {
            members: notice.members,
            origin: notice.origin,
            expires: cx.now + notice.life.min(NOTICE_LIFE),
        };
        match self.notices.merge(notice, cx.now) {
            Ok(true) => self.send_soon(cx),
            Ok(false) => {}
            Err(TableFull) => cx.count_drop(DropReason::TableFull),
        }
    }

    /// Sends the notices without waiting for the next repetition, because there is news or a new
    /// neighbour.
    pub(crate) fn send_soon(&self, cx: &mut Context) {
        let due = cx.now.max(self.last_sent + SEND_GAP);
        cx.timers.set(Timer::SendNotices, due);
    }

    /// Renews and expires notices, and puts their union in force. `hears_another` says on which
    /// ports some hello has another membership.
    pub(crate) fn update(
        &mut self,
        cx: &mut Context,
        hears_another: PerPort<bool>,
        is_settled: bool,
    ) -> MembershipChange {
        let (own, me) = (&cx.settings.members, cx.settings.identity);
        if self.is_disputed(hears_another) && self.notices.originate(own, me, cx.now) {
            self.send_soon(cx);
        }
        let union = self.notices.expire(cx.now);
        let expiry = self.differing().map(|notice| notice.expires).min();
        cx.timers.set(Timer::NoticeExpiry, expiry);
        let is_resized = union != self.in_force;
        if is_resized {
            self.put_in_force(cx, union, is_settled);
        }
        if cx.is_due(Timer::Probation) {
            cx.timers.stop(Timer::Probation);
            self.established = self.in_force.clone();
        }
        let since = self.differing_since;
        self.differing_since = self.differs().then(|| since.unwrap_or(cx.now));
        let is_news = is_resized || (since.is_none() && self.differs());
        MembershipChange {
            is_resized,
            settle_no_sooner_than: (is_news && !is_settled).then(|| cx.now + 2 * quiet_time(cx)),
        }
    }

    /// Broadcasts the notices if they are due, which they are only while servers disagree.
    pub(crate) fn send_due(&mut self, cx: &mut Context, hears_another: PerPort<bool>) {
        if !self.is_disputed(hears_another) {
            return cx.timers.stop(Timer::SendNotices);
        }
        cx.timers.start(Timer::SendNotices, cx.now);
        if !cx.is_due(Timer::SendNotices) {
            return;
        }
        self.last_sent = cx.now;
        cx.timers.set(Timer::SendNotices, cx.now + REPEAT_INTERVAL);
        for port in Port::BOTH {
            // A neighbour with another membership may not believe the origin, but believe this
            // server.
            let copy = self.notices.own_copy(cx.settings.identity);
            let copy = copy.filter(|_| hears_another[port]);
            for notice in self.notices.all().iter().cloned().chain(copy) {
                let notice = MembershipNotice {
                    origin: notice.origin,
                    life: notice.expires.saturating_sub(cx.now),
                    members: notice.members,
                };
                cx.broadcast(port, Message::Membership(notice));
            }
        }
    }

    fn differs(&self) -> bool {
        self.differing().next().is_some()
    }

    fn is_disputed(&self, hears_another: PerPort<bool>) -> bool {
        hears_another.contains(&true) || self.differs()
    }

    /// Routes over `members` from now on. New servers begin their probation.
    fn put_in_force(&mut self, cx: &mut Context, members: Membership, is_settled: bool) {
        if is_settled {
            self.established = self.established.intersection(&members);
            let probation = MIN_PROBATION.max(2 * cx.settings.timers.hold());
            cx.timers.set(Timer::Probation, cx.now + probation);
        } else {
            // A server that is starting has only now learnt what the others have long known.
            self.established = members.clone();
        }
        self.quiet_until = cx.now + quiet_time(cx);
        self.keep_records_until = cx.now + NOTICE_LIFE;
        cx.outputs.push(Output::Resized(members.count()));
        self.in_force = members;
    }
}

/// How long servers give each other to put a new membership in force.
fn quiet_time(cx: &Context) -> Duration {
    cx.settings.timers.interval.max(MIN_QUIET)
}

#[cfg(test)]
mod tests {
    use dpillar_topology::Server;

    use super::*;
    use crate::fixture;

    #[test]
    fn a_notice_grows_the_fabric_on_probation_and_until_it_runs_out() {
        let mut cx = fixture::context(Server(0));
        let whole = cx.settings.members.clone();
        cx.settings.members = Membership::first(cx.fabric(), 4).unwrap();
        let mut agreement = Agreement::new(&cx);
        let notice = MembershipNotice {
            origin: Server(0),
            life: NOTICE_LIFE,
            members: whole,
        };
        agreement.receive(&mut cx, notice);
        for (time, resized, in_force, established) in [
            (Time::ZERO, true, 8, 4),
            (NOTICE_LIFE / 2, false, 8, 8),
            (NOTICE_LIFE, true, 4, 4),
        ] {
            cx.now = time;
            let change = agreement.update(&mut cx, [false; 2], true);
            assert_eq!(change.is_resized, resized, "{time:?}");
            assert_eq!(agreement.in_force().count(), in_force, "{time:?}");
            assert_eq!(agreement.established().count(), established, "{time:?}");
        }
    }
}
