//! Counts the frames that the kernel drops after an eBPF program has redirected them.
//!
//! A worker learns from its socket that a frame was refused. A program does not, so these losses
//! are read from the statistics of the devices and of their qdiscs. Those statistics also include
//! each refusal that a thread of the daemon has met. That thread retries such a frame or counts it
//! itself, so it is subtracted here.

use std::collections::HashMap;

use anyhow::Result;

use crate::daemon::devices::DevicesContext;
use crate::datapath::kernel::Wiring;
use crate::forwarding::DropReason;
use crate::forwarding::counters::PacketRole;
use crate::topology::Port;

/// Turns the kernel's running totals into the daemon's drop counters.
#[derive(Default)]
pub struct KernelDrops {
    last: KernelReadings,
    /// For each port, the refusals that the daemon counted after the kernel's statistics were read.
    /// They are subtracted from the next reading.
    carried_refusals: [usize; 2],
}

/// One reading of the running totals, by interface index and statistic.
#[derive(Default)]
struct KernelReadings(HashMap<(u32, KernelStatistic), u64>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum KernelStatistic {
    /// The device's `tx_dropped`.
    Transmit,
    /// The device's `rx_dropped`.
    Receive,
    /// The drops of the device's root qdisc.
    Qdisc,
    /// The sends on this NIC that the daemon's own threads saw refused.
    Refusals,
}

impl KernelDrops {
    /// Counts the drops since the last call, on the devices that both calls were given. Returns the
    /// frames in each NIC's qdisc.
    pub fn count(&mut self, context: &DevicesContext, wiring: Wiring) -> Result<[usize; 2]> {
        let mut present = KernelReadings::default();
        present.read_devices(context, wiring)?;
        let qdiscs = context.netlink.root_qdiscs(&wiring.nics)?;
        for qdisc in &qdiscs {
            present
                .0
                .insert((qdisc.index, KernelStatistic::Qdisc), qdisc.drops.into());
        }
        present.read_refusals(context, wiring);

        self.count_host_drops(context, wiring, &present);
        for (port, nic) in Port::BOTH.into_iter().zip(wiring.nics) {
            self.count_nic_drops(context, port, nic, &present);
        }
        self.last = present;

        Ok(wiring.nics.map(|nic| {
            let qdisc = qdiscs.iter().find(|qdisc| qdisc.index == nic);
            qdisc.map_or(0, |qdisc| qdisc.queued as usize)
        }))
    }

    /// Counts the drops at the host device and the veth pair.
    fn count_host_drops(&self, context: &DevicesContext, wiring: Wiring, present: &KernelReadings) {
        let counters = &context.counters;
        let increase = |index, statistic| present.increase_since(&self.last, index, statistic);
        let unsent = increase(wiring.inner, KernelStatistic::Transmit);
        counters.role(PacketRole::Originated).add(unsent, 0);
        counters.dropped(DropReason::HostOverflow, unsent);
        let undelivered = increase(wiring.outer, KernelStatistic::Transmit)
            + increase(wiring.host, KernelStatistic::Receive);
        counters.dropped(DropReason::HostRefused, undelivered);
    }

    /// Counts the drops at a NIC and its qdisc, less those that the daemon's threads saw as
    /// refusals.
    fn count_nic_drops(
        &mut self,
        context: &DevicesContext,
        port: Port,
        nic: u32,
        present: &KernelReadings,
    ) {
        let increase = |statistic| present.increase_since(&self.last, nic, statistic);
        let qdisc_drops = increase(KernelStatistic::Qdisc);
        context.counter_set.qdisc_drops[port.index()].add(qdisc_drops as u64);
        let refusals = increase(KernelStatistic::Refusals);
        let mut to_subtract = self.carried_refusals[port.index()] + refusals;
        for (reason, drops) in [
            (DropReason::QueueFull, qdisc_drops),
            (DropReason::SendFailed, increase(KernelStatistic::Transmit)),
        ] {
            context
                .counters
                .dropped(reason, drops.saturating_sub(to_subtract));
            to_subtract = to_subtract.saturating_sub(drops);
        }
        self.carried_refusals[port.index()] = to_subtract.min(refusals);
    }
}

impl KernelReadings {
    fn read_devices(&mut self, context: &DevicesContext, wiring: Wiring) -> Result<()> {
        let devices = [wiring.host, wiring.inner, wiring.outer]
            .into_iter()
            .chain(wiring.nics);
        for index in devices.filter(|&index| index != 0) {
            if let Some(device) = context.netlink.device_at(index)? {
                let stats = device.stats;
                self.0
                    .insert((index, KernelStatistic::Transmit), stats.tx_dropped);
                self.0
                    .insert((index, KernelStatistic::Receive), stats.rx_dropped);
            }
        }
        Ok(())
    }

    fn read_refusals(&mut self, context: &DevicesContext, wiring: Wiring) {
        for (port, nic) in wiring.nics.into_iter().enumerate() {
            let refusals = context
                .counter_set
                .sum(|counters| &counters.ports[port].refusals);
            self.0.insert((nic, KernelStatistic::Refusals), refusals);
        }
    }

    /// How much a total has risen since an earlier reading, or 0 if either reading lacks it.
    fn increase_since(&self, earlier: &Self, index: u32, statistic: KernelStatistic) -> usize {
        let key = (index, statistic);
        match (earlier.0.get(&key), self.0.get(&key)) {
            // A total that has fallen has restarted from zero, as when a qdisc is replaced.
            (Some(&then), Some(&now)) => now.checked_sub(then).unwrap_or(now) as usize,
            _ => 0,
        }
    }
}
