//! The sections `hello` and `loss`: when a cable counts as down, and when as lossy.
//!
//! Their defaults are the protocol's own, with which it also runs in simulations.

use std::time::Duration;

use dpillar_protocol::{LossSettings, Timers};

use super::key::{Key, LIVE, key};
use super::kind::{boolean, number, percentage, time};
use crate::config::Config;
use crate::values::Parsed;

/// The bounds of `loss.threshold`, in percent. Below them one check of a cable takes minutes, and
/// above them the link flaps anyway.
const MIN_THRESHOLD: f64 = 0.1;
const MAX_THRESHOLD: f64 = 20.0;

pub fn keys() -> Vec<Key> {
    vec![
        key!(
            hello.interval = Timers::default().interval,
            time(Duration::from_millis(5)..=Duration::from_secs(10), "100ms")
        )
        .reload(LIVE)
        .doc(
            "The time between hellos, which detect failures as BFD does: {bounds}. Servers may use \
             different values.",
        ),
        key!(hello.misses = Timers::default().misses, number(2..=100))
            .reload(LIVE)
            .doc(
                "How many hellos may be missed, like BFD's detect multiplier: {bounds}. Neighbours \
                 declare this server down after interval × misses of silence, its **hold time**, \
                 or at worst half an interval later.",
            ),
        key!(
            loss.threshold = LossSettings::default().threshold,
            percentage(MIN_THRESHOLD..=MAX_THRESHOLD).or_off("off")
        )
        .reload(LIVE)
        .doc(
            "A cable of this server counts as [lossy](failures.md#lossy-cables) if it loses this \
             share of frames in either direction: {bounds}. Halving the threshold doubles the time \
             that a check takes. With `off`, loss is still measured, but no cable is checked.",
        ),
        key!(
            loss.clear_below = None,
            percentage(0.0..=MAX_THRESHOLD).or_automatic()
        )
        .default_in_words("a fifth of the threshold")
        .check(cannot_flap)
        .reload(LIVE)
        .doc(
            "A lossy cable counts as clean while it loses no more than this share, which must be \
             below the threshold.",
        ),
        key!(
            loss.clear_after = LossSettings::default().clear_after,
            time(Duration::from_secs(1)..=Duration::from_hours(24), "30s")
        )
        .reload(LIVE)
        .doc(
            "The hold-down time: a lossy cable is used again once it has been clean for this long, \
             from {bounds}. Each relapse doubles the time, up to 32 times this value.",
        ),
        key!(loss.avoid = LossSettings::default().avoid, boolean())
            .reload(LIVE)
            .doc(
                "Whether traffic avoids a lossy cable. With `false` the cable is reported, but \
                 stays in use.",
            ),
    ]
}

fn cannot_flap(config: &Config) -> Parsed<()> {
    match config.loss.threshold {
        Some(threshold) if config.loss.clear_below() >= threshold => Err(format!(
            "it must be lower than loss.threshold, which is {}%, or a cable would flap",
            threshold.percent()
        )),
        _ => Ok(()),
    }
}
