//! Route flap damping, at the server that announces.
//!
//! It holds back no withdrawal. But a prefix that has been withdrawn too often lately is
//! announced again only once it has stayed for a while.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;

use super::origin::MAX_PER_SERVER;
use crate::protocol::Time;

/// Enough for an operator who tries a failover again and again.
const WITHDRAWALS_ALLOWED: u32 = 10;
/// One withdrawal is forgiven in this time.
const DECAY: Duration = Duration::from_secs(2);
/// The first hold-down. Each further withdrawal doubles it, up to `DOUBLINGS` times.
const HOLD_DOWN: Duration = Duration::from_secs(1);
const DOUBLINGS: u32 = 2;
/// While so many prefixes have a history, further ones get none.
const MAX_HISTORIES: usize = 2 * MAX_PER_SERVER;

#[derive(Default)]
pub struct Damping {
    /// When each prefix's withdrawals will all have been forgiven.
    forgiven_at: BTreeMap<IpNet, Time>,
}

impl Damping {
    pub fn note_withdrawal(&mut self, prefix: IpNet, now: Time) {
        if self.forgiven_at.len() < MAX_HISTORIES || self.forgiven_at.contains_key(&prefix) {
            let latest = now + DECAY * (WITHDRAWALS_ALLOWED + 1 + DOUBLINGS);
            let forgiven_at = self.forgiven_at.entry(prefix).or_default();
            *forgiven_at = (now.max(*forgiven_at) + DECAY).min(latest);
        }
    }

    /// How long a prefix that appears now must stay before it is announced.
    pub fn hold_down(&self, prefix: IpNet, now: Time) -> Option<Duration> {
        let debt = self.forgiven_at.get(&prefix)?.saturating_sub(now);
        let withdrawals = debt.as_nanos().div_ceil(DECAY.as_nanos()) as u32;
        let excess = withdrawals.checked_sub(WITHDRAWALS_ALLOWED + 1)?;
        Some(HOLD_DOWN * (1 << excess))
    }

    pub fn forget_forgiven(&mut self, now: Time) {
        self.forgiven_at.retain(|_, at| now < *at);
    }
}
