//! Decides whether the frames to one neighbour are folded.
//!
//! Port security, a spoof check, a bridge's IP filter or a driver's broken segmentation can each
//! stop folded frames while hellos pass. So a link folds only while a folded [proof](super::proof)
//! of each IP version passes. Each direction is decided by its sender.
//!
//! Data differs from a proof in its source address and its protocol, and can be lost where proofs
//! pass. The neighbour then asks for the long header, and gets it for a hold-down time that doubles
//! with each relapse.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_wire::control::RoutePolicy;

use super::port::FoldObstacle;
use super::proof::{FrameShape, Framing, LinkProof};
use crate::settings::Settings;

/// A link that loses folded data again within this time of folding again has relapsed.
const PROBATION: Duration = Duration::from_secs(1800);
/// Relapses double the hold-down time at most this often.
const MAX_DOUBLINGS: u32 = 5;

/// Whether the frames to a neighbour are folded, and if not, why.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FoldState {
    Folded,
    /// The link is not up, or its first proofs have yet to be answered.
    #[default]
    Unproved,
    /// This server has `datapath.fold` off.
    TurnedOff,
    /// This server's NIC cannot take folded frames.
    Obstacle(FoldObstacle),
    /// The neighbour's hello does not ask for folded frames.
    NotAsked,
    /// One end's fabric address is also that of another port on the switch.
    SharedAddress,
    /// Folded proofs are lost, and frames with the long header are not.
    NotCrossing,
    /// The link is held unfolded, since it lost folded data and no test frames.
    DataLost,
}

/// What is known of the folded frames that reach one neighbour.
#[derive(Default)]
pub struct LinkFolding {
    pub state: FoldState,
    /// A proof for each IP version, while the link is up and both ends could fold.
    pub proofs: Vec<LinkProof>,
    /// The end of the present hold-down, or of the last one.
    pub held_until: Option<Time>,
    /// The number of relapses in a row, up to [`MAX_DOUBLINGS`].
    relapses: u32,
}

impl FoldState {
    /// Whether this is neither what somebody has chosen, nor about to pass by itself.
    pub fn needs_operator(self) -> bool {
        matches!(
            self,
            Self::Obstacle(_) | Self::SharedAddress | Self::NotCrossing | Self::DataLost
        )
    }
}

impl LinkFolding {
    /// Derives the state again. `hindrance` is what keeps the link from even being proved, if
    /// anything does. Returns the state if it is new.
    pub fn update(
        &mut self,
        settings: &Settings,
        hindrance: Option<FoldState>,
        now: Time,
    ) -> Option<FoldState> {
        if hindrance.is_some() {
            self.proofs.clear();
        } else if self.proofs.is_empty() {
            for prefix in settings.addressing.prefixes() {
                let mut proof = LinkProof::new(Framing::folded_like(prefix.addr()));
                proof.begin(FrameShape::FullSize, now);
                self.proofs.push(proof);
            }
        }
        let state = hindrance.unwrap_or_else(|| self.proved_state(now));
        (std::mem::replace(&mut self.state, state) != state).then_some(state)
    }

    /// Begins a hold-down, because the neighbour misses folded data. It may still say so after the
    /// link has stopped folding, which is ignored. Call [`Self::update`] next.
    pub fn hold_down(&mut self, first_time: Duration, now: Time) {
        if self.state != FoldState::Folded {
            return;
        }
        self.relapses = match self.held_until {
            Some(then) if now < then + PROBATION => (self.relapses + 1).min(MAX_DOUBLINGS),
            _ => 0,
        };
        self.held_until = Some(now + first_time * (1 << self.relapses));
    }

    /// When the state changes unless something else changes it first.
    pub fn release(&self) -> Option<Time> {
        self.held_until
            .filter(|_| self.state == FoldState::DataLost)
    }

    /// The framings whose proofs have failed.
    pub fn failed(&self) -> impl Iterator<Item = Framing> {
        let failed = self.proofs.iter().filter(|proof| proof.fault.is_some());
        failed.map(|proof| proof.framing)
    }

    fn proved_state(&self, now: Time) -> FoldState {
        if self.failed().next().is_some() {
            FoldState::NotCrossing
        } else if self.held_until.is_some_and(|until| now < until) {
            FoldState::DataLost
        } else if self.proofs.iter().all(|proof| proof.has_passed) {
            FoldState::Folded
        } else {
            FoldState::Unproved
        }
    }
}

/// The digest of all the settings by which this server finds the holders of a routed address.
pub fn route_policy(settings: &Settings) -> RoutePolicy {
    let routes = settings.routes.iter();
    let routes = routes.map(|route| (route.prefix, route.via.as_slice()));
    RoutePolicy::of(routes, &settings.announce.accept)
}
