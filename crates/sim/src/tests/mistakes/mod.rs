//! Tests every fabric that is one mistake away from correct. The mistake must be named, in a few
//! lines, by `status` wherever it shows and by `faults` everywhere; nobody else may be blamed; and
//! the others' traffic must arrive.
//!
//! `catalogue.rs` lists the mistakes and makes them, `truth.rs` judges what a server says, and this
//! file runs the trials. `racks` does the like for fabrics that are not full.

mod catalogue;
mod racks;
mod truth;

use catalogue::{Mistake, SettingEdit, involving, keyring, nics, planned_switch};
use dpillar_diagnostics::causes::Cause;
use dpillar_diagnostics::problem::Problem;
use truth::{GroundTruth, Judgement};

use super::checks::*;
use super::*;

/// The most lines that one mistake may take, in `status` or in `faults`.
const MAX_LINES: usize = 4;
/// Time for the old neighbours to time out, and for a finding to be confirmed and flooded.
const DIAGNOSIS_TIME: Duration = Duration::from_millis(1100);
/// How often the servers' findings are judged while things change.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// When the mistake is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum When {
    BeforeStart,
    WhileRunning,
}

/// One mistake in one fabric.
struct Trial {
    sim: Sim,
    truth: GroundTruth,
    when: When,
}

impl Trial {
    fn run(fabric: Fabric, mistake: Mistake, when: When, seed: u64) {
        let mut trial = Self::start(fabric, mistake, when, seed);
        trial.watch(DIAGNOSIS_TIME);
        let mut in_status = false;
        let mut in_faults = false;
        for server in live(&trial.sim) {
            in_status |= trial.check_status(server);
            in_faults |= trial.check_faults(server);
        }
        let is_named = in_status && in_faults || trial.truth.is_harmless();
        trial.check(is_named, live(&trial.sim)[0], "no server names the mistake");
        trial.check_delivery();
        if when == When::WhileRunning {
            trial.check_recovery();
        }
    }

    fn start(fabric: Fabric, mistake: Mistake, when: When, seed: u64) -> Self {
        let mut sim = Sim::new(fabric, seed);
        if !matches!(mistake, Mistake::Setting(_, SettingEdit::OnlyKey)) {
            sim.settings.keyring = keyring(1);
        }
        if when == When::WhileRunning {
            fabric.servers().for_each(|server| sim.start(server));
            let time = sim.settings.timers.hold() + MS * sim.rng.u32(..100);
            sim.run(time);
        }
        mistake.make(&mut sim);
        for server in fabric.servers() {
            if sim.node(server).is_none() && mistake.stopped() != Some(server) {
                sim.start(server);
            }
        }
        let truth = GroundTruth { fabric, mistake };
        Self { sim, truth, when }
    }

    /// Lets time pass, and asserts that no server names a mistake that was not made, even for a
    /// moment.
    fn watch(&mut self, time: Duration) {
        let end = self.sim.now + time;
        while self.sim.now < end {
            self.sim.run(POLL_INTERVAL);
            for server in live(&self.sim) {
                let node = self.node(server);
                for finding in Port::BOTH
                    .iter()
                    .flat_map(|&it| Diagnostics(node.view(self.sim.now)).findings(it))
                {
                    let judgement = self
                        .truth
                        .finding(finding, server, node.settings().identity);
                    self.check(judgement == Judgement::Names, server, "a finding is wrong");
                }
            }
        }
    }

    /// Judges a server's `status`, and returns whether that names the mistake.
    fn check_status(&self, server: Server) -> bool {
        let me = self.node(server).settings().identity;
        let problems = self.problems(server);
        let judgements =
            Vec::from_iter(problems.iter().map(|it| self.truth.problem(it, server, me)));
        // A server's own NIC without a carrier is reported by the daemon, not by the node.
        let is_unplugged = nics(server)
            .map(Mistake::Unplugged)
            .contains(&self.truth.mistake);
        let must_name = self.truth.is_witness(server) && !is_unplugged;
        self.check_lines(&judgements, must_name, server, "status")
    }

    /// Judges a server's `faults`, and returns whether that names the mistake.
    fn check_faults(&self, server: Server) -> bool {
        let me = self.node(server).settings().identity;
        let causes = self.causes(server);
        let judgements = Vec::from_iter(causes.iter().map(|&it| self.truth.cause(it, server, me)));
        self.check_lines(&judgements, !self.truth.is_harmless(), server, "faults")
    }

    /// Judges the lines of one command, and returns whether they name the mistake.
    fn check_lines(
        &self,
        judgements: &[Judgement],
        must_name: bool,
        server: Server,
        command: &str,
    ) -> bool {
        let check = |holds, what| self.check(holds, server, &format!("{command} {what}"));
        let namings = judgements
            .iter()
            .filter(|it| **it == Judgement::Names)
            .count();
        check(
            !judgements.contains(&Judgement::Wrong),
            "says something wrong",
        );
        check(judgements.len() <= MAX_LINES, "is too long");
        // The evidence may lie in another piece of a ring that the mistake has cut.
        let is_excused = self.is_in_a_cut_ring(server) && !judgements.is_empty();
        check(
            namings > 0 || is_excused || !must_name,
            "does not name the mistake",
        );
        check(
            namings <= 1 || self.truth.plain_finding().is_none(),
            "repeats itself",
        );
        check(
            judgements.is_empty() || !self.truth.is_harmless(),
            "is not quiet",
        );
        namings > 0
    }

    fn is_in_a_cut_ring(&self, server: Server) -> bool {
        let node = self.node(server);
        let analysis = analyse(node.faults(), node.settings().identity);
        self.truth.is_ring() && analysis.unreachable_count > 0
    }

    /// Every two servers that the untouched cables join must reach each other.
    fn check_delivery(&mut self) {
        let fabric = self.truth.fabric;
        let lost = self.truth.lost_nics();
        let working = |server| nics(server).into_iter().filter(|nic| !lost.contains(nic));
        // Labels each switch with its connected component, by merging the two of each server.
        let mut pieces = Vec::from_iter(fabric.switches());
        for server in fabric.servers() {
            let piece = |nic| pieces[planned_switch(fabric, nic).0 as usize];
            if let [one, other] = Vec::from_iter(working(server).map(piece))[..] {
                pieces
                    .iter_mut()
                    .filter(|it| **it == one)
                    .for_each(|it| *it = other);
            }
        }
        let piece =
            |server| Some(pieces[planned_switch(fabric, working(server).next()?).0 as usize]);
        for from in fabric.servers().filter(|&it| piece(it).is_some()) {
            for to in fabric.servers().filter(|&it| piece(it) == piece(from)) {
                let flow = self.sim.rng.u32(..);
                let path = self
                    .sim
                    .deliver(from, self.truth.mistake.identity(to), flow);
                let arrived = path.is_ok_and(|path| path.last() == Some(&to));
                self.check(arrived, from, "a frame was lost");
            }
        }
    }

    /// Undoes the mistake, and asserts that every server soon has nothing to report.
    fn check_recovery(&mut self) {
        self.truth.mistake.undo(&mut self.sim);
        let limit = self.sim.now + RECOVERY_TIME;
        let reports_trouble = |trial: &Self, server| {
            !trial.problems(server).is_empty() || trial.node(server).faults().digest() != 0
        };
        self.watch(POLL_INTERVAL);
        while let Some(server) = self
            .sim
            .fabric
            .servers()
            .find(|&it| reports_trouble(self, it))
        {
            self.check(self.sim.now < limit, server, "the repair goes unnoticed");
            self.watch(POLL_INTERVAL);
        }
    }

    fn node(&self, server: Server) -> &Node {
        self.sim.node(server).unwrap()
    }

    fn problems(&self, server: Server) -> Vec<Problem> {
        Port::BOTH
            .map(|port| Diagnostics(self.node(server).view(self.sim.now)).typed_problems(port))
            .concat()
    }

    fn causes(&self, server: Server) -> BTreeSet<Cause> {
        let node = self.node(server);
        analyse(node.faults(), node.settings().identity).causes
    }

    #[track_caller]
    fn check(&self, holds: bool, server: Server, what: &str) {
        assert!(
            holds,
            "{}, {:?} {:?}: at {:?} on {server:?}, {what}\nstatus:\n{}\nfaults:\n{}",
            self.truth.fabric,
            self.truth.mistake,
            self.when,
            self.sim.now,
            problems(&self.sim, server.0),
            causes(&self.sim, server.0).join("\n"),
        );
    }
}

/// Tries every mistake that involves one of these servers.
fn try_all(n: u32, k: u32, when: When, servers: impl IntoIterator<Item = u32>) {
    let fabric = Fabric::new(n, k).unwrap();
    let mistakes = servers
        .into_iter()
        .flat_map(|it| involving(fabric, Server(it)));
    let mistakes = BTreeSet::from_iter(mistakes);
    println!("{fabric}, {when:?}: {} mistakes", mistakes.len());
    for (seed, mistake) in (0..).zip(mistakes) {
        Trial::run(fabric, mistake, when, seed);
    }
}

#[test]
fn every_mistake_in_a_ring_is_named_truly() {
    for k in 2..=5 {
        try_all(2, k, When::BeforeStart, 0..k);
        try_all(2, k, When::WhileRunning, 0..k);
    }
}

#[test]
fn every_mistake_in_two_columns_is_named_truly() {
    try_all(4, 2, When::BeforeStart, 0..8);
    try_all(4, 2, When::WhileRunning, 0..8);
}

// A DPillar looks the same from every server, so one server's mistakes stand for all.

#[test]
fn every_mistake_in_three_columns_is_named_truly() {
    try_all(4, 3, When::BeforeStart, [0]);
    try_all(4, 3, When::WhileRunning, [13]);
}

#[test]
fn every_mistake_on_larger_switches_is_named_truly() {
    try_all(6, 2, When::BeforeStart, [0]);
    try_all(6, 2, When::WhileRunning, [13]);
}

#[test]
#[ignore = "a long sweep"]
fn every_mistake_in_larger_fabrics_is_named_truly() {
    for when in [When::BeforeStart, When::WhileRunning] {
        try_all(2, 8, when, 0..8);
        try_all(4, 3, when, 0..24);
        try_all(6, 2, when, 0..18);
        try_all(8, 2, when, [0, 21]);
        try_all(4, 4, when, [37]);
        try_all(6, 3, when, [40]);
    }
}
