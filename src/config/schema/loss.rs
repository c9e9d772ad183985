//! The section `loss`: when a cable counts as lossy, and what is then done.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Loss, Reader};
use crate::config::values::{self, Parsed};
use crate::config::{Flaw, LossSettings};
use crate::wire::control::LossRate;

/// In percent. Below this range one check takes minutes, and above it the link flaps anyway.
const THRESHOLDS: RangeInclusive<f64> = 0.1..=20.0;

impl Reader<'_> {
    pub(super) fn loss(&self, keys: &Loss) -> Result<LossSettings, Flaw> {
        let mut loss = LossSettings::default();
        let threshold = |text: &str| values::optional(text, |text| percentage(text, THRESHOLDS));
        self.set(
            "loss.threshold",
            &keys.threshold,
            threshold,
            &mut loss.threshold,
        )?;
        let clear_below = |text: &str| percentage(text, 0.0..=*THRESHOLDS.end()).map(Some);
        self.set(
            "loss.clear_below",
            &keys.clear_below,
            clear_below,
            &mut loss.clear_below,
        )?;
        let times = Duration::from_secs(1)..=Duration::from_secs(24 * 3600);
        let clear_after = |text: &str| values::time(text, times.clone(), "30s");
        self.set(
            "loss.clear_after",
            &keys.clear_after,
            clear_after,
            &mut loss.clear_after,
        )?;
        self.set("loss.avoid", &keys.avoid, values::switch, &mut loss.avoid)?;
        match loss.threshold {
            Some(threshold) if loss.clear_below() >= threshold => Err(self.flaw(
                "loss.clear_below",
                format!(
                    "it must be lower than loss.threshold, which is {}%, or a cable would flap",
                    threshold.percent()
                ),
            )),
            _ => Ok(loss),
        }
    }
}

/// The sign is required, since 0.5 alone could mean half, or half a percent.
fn percentage(text: &str, range: RangeInclusive<f64>) -> Parsed<LossRate> {
    let number = text.strip_suffix('%').and_then(|it| it.trim().parse().ok());
    match number.filter(|number| range.contains(number)) {
        Some(percent) => Ok((percent / 100.0).into()),
        None => Err(format!(
            "{text:?} is not a percentage from {}% to {}%, with its sign, like 0.5%",
            range.start(),
            range.end()
        )),
    }
}
