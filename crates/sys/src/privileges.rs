//! Checks and drops capabilities. The kernel keeps them for each thread, so each thread drops its
//! own.

use anyhow::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};

/// Whether the calling thread has this capability in effect.
pub fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Drops every other capability for good, in the calling thread and in the threads that it starts
/// later.
pub fn keep_only(wanted: &[Capability]) -> Result<()> {
    let drop_others = || -> Result<()> {
        let kept: CapsHashSet = wanted
            .iter()
            .copied()
            .filter(|&capability| has(capability))
            .collect();
        nix::sys::prctl::set_no_new_privs()?;
        // This also empties the ambient set.
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &kept)?;
        Ok(caps::set(None, CapSet::Permitted, &kept)?)
    };
    drop_others().context("cannot give up capabilities")
}
