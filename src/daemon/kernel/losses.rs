//! Counts what the kernel drops after a program has let go of it.
//!
//! A worker learns from its socket that a frame was refused. A program does not, so these losses
//! are read from the counters of the devices and of their qdiscs. Those also count each refusal
//! that a thread of the daemon has met. Such a frame is sent again or counted there, so it is
//! subtracted here.

use std::collections::HashMap;

use anyhow::Result;

use crate::daemon::devices::Context;
use crate::datapath::kernel::Wiring;
use crate::forwarding::DropReason;
use crate::forwarding::counters::Path;
use crate::topology::Port;

#[derive(Default)]
pub struct Losses {
    /// The last reading of each counter, by interface index.
    readings: HashMap<(u32, KernelStatistic), u64>,
    /// By port: refusals that came after the kernel's counters were read, and go with the next reading.
    early: [usize; 2],
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum KernelStatistic {
    Transmit,
    Receive,
    Qdisc,
    Refusals,
}

impl Losses {
    /// Adds what is new since the last call with the same devices. Returns the frames in each NIC's
    /// qdisc.
    pub fn count(&mut self, context: &Context, wiring: Wiring) -> Result<[usize; 2]> {
        let (netlink, counters) = (&context.netlink, &context.counters);
        let mut present = HashMap::new();
        let wired = [wiring.host, wiring.inner, wiring.outer];
        for index in wired.into_iter().chain(wiring.nics).filter(|&it| it != 0) {
            if let Some(device) = netlink.device_at(index)? {
                present.insert((index, KernelStatistic::Transmit), device.stats.tx_dropped);
                present.insert((index, KernelStatistic::Receive), device.stats.rx_dropped);
            }
        }
        let qdiscs = netlink.root_qdiscs(&wiring.nics)?;
        for qdisc in &qdiscs {
            present.insert((qdisc.index, KernelStatistic::Qdisc), qdisc.drops.into());
        }
        for (port, nic) in wiring.nics.into_iter().enumerate() {
            let refusals = context
                .counter_set
                .sum(|counters| &counters.ports[port].refusals);
            present.insert((nic, KernelStatistic::Refusals), refusals);
        }

        let before = std::mem::replace(&mut self.readings, present);
        let new = |index, counter| {
            let [then, now] =
                [&before, &self.readings].map(|it| it.get(&(index, counter)).copied());
            // A counter that has fallen has begun again, as when a qdisc is replaced.
            let rise = |(then, now): (u64, u64)| now.checked_sub(then).unwrap_or(now);
            then.zip(now).map_or(0, rise) as usize
        };
        let unsent = new(wiring.inner, KernelStatistic::Transmit);
        counters.path(Path::Originated).add(unsent, 0);
        counters.dropped(DropReason::HostOverflow, unsent);
        let undelivered = new(wiring.outer, KernelStatistic::Transmit)
            + new(wiring.host, KernelStatistic::Receive);
        counters.dropped(DropReason::HostRefused, undelivered);
        for (port, nic) in Port::BOTH.into_iter().zip(wiring.nics) {
            let overflow = new(nic, KernelStatistic::Qdisc);
            context.counter_set.qdisc_drops[port.index()].add(overflow as u64);
            let refusals = new(nic, KernelStatistic::Refusals);
            let mut known = self.early[port.index()] + refusals;
            for (reason, drops) in [
                (DropReason::QueueFull, overflow),
                (DropReason::SendFailed, new(nic, KernelStatistic::Transmit)),
            ] {
                counters.dropped(reason, drops.saturating_sub(known));
                known = known.saturating_sub(drops);
            }
            self.early[port.index()] = known.min(refusals);
        }
        let qdisc_of = |nic| qdiscs.iter().find(|qdisc| qdisc.index == nic);
        let depth = |nic| qdisc_of(nic).map_or(0, |qdisc| qdisc.queued as usize);
        Ok(wiring.nics.map(depth))
    }
}
