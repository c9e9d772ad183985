//! The section `loss`: when a cable counts as lossy, and what is then done.

use std::ops::RangeInclusive;
use std::time::Duration;

use dpillar_wire::control::LossRate;

use super::ConfigReader;
use super::sections::LossSection;
use crate::values::{self, Parsed};
use crate::{Config, ParseError};

/// The values that `loss.threshold` may have, in percent. Below this range one check of a cable
/// takes minutes, and above it the link flaps anyway.
const THRESHOLDS: RangeInclusive<f64> = 0.1..=20.0;
/// The values that `loss.clear_after` may have.
const CLEAR_TIMES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_hours(24);

impl ConfigReader<'_> {
    pub(super) fn loss(&self, keys: LossSection, config: &mut Config) -> Result<(), ParseError> {
        let loss = &mut config.loss;
        let threshold = |text: &str| values::or_off(text, |text| percentage(text, THRESHOLDS));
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
        let clear_after = |text: &str| values::time(text, CLEAR_TIMES, "30s");
        self.set(
            "loss.clear_after",
            &keys.clear_after,
            clear_after,
            &mut loss.clear_after,
        )?;
        self.set("loss.avoid", &keys.avoid, values::boolean, &mut loss.avoid)?;
        match loss.threshold {
            Some(threshold) if loss.clear_below() >= threshold => Err(self.error(
                "loss.clear_below",
                format!(
                    "it must be lower than loss.threshold, which is {}%, or a cable would flap",
                    threshold.percent()
                ),
            )),
            _ => Ok(()),
        }
    }
}

/// Parses a percentage. The % sign is required, since 0.5 alone could mean half, or half a percent.
fn percentage(text: &str, range: RangeInclusive<f64>) -> Parsed<LossRate> {
    let number = text
        .strip_suffix('%')
        .and_then(|digits| digits.trim().parse().ok());
    match number.filter(|number| range.contains(number)) {
        Some(percent) => Ok((percent / 100.0).into()),
        None => Err(format!(
            "{text:?} is not a percentage from {}% to {}%, with its sign, like 0.5%",
            range.start(),
            range.end()
        )),
    }
}
