//! Capabilities. The kernel keeps them for each thread, so each thread gives up its own.

use anyhow::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};

pub fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Gives up every other capability for good, also for threads that this one starts later.
pub fn keep_only(wanted: &[Capability]) -> Result<()> {
    let give_up = || -> Result<()> {
        let kept: CapsHashSet = wanted.iter().copied().filter(|&it| has(it)).collect();
        nix::sys::prctl::set_no_new_privs()?;
        // This also empties the ambient set.
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &kept)?;
        Ok(caps::set(None, CapSet::Permitted, &kept)?)
    };
    give_up().context("cannot give up capabilities")
}
