//! Counts the packets that the kernel drops between the host device and the eBPF programs. A
//! program does not learn of that, so they are read from the statistics of the devices.

use std::io;

use dpillar_datapath::kernel::Wiring;
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::PacketRole;

use crate::daemon::devices::context::DevicesContext;

/// Turns the kernel's running totals into the daemon's drop counters.
#[derive(Default)]
pub struct KernelDrops {
    /// The interface index and the last total of the inner end, the outer end and the host device.
    last: [Option<(u32, u64)>; 3],
}

impl KernelDrops {
    /// Counts the drops since the last call, on the devices that both calls were given.
    pub fn count(&mut self, context: &DevicesContext, wiring: Wiring) -> io::Result<()> {
        let read = |index| context.netlink.device_at(index);
        let present = [
            read(wiring.inner)?.map(|end| (end.index, end.stats.tx_dropped)),
            read(wiring.outer)?.map(|end| (end.index, end.stats.tx_dropped)),
            read(wiring.host)?.map(|host| (host.index, host.stats.rx_dropped)),
        ];
        let last = std::mem::replace(&mut self.last, present);
        let [unsent, unmerged, refused] = [0, 1, 2].map(|at| match (last[at], present[at]) {
            (Some((earlier, then)), Some((index, now))) if earlier == index => {
                now.saturating_sub(then) as usize
            }
            _ => 0,
        });
        let counters = &context.counters;
        counters.role(PacketRole::Originated).add(unsent, 0);
        counters.dropped(DropReason::HostOverflow, unsent);
        counters.dropped(DropReason::HostRefused, unmerged + refused);
        Ok(())
    }
}
