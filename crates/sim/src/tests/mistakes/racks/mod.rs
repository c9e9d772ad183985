//! Tests racks of 3 to 20 servers on common switches, most of which are not full.
//!
//! Their switches have as few as two servers, so many mistakes look alike, and one can cut a rack
//! in pieces. What is asked of them is that nothing untrue is ever said, that the mistake does not
//! pass in silence, and that swaps and strangers are named.
//!
//! `blunders.rs` lists the mistakes and makes them, and `facts.rs` judges what a server says.

mod blunders;
mod facts;

use blunders::{Blunder, Rack};
use dpillar_diagnostics::causes::Cause;
use dpillar_diagnostics::problem::Problem;
use dpillar_wire::control::Finding;

use super::{DIAGNOSIS_TIME, MAX_LINES, POLL_INTERVAL};
use crate::tests::checks::*;
use crate::tests::*;

/// The rack that `dpillar plan` chooses for up to 20 servers.
fn planned(count: u32) -> Membership {
    let fabric = Fabric::new(if count <= 8 { 4 } else { 8 }, 2).unwrap();
    Membership::first(fabric, count).unwrap()
}

/// Makes one mistake, and returns the first thing that is amiss in what the servers then say.
fn trial(members: &Membership, blunder: &Blunder, seed: u64) -> Result<(), String> {
    let mut rack = Rack::with(members, blunder, seed);
    let ours = Vec::from_iter(members.servers().filter(|&it| rack.sim.node(it).is_some()));
    let fail = |rack: &Rack, server: Server, what: &str| {
        Err(format!(
            "{members}, {blunder:?}, seed {seed}: on {server:?}, {what}\nstatus:\n{}\nfaults:\n{}",
            problems(&rack.sim, server.0),
            causes(&rack.sim, server.0).join("\n"),
        ))
    };
    let end = rack.sim.now + DIAGNOSIS_TIME;
    while rack.sim.now < end {
        rack.sim.run(POLL_INTERVAL);
        if let Some((server, untrue)) = untrue_finding(&rack) {
            return fail(&rack, server, &format!("{untrue:?} is untrue"));
        }
    }
    let mut said = String::new();
    for &server in &ours {
        let node = rack.sim.node(server).unwrap();
        let status =
            Port::BOTH.map(|port| Diagnostics(node.view(rack.sim.now)).typed_problems(port));
        let status = status.concat();
        let faults = analyse(node.faults(), node.settings().identity).causes;
        if let Some(untrue) = status.iter().find(|it| !rack.is_true_problem(it, server)) {
            return fail(&rack, server, &format!("{untrue:?} is untrue"));
        }
        if let Some(untrue) = faults.iter().find(|&&it| !rack.is_true_cause(it, server)) {
            return fail(&rack, server, &format!("{untrue:?} is untrue"));
        }
        if status.len() > MAX_LINES {
            return fail(&rack, server, "status is too long");
        }
        if !names_what_it_hears(&rack, server, &status, &faults) {
            return fail(&rack, server, "the mistake is not named");
        }
        said += &problems(&rack.sim, server.0);
    }
    if said.is_empty() && !rack.works_as_planned() {
        return fail(&rack, ours[0], "no server says anything");
    }
    Ok(())
}

/// The first finding of one of the rack's own servers that is not true, and who has it.
fn untrue_finding(rack: &Rack) -> Option<(Server, Finding)> {
    rack.members.servers().find_map(|server| {
        let (node, now) = (rack.sim.node(server)?, rack.sim.now);
        let mut findings = Port::BOTH
            .iter()
            .flat_map(|&it| Diagnostics(node.view(now)).findings(it));
        Some((server, findings.find(|&it| !rack.bears_out(it, server))?))
    })
}

/// Whether a server that hears a swapped NIC or a stranger says so.
fn names_what_it_hears(
    rack: &Rack,
    server: Server,
    status: &[Problem],
    faults: &BTreeSet<Cause>,
) -> bool {
    let is_swap = |finding: &Finding| {
        use Finding::*;
        matches!(
            finding,
            Swapped { .. } | SeveralSwapped { .. } | SwappedOrIdentity { .. }
        )
    };
    match rack.blunder {
        // The one that is left of three may as well have a cable in the wrong switch.
        Blunder::Swapped(servers) if (servers.len(), rack.members.count()) == (2, 3) => true,
        Blunder::Swapped(_) => {
            let node = rack.sim.node(server).unwrap();
            let hears_one = Port::BOTH
                .iter()
                .any(|&it| Diagnostics(node.view(rack.sim.now)).mismatched_nic_count(it) > 0);
            let in_status =
                |it: &_| matches!(it, Problem::Mistake { finding, .. } if is_swap(finding));
            let in_faults = |it: &_| matches!(it, Cause::Mistake(finding) if is_swap(finding));
            !hears_one || status.iter().any(in_status) && faults.iter().any(in_faults)
        }
        Blunder::Stranger(_) => {
            let said = problems(&rack.sim, server.0);
            rack.strangers_heard_by(server).iter().all(|macs| {
                macs.is_empty() || macs.iter().any(|mac| said.contains(&mac.to_string()))
            })
        }
        Blunder::Single(_) => true,
    }
}

/// Tries some of the mistakes that `list` gives for a rack of each of these sizes: up to `most` for
/// each, drawn at random.
fn try_in(
    sizes: impl IntoIterator<Item = u32>,
    list: fn(&Membership) -> Vec<Blunder>,
    most: usize,
) {
    let mut failures = Vec::new();
    for count in sizes {
        let members = planned(count);
        let mut all = Vec::from_iter((0..).zip(list(&members)));
        assert!(!all.is_empty());
        fastrand::Rng::with_seed(count.into()).shuffle(&mut all);
        all.truncate(most);
        println!("{members}: {} mistakes", all.len());
        let outcomes = all.iter().map(|(seed, it)| trial(&members, it, *seed));
        failures.extend(outcomes.filter_map(Result::err));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

/// Tries swaps and exchanged files while one or two servers are not running, as when a rack is
/// first started. Their silence must not tip the balance to a wrong cause.
///
/// The rack of six has one exception, which no server could see through. With two files exchanged
/// and a server down, one server can hear exactly what it would if several were swapped.
fn try_with_servers_down(sizes: impl IntoIterator<Item = u32>, rounds: usize) {
    let (mut rng, mut failures) = (fastrand::Rng::with_seed(1), Vec::new());
    for members in sizes.into_iter().map(planned) {
        let servers = Vec::from_iter(members.servers());
        let kinds = [blunders::swaps, blunders::exchanged_files].map(|list| list(&members));
        for kind in kinds.iter().cycle().take(rounds) {
            let blunder = rng.choice(kind).unwrap();
            let mut rack = Rack::with(&members, blunder, 0);
            let down = [(); 2].map(|()| *rng.choice(&servers).unwrap());
            down.iter().for_each(|&server| rack.sim.kill(server));
            rack.sim.run(DIAGNOSIS_TIME);
            let is_exception = |(_, finding): &(Server, Finding)| {
                members.count() == 6
                    && matches!(blunder, Blunder::Single(_))
                    && matches!(finding, Finding::SeveralSwapped { .. })
            };
            if let Some(untrue) = untrue_finding(&rack).filter(|it| !is_exception(it)) {
                failures.push(format!(
                    "{members}, {blunder:?}, without {down:?}: {untrue:?}"
                ));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_swap_on_every_server_is_named_as_that() {
    for count in 3..=20 {
        let members = planned(count);
        let fabric = members.fabric();
        let blunder = Blunder::Swapped(members.servers().collect());
        let mut rack = Rack::with(&members, &blunder, count.into());
        rack.sim.run(DIAGNOSIS_TIME);
        for server in members.servers() {
            let said = causes(&rack.sim, server.0);
            let names_it = |line: &String| {
                line.starts_with("the left and right NICs of")
                    && line.contains(&fabric.name(server))
            };
            assert!(said.iter().any(names_it), "{members}, {server:?}: {said:?}");
        }
    }
}

#[test]
fn swaps_are_named_truly() {
    try_in(3..=7, blunders::swaps, 64);
    try_in([9, 14], blunders::swaps, 10);
}

#[test]
fn exchanged_files_get_no_untrue_cause() {
    try_in(3..=7, blunders::exchanged_files, usize::MAX);
    try_in([9, 14], blunders::exchanged_files, 15);
}

#[test]
fn servers_that_are_down_lead_to_no_untrue_finding() {
    try_with_servers_down(3..=9, 30);
}

#[test]
fn a_stranger_is_named_by_its_address() {
    try_in([3, 6, 8, 9], blunders::strangers, 50);
}

#[test]
fn a_single_mistake_gets_no_untrue_cause() {
    try_in([3, 5, 6, 9], blunders::singles, 60);
}

// These take some minutes each.

#[test]
#[ignore = "a long sweep"]
fn swaps_and_exchanged_files_in_every_rack_are_named_truly() {
    try_in(3..=20, blunders::swaps, usize::MAX);
    try_in(3..=20, blunders::exchanged_files, usize::MAX);
}

#[test]
#[ignore = "a long sweep"]
fn servers_that_are_down_in_every_rack_lead_to_no_untrue_finding() {
    try_with_servers_down(3..=20, 200);
}

#[test]
#[ignore = "a long sweep"]
fn a_stranger_in_every_rack_is_named_by_its_address() {
    try_in(3..=20, blunders::strangers, 300);
}

#[test]
#[ignore = "a long sweep"]
fn a_single_mistake_in_every_rack_gets_no_untrue_cause() {
    try_in(3..=7, blunders::singles, usize::MAX);
    try_in(9..=20, blunders::singles, 300);
}
