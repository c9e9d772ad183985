//! Before Linux 6.6 the programs are classic tc filters. Unlike tcx links, those outlive a killed
//! daemon, and go when somebody deletes a device's `clsact` qdisc.

use crate::agent::AgentRequest;
use crate::rig::{Mode, Rig};
use crate::traffic::assert_carries;
use dpillar_testing::eventually;

/// Each device and direction that has a program.
const HOOKS: [&str; 3] = ["eth0 ingress", "eth1 ingress", "dp0-tap egress"];

/// Begins and ends with no daemon running.
pub fn assert_filters_are_kept_right(rig: &mut Rig) {
    rig.note("the filters of a killed daemon are replaced");
    rig.start(Mode::TC);
    let old = kill_leaving_filters(rig);
    rig.start(Mode::TC);
    let new = programs(rig);
    assert_eq!(new.len(), HOOKS.len(), "{new:?}");
    assert!(new.iter().all(|id| !old.contains(id)), "{old:?}, {new:?}");
    assert_carries(rig);

    rig.note("deleted clsact qdiscs are put back");
    for hook in HOOKS {
        let (device, _) = hook.split_once(' ').unwrap();
        rig.guest
            .sh(&format!("/host/tc qdisc delete dev {device} clsact"));
    }
    eventually("the filters to be back", || programs(rig) == new);
    assert_carries(rig);

    rig.note("a daemon in user space removes the filters of a killed one");
    kill_leaving_filters(rig);
    rig.start(Mode::RING);
    assert_none_is_left(rig);
    rig.stop();
}

pub fn assert_none_is_left(rig: &mut Rig) {
    assert_eq!(programs(rig), [0; 0]);
}

/// Returns the programs that are left.
fn kill_leaving_filters(rig: &mut Rig) -> Vec<u32> {
    rig.guest.ask::<()>(&AgentRequest::Kill).unwrap();
    let left = programs(rig);
    assert_eq!(
        left.len(),
        HOOKS.len(),
        "this kernel must be older than 6.6"
    );
    left
}

/// The ID of the program in each filter, in the order of [`HOOKS`].
fn programs(rig: &mut Rig) -> Vec<u32> {
    // With `-force`, tc goes on past a device that does not exist.
    let commands = HOOKS.map(|hook| format!("filter show dev {hook}\n"));
    let script = format!(
        "echo '{}' | /host/tc -force -batch - || true",
        commands.concat()
    );
    let listing = rig.guest.sh(&script);
    let after_each_id = listing.split(" id ").skip(1);
    after_each_id
        .map(|rest| rest.split_whitespace().next().unwrap().parse().unwrap())
        .collect()
}
