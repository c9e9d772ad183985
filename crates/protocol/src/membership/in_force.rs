//! The membership that a server routes over, which follows the roster's with care for the traffic.
//!
//! A new server counts at once, but carries no transit traffic until its probation is over. One
//! that leaves the roster still counts for [`SHRINK_DELAY`].

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::Membership;

use crate::context::Context;
use crate::output::Output;
use crate::timer::Timer;

/// The time in which a member can object to a removal, and a server that is retired can drain.
pub const SHRINK_DELAY: Duration = Duration::from_secs(2);
/// The least time that servers give each other to make a change, however quick their hellos are.
const MIN_QUIET: Duration = Duration::from_millis(100);
/// The least time for which new servers carry no transit traffic. By its end every server has heard
/// of them, and of those among them that are not running.
const MIN_PROBATION: Duration = Duration::from_millis(500);

pub struct InForce {
    /// The servers that exist. This one is always among them.
    pub members: Membership,
    /// The members that may carry transit traffic. The rest are new, and on probation.
    pub established: Membership,
    /// While the fabric is about to shrink, the servers that have been on the roster since then.
    staying: Option<Membership>,
    /// Until this time other servers may not have made the last change, so ports are not reported
    /// on.
    pub quiet_until: Time,
    /// Until this time the records of servers that have left are kept. A server that heard the news
    /// late still counts them as members, and avoids them only because records say that they are
    /// drained or down.
    pub keep_records_until: Time,
}

impl InForce {
    pub(super) fn new(cx: &Context) -> Self {
        Self {
            members: cx.settings.members.clone(),
            established: cx.settings.members.clone(),
            staying: None,
            quiet_until: cx.now,
            keep_records_until: cx.now,
        }
    }

    /// Moves towards the membership that the roster gives. Returns whether the members changed.
    pub(super) fn follow(
        &mut self,
        cx: &mut Context,
        wanted: &Membership,
        is_settled: bool,
    ) -> bool {
        if cx.is_due(Timer::Probation) {
            cx.timers.stop(Timer::Probation);
            self.established = self.members.clone();
        }
        if self.staying.is_none() && self.members == *wanted {
            return false;
        }
        let staying = self.staying.take();
        let staying = staying.map_or(wanted.clone(), |it| it.union(wanted));
        let members = match is_settled {
            // A server that is starting has only now learnt what the others have long known.
            false => wanted.clone(),
            true if cx.is_due(Timer::Shrink) => staying.clone(),
            true => self.members.union(wanted),
        };
        if members.count() == staying.count() || !is_settled {
            cx.timers.stop(Timer::Shrink);
        } else {
            cx.timers.start(Timer::Shrink, cx.now + SHRINK_DELAY);
            self.staying = Some(staying);
        }
        let is_resized = members != self.members;
        if is_resized {
            self.resize(cx, members, is_settled);
        }
        is_resized
    }

    fn resize(&mut self, cx: &mut Context, members: Membership, is_settled: bool) {
        if is_settled {
            self.established = self.established.intersection(&members);
            let probation = MIN_PROBATION.max(2 * cx.settings.timers.hold());
            cx.timers.set(Timer::Probation, cx.now + probation);
        } else {
            self.established = members.clone();
        }
        self.quiet_until = cx.now + quiet_time(cx);
        self.keep_records_until = cx.now + SHRINK_DELAY;
        cx.outputs.push(Output::Resized(members.count()));
        self.members = members;
    }
}

/// How long servers give each other to put a new membership in force.
pub(super) fn quiet_time(cx: &Context) -> Duration {
    cx.settings.timers.interval.max(MIN_QUIET)
}

#[cfg(test)]
mod tests {
    use dpillar_topology::Server;

    use super::*;
    use crate::fixture;

    #[test]
    fn servers_come_on_probation_and_go_only_if_nobody_objects() {
        let mut cx = fixture::context(Server(0));
        let first = |count| Membership::first(cx.settings.members.fabric(), count).unwrap();
        let sizes = Vec::from_iter((0..=8).map(|count| first(count.max(2))));
        cx.settings.members = sizes[4].clone();
        let mut in_force = InForce::new(&cx);
        for (second, wanted, members, established) in [
            (0, 8, 8, 4),
            (1, 2, 8, 8),
            (2, 8, 8, 8),
            (3, 2, 8, 8),
            (4, 6, 8, 8),
            (5, 6, 6, 6),
        ] {
            cx.now = Time::from_secs(second);
            in_force.follow(&mut cx, &sizes[wanted], true);
            let counts = (in_force.members.count(), in_force.established.count());
            assert_eq!(counts, (members, established), "{second}");
        }
    }
}
