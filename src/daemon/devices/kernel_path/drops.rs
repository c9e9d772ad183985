//! Counts the packets that the programs deliver and the kernel then drops, as it does when a CPU's
//! backlog is full. A program does not learn of that, so it is read from the TAP's statistics.

use std::io;

use dpillar_forwarding::DropReason;

use crate::daemon::devices::context::DevicesContext;

/// Turns the kernel's running total into the daemon's drop counter.
#[derive(Default)]
pub struct KernelDrops {
    /// The TAP's interface index, and its last total.
    last: Option<(u32, u64)>,
}

impl KernelDrops {
    /// Counts the drops since the last call, if both calls were given the same device.
    pub fn count(&mut self, context: &DevicesContext, tap: u32) -> io::Result<()> {
        let present = context
            .netlink
            .device_at(tap)?
            .map(|it| (tap, it.stats.rx_dropped));
        let last = std::mem::replace(&mut self.last, present);
        if let (Some((earlier, then)), Some((_, now))) = (last, present)
            && earlier == tap
        {
            let refused = now.saturating_sub(then) as usize;
            context.counters.dropped(DropReason::HostRefused, refused);
        }
        Ok(())
    }
}
