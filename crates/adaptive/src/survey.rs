//! Finds out which of a flow's possible lanes have a queue, by a few probes on each.
//!
//! Only the delay towards the destination matters. The two clocks differ by an unknown amount, which
//! is the same on every lane, and which the quickest answer bounds, as in NTP.

use std::sync::Arc;

use dpillar_routing::lanes::{Lane, Lanes, Path};

use crate::MILLISECOND;

/// The probes on each lane, and the time between them.
const ROUNDS: usize = 5;
const SPACING: u64 = 4 * MILLISECOND;
/// How long the last answers are waited for. They may queue on their own way.
const PATIENCE: u64 = 100 * MILLISECOND;
/// No round trip through an idle fabric takes longer. Without this bound, the least congested of
/// several congested lanes would pass for idle.
const LONGEST_IDLE_TRIP: i64 = MILLISECOND as i64;

/// The paths that one flow can take.
#[derive(Clone)]
pub struct Choices {
    pub lanes: Arc<Lanes>,
    /// The path of [`Lane::HASHED`].
    pub hashed: Path,
}

/// What a flow could do better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Take this shortest path as the first lane.
    Move(Lane),
    /// Open this as the second lane.
    Spread(Lane),
}

/// How a flow stands when its survey ends.
pub struct Standing {
    pub first: Lane,
    pub second: Option<Lane>,
    /// Whether the first lane carries much less than the flow has seen one lane carry.
    pub is_held_back: bool,
    /// Whether a move may be advised at all.
    pub may_move: bool,
    /// The delay from which a lane counts as having a queue.
    pub tolerance: i64,
}

/// One survey of one flow's lanes.
pub struct Survey {
    began: u64,
    rounds: usize,
    /// For each lane, its probes' times of arrival less their times of sending.
    delays: Vec<(Lane, Vec<i64>)>,
    /// The least of the same for the answers.
    quickest_return: i64,
}

impl Choices {
    pub fn path(&self, lane: Lane) -> Option<&Path> {
        match lane {
            Lane::HASHED => Some(&self.hashed),
            _ => self.lanes.path(lane),
        }
    }

    /// The other shortest paths, and then the mates, of a flow on `first`.
    fn alternatives(&self, first: Lane) -> [Vec<(Lane, &Path)>; 2] {
        let first = self.path(first).unwrap_or(&self.hashed);
        let others = self.lanes.shortest().filter(|(_, path)| *path != first);
        [others.collect(), self.lanes.beside(first)]
    }
}

impl Survey {
    /// `None` if the flow has no other path.
    pub fn begin(choices: &Choices, first: Lane, now: u64) -> Option<Self> {
        let others = choices.alternatives(first).concat();
        let lanes = others.iter().map(|&(lane, _)| lane).chain([first]);
        (!others.is_empty()).then(|| Self {
            began: now,
            rounds: 0,
            delays: lanes.map(|lane| (lane, Vec::new())).collect(),
            quickest_return: i64::MAX,
        })
    }

    /// When the next probes are due, or else the verdict.
    pub fn deadline(&self) -> u64 {
        let next_round = self.began + self.rounds as u64 * SPACING;
        let is_answered = self.delays.iter().all(|(_, it)| it.len() == self.rounds);
        match self.rounds < ROUNDS || is_answered {
            true => next_round,
            false => next_round + PATIENCE,
        }
    }

    /// The lanes to probe now that the deadline has come, or `None` if the survey is over.
    pub fn next_round(&mut self, now: u64) -> Option<impl Iterator<Item = Lane>> {
        // A round that is late puts the later ones off too.
        self.began = self.began.max(now - self.rounds as u64 * SPACING);
        self.rounds += 1;
        (self.rounds <= ROUNDS).then(|| self.delays.iter().map(|&(lane, _)| lane))
    }

    pub fn on_answer(&mut self, lane: Lane, sent: u64, arrived: u64, now: u64) {
        let delays = self.delays.iter_mut().find(|(it, _)| *it == lane);
        if let Some((_, delays)) = delays.filter(|(_, it)| it.len() < self.rounds) {
            delays.push(arrived.wrapping_sub(sent) as i64);
            self.quickest_return = self.quickest_return.min(now.wrapping_sub(arrived) as i64);
        }
    }

    /// What the flow should change, if anything.
    pub fn verdict(&self, choices: &Choices, flow: Standing) -> Option<Change> {
        let least = *self.delays.iter().flat_map(|(_, it)| it).min()?;
        let base = least.min(LONGEST_IDLE_TRIP.saturating_sub(self.quickest_return));
        let prompt_probes = |lane, limit| {
            let delays = self.delays.iter().filter(|(it, _)| *it == lane);
            let is_prompt = |delay: &&i64| delay.saturating_sub(base) <= limit;
            delays.flat_map(|(_, it)| it).filter(is_prompt).count()
        };
        // One late probe may be the work of a scheduler.
        let is_idle = |lane| prompt_probes(lane, flow.tolerance) + 1 >= ROUNDS;
        if prompt_probes(flow.first, flow.tolerance) > 1 {
            return None;
        }
        let first = choices.path(flow.first)?;
        let second = flow.second.and_then(|lane| choices.path(lane));
        let [others, mates] = choices.alternatives(flow.first);
        // A flow that fills its own path has a queue wherever it goes, and would move for ever. An
        // idle path from the same NIC shows that the flow does not even fill that.
        let is_congested = prompt_probes(flow.first, 2 * flow.tolerance) <= 1;
        let is_better = |&&(lane, path): &&(Lane, &Path)| {
            let is_free = is_idle(lane) || Some(path) == second;
            is_congested && is_free && (flow.is_held_back || path[0].port() == first[0].port())
        };
        let with_a_mate = || {
            let [(lane, _), _] = choices.lanes.pair_for(first)?;
            (mates.is_empty() && prompt_probes(lane, i64::MAX) == ROUNDS).then_some(lane)
        };
        let better = others.iter().find(is_better).map(|&(lane, _)| lane);
        let idle_mate = mates.iter().map(|&(lane, _)| lane).find(|&it| is_idle(it));
        let moved = better.or_else(with_a_mate).filter(|_| flow.may_move);
        let spread = idle_mate.filter(|_| second.is_none());
        moved.map(Change::Move).or(spread.map(Change::Spread))
    }
}
