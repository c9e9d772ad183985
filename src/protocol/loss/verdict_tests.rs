//! How often a check is wrong, over thousands of seeded checks on a port that carries data.

use super::verdict::{ArrivalPattern, CheckVerdict, TrainResults};
use crate::wire::control::{LoadLevel, LossRate, TRAIN_LENGTH};

const THRESHOLD: LossRate = LossRate::per_million(10_000);
const CHECKS: u64 = 2000;

/// The share of checks that call the cable lossy. `train` gives the next train's pattern for one
/// of three partners.
fn share_named(
    load: LoadLevel,
    data_loss: f64,
    mut train: impl FnMut(&mut fastrand::Rng, usize) -> ArrivalPattern,
) -> f64 {
    let is_named = |&seed: &u64| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut results = TrainResults::new(3);
        (0..3).for_each(|partner| results.note_load(load, partner, load));
        results.data_loss = data_loss.into();
        let verdict = (0..3).cycle().find_map(|partner| {
            results.count(partner, train(&mut rng, partner));
            results.verdict(THRESHOLD, super::cable::LOSSES_REQUIRED)
        });
        verdict == Some(CheckVerdict::Lossy)
    };
    (0..CHECKS).filter(is_named).count() as f64 / CHECKS as f64
}

/// A train in which each frame is lost independently, with the probability `loss`.
fn independent(rng: &mut fastrand::Rng, loss: f64) -> ArrivalPattern {
    let arrived = (0..TRAIN_LENGTH).filter(|_| rng.f64() >= loss);
    ArrivalPattern(arrived.map(|position| 1 << position).sum())
}

#[test]
fn independent_loss_is_named_from_twice_the_threshold_and_not_at_half_of_it() {
    for (loss, shares) in [
        (0.001, 0.0..=0.0),
        (0.005, 0.0..=0.005),
        (0.02, 0.99..=1.0),
        (0.05, 0.99..=1.0),
        (0.15, 0.98..=1.0),
    ] {
        let share = share_named(LoadLevel::Busy, loss, |rng, _| independent(rng, loss));
        assert!(shares.contains(&share), "{loss}: {share}");
    }
}

#[test]
fn the_loss_of_two_partners_in_three_is_never_held_against_this_cable() {
    let train = |rng: &mut _, partner| independent(rng, [0.05, 0.0, 0.1][partner]);
    assert_eq!(share_named(LoadLevel::Busy, 0.0, train), 0.0);
}

/// The share of checks that call a good cable lossy, when its port is overloaded in episodes. In an
/// episode `overload` times as much arrives as the port can send. The episodes cost the test frames
/// `mean_loss`, and bring the share `data_in_bursts` of the data.
fn share_named_in_bursts(overload: f64, mean_loss: f64, data_in_bursts: f64) -> f64 {
    let drops = 1.0 - 1.0 / overload;
    let data_loss = data_in_bursts * drops + (1.0 - data_in_bursts) * mean_loss;
    share_named(LoadLevel::Busy, data_loss, |rng, _| {
        let is_in_episode = rng.f64() < mean_loss / drops;
        independent(rng, if is_in_episode { drops } else { 0.0 })
    })
}

#[test]
fn bursts_of_half_again_what_a_port_can_send_are_never_taken_for_a_bad_cable() {
    for overload in [4.0, 2.0, 1.5] {
        for mean_loss in [0.01, 0.02, 0.05] {
            let share = share_named_in_bursts(overload, mean_loss, 0.0);
            assert_eq!(share, 0.0, "{overload} times, losing {mean_loss}");
        }
    }
}

#[test]
fn milder_bursts_are_seldom_taken_for_one_if_most_data_comes_in_them() {
    for (overload, mean_loss) in [
        (1.25, 0.01),
        (1.25, 0.02),
        (1.25, 0.05),
        (1.1, 0.01),
        (1.1, 0.02),
    ] {
        let share = share_named_in_bursts(overload, mean_loss, 0.8);
        assert!(
            share <= 0.002,
            "{overload} times, losing {mean_loss}: {share}"
        );
    }
}

#[test]
fn a_queue_that_is_nearly_full_drops_the_ends_of_trains_and_is_never_named() {
    for load in [LoadLevel::Quiet, LoadLevel::Busy] {
        let room =
            |rng: &mut fastrand::Rng, _| ArrivalPattern((1 << rng.u8(1..40).min(TRAIN_LENGTH)) - 1);
        assert_eq!(share_named(load, 0.0, room), 0.0);
    }
}

#[test]
fn bursts_are_held_against_a_cable_only_where_no_data_could_cause_them() {
    let bursts = |rng: &mut fastrand::Rng, _| {
        let loss = f64::from(rng.f64() < 0.1);
        independent(rng, loss)
    };
    assert!(share_named(LoadLevel::Quiet, 0.0, bursts) > 0.9);
    assert_eq!(share_named(LoadLevel::Busy, 0.0, bursts), 0.0);
}
