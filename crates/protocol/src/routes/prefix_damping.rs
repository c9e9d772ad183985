//! Route flap damping, in the manner of BGP's (RFC 2439), but applied by the server that announces,
//! and with a penalty that decays linearly.
//!
//! A withdrawal is never delayed. But a prefix that has been withdrawn too often lately is
//! announced again only once it has been present for a hold-down time.

use std::collections::BTreeMap;
use std::time::Duration;

use dpillar_forwarding::{MAX_PER_SERVER, Time};
use ipnet::IpNet;

/// The recent withdrawals that cause no hold-down: enough for an operator who tries a failover
/// again and again.
const WITHDRAWALS_ALLOWED: u32 = 10;
/// The penalty of one withdrawal decays in this time.
const DECAY: Duration = Duration::from_secs(2);
/// The first hold-down. Each further withdrawal doubles it, up to `DOUBLINGS` times.
const HOLD_DOWN: Duration = Duration::from_secs(1);
const DOUBLINGS: u32 = 2;
/// The most prefixes that have a penalty. Further ones are not damped.
const MAX_HISTORIES: usize = 2 * MAX_PER_SERVER;

/// The penalties of this server's prefixes that have been withdrawn lately.
#[derive(Default)]
pub struct FlapDamping {
    /// Each prefix's penalty, kept as the time at which it will have decayed to nothing.
    decayed_at: BTreeMap<IpNet, Time>,
}

impl FlapDamping {
    /// Adds one withdrawal to a prefix's penalty, up to the penalty of the longest hold-down.
    pub fn note_withdrawal(&mut self, prefix: IpNet, now: Time) {
        if self.decayed_at.len() < MAX_HISTORIES || self.decayed_at.contains_key(&prefix) {
            let latest = now + DECAY * (WITHDRAWALS_ALLOWED + 1 + DOUBLINGS);
            let decayed_at = self.decayed_at.entry(prefix).or_default();
            *decayed_at = (now.max(*decayed_at) + DECAY).min(latest);
        }
    }

    /// How long a prefix that appears now must stay before it is announced. `None` if it need not
    /// wait.
    pub fn hold_down(&self, prefix: IpNet, now: Time) -> Option<Duration> {
        let penalty = self.decayed_at.get(&prefix)?.saturating_sub(now);
        let withdrawals = penalty.as_nanos().div_ceil(DECAY.as_nanos()) as u32;
        let excess = withdrawals.checked_sub(WITHDRAWALS_ALLOWED + 1)?;
        Some(HOLD_DOWN * (1 << excess))
    }

    /// Forgets the penalties that have decayed to nothing.
    pub fn expire(&mut self, now: Time) {
        self.decayed_at.retain(|_, at| now < *at);
    }
}
