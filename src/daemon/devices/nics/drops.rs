//! Counts the frames that this host drops in its NICs and their qdiscs, where no thread or program
//! of the daemon sees it. The node needs the counts promptly, so that it does not blame a cable.
//!
//! They are read from the kernel's statistics, which on the sending side also include each refusal
//! that a thread of the daemon has met. That thread retries such a frame or counts it itself, so it
//! is subtracted here.

use std::io;

use dpillar_config::KernelMode;
use dpillar_forwarding::DropReason;
use dpillar_sys::ethtool;
use dpillar_sys::netlink::{DeviceStats, Qdisc};
use dpillar_topology::{PerPort, Port};

use super::found::SelectedNic;
use crate::daemon::devices::context::DevicesContext;
use crate::daemon::traffic::DatapathTraffic;

/// The drivers that report a full receive ring only in `ethtool -S`, and their names for it.
const RING_OVERFLOWS: [(&str, &str); 2] =
    [("ixgbe", "rx_no_dma_resources"), ("vmxnet3", "pkts rx OOB")];
/// The same for a full XDP transmit ring. These drivers count once for a batch of up to 16 frames.
const XDP_RING_OVERFLOWS: [(&str, &str); 5] = [
    ("i40e", "tx_busy"),
    ("ice", "tx_busy"),
    ("ixgbe", "tx_busy"),
    ("mlx5_core", "tx_xdp_full"),
    ("virtio_net", "xdp_tx_drops"),
];
/// So many of a reading's `rx_dropped` are always taken for frames that nobody reads, such as a
/// switch's LLDP and STP. Data that waits in a socket blurs the count of those.
const STRAY_FRAMES: u64 = 4;
/// The reasons under which the drops of a qdisc and of a NIC are counted.
const SEND_REASONS: [DropReason; 2] = [DropReason::QueueFull, DropReason::SendFailed];

/// Turns the kernel's running totals into the daemon's counters.
#[derive(Default)]
pub struct NicDrops {
    /// The last reading of each port, and the interface index of the NIC that it is of.
    last: PerPort<Option<(u32, NicTotals)>>,
    ledgers: PerPort<SendLedger>,
    /// The frames in each NIC's qdisc at the last reading.
    pub qdisc_depths: PerPort<usize>,
    /// The ports' total of frames at the last two calls of [`Self::is_traffic_flowing`].
    recent_frames: [u64; 2],
}

/// The running totals of one NIC, or their increase between two readings.
#[derive(Clone, Copy, Default)]
struct NicTotals {
    /// The frames that the NIC has handed to the kernel, and the data frames among them.
    arrived: u64,
    arrived_data: u64,
    /// The frames for which the receive ring had no room, as far as the driver tells them apart.
    missed: u64,
    rx_dropped: u64,
    qdisc_dropped: u64,
    tx_dropped: u64,
    /// See `PortCounters`.
    refusals: u64,
    hidden_refusals: u64,
}

/// Tells a port's drops from the refusals that the daemon's threads have met. The kernel counts a
/// refusal a moment before the thread does, so the two can fall in different readings.
#[derive(Default)]
struct SendLedger {
    /// The last reading's drops that no refusal has explained yet, as in [`SEND_REASONS`].
    drops: [u64; 2],
    /// The last reading's refusals that have explained no drop yet.
    refusals: u64,
}

impl NicDrops {
    /// Whether data has passed either port since the last call but one. Otherwise nothing was there
    /// to be dropped, and an idle server is spared the requests to the kernel.
    pub fn is_traffic_flowing(&mut self, context: &DevicesContext) -> bool {
        let frames = Port::BOTH.map(|port| DatapathTraffic(&context.counter_set).frames(port));
        let [older, newer] = self.recent_frames;
        self.recent_frames = [newer, frames[0] + frames[1]];
        self.recent_frames[1] != older
    }

    /// Whether each of these NICs has had its first reading, from which its drops count.
    pub fn has_read(&self, nics: PerPort<Option<&SelectedNic>>) -> bool {
        let mut pairs = nics.into_iter().zip(self.last);
        pairs.all(|(nic, last)| nic.map(|nic| nic.device.index) == last.map(|(index, _)| index))
    }

    /// Counts the drops since the last call, on the NICs that both calls were given. Count the
    /// drops at the sockets first.
    pub fn count(
        &mut self,
        context: &DevicesContext,
        nics: PerPort<Option<&SelectedNic>>,
    ) -> io::Result<()> {
        let indices = nics.map(|nic| nic.map_or(0, |nic| nic.device.index));
        let qdiscs = context.netlink.root_qdiscs(&indices)?;
        for (port, nic) in Port::BOTH.into_iter().zip(nics) {
            let index = indices[port];
            let qdisc = qdiscs.iter().find(|qdisc| qdisc.index == index);
            self.qdisc_depths[port] = qdisc.map_or(0, |qdisc| qdisc.queued as usize);
            let is_kernels = context.config.datapath.kernel != KernelMode::Off;
            context
                .datapath
                .set_qdisc_backlog(port, is_kernels && self.qdisc_depths[port] > 1);
            let Some(nic) = nic else {
                self.last[port] = None;
                continue;
            };
            if let Ok(now) = NicTotals::read(context, port, nic, qdisc)
                && let Some((earlier_index, earlier)) = self.last[port].replace((index, now))
                && earlier_index == index
            {
                self.add(context, port, now.since(earlier));
            }
        }
        Ok(())
    }

    fn add(&mut self, context: &DevicesContext, port: Port, new: NicTotals) {
        let (counters, drops) = (&context.counters, context.counter_set.of_nic(port));
        drops.ring.add(new.overflow());
        counters.dropped(DropReason::NicOverflow, new.overflow() as usize);

        let unsent = [new.qdisc_dropped, new.tx_dropped];
        drops.qdisc.add(new.qdisc_dropped);
        drops
            .unseen
            .add((unsent[0] + unsent[1]).saturating_sub(new.refusals));
        let lost = self.ledgers[port].settle(unsent, new.refusals + new.hidden_refusals);
        for (reason, frames) in SEND_REASONS.into_iter().zip(lost) {
            counters.dropped(reason, frames as usize);
        }
    }
}

impl NicTotals {
    fn read(
        context: &DevicesContext,
        port: Port,
        nic: &SelectedNic,
        qdisc: Option<&Qdisc>,
    ) -> io::Result<Self> {
        let stats_of = |index| -> io::Result<DeviceStats> {
            let device = context.netlink.device_at(index)?;
            Ok(device.ok_or(io::ErrorKind::NotFound)?.stats)
        };
        // The rings belong to the device at the bottom of a stack.
        let hardware = &nic.carrier_source;
        let driver = ethtool::driver(hardware.name()).unwrap_or_default();
        let driver_total = |known: &[(&str, &str)]| match known
            .iter()
            .find(|(name, _)| *name == driver)
        {
            Some((_, name)) => ethtool::statistics(hardware.name()).map(|all| total(&all, name)),
            None => Ok(0),
        };
        let ring_overflows = driver_total(&RING_OVERFLOWS)?;
        let xdp_ring_overflows = if context.config.datapath.kernel == KernelMode::Xdp {
            driver_total(&XDP_RING_OVERFLOWS)?
        } else {
            0
        };
        let stats = stats_of(nic.device.index)?;
        let missed = if hardware.index == nic.device.index {
            stats.rx_missed
        } else {
            stats_of(hardware.index)?.rx_missed
        };
        let set = &context.counter_set;
        Ok(Self {
            arrived: stats.rx_packets,
            arrived_data: set.sum(|counters| &counters.ports[port].received.packets)
                + set.of_nic(port).sockets.get(),
            missed: missed + ring_overflows,
            rx_dropped: stats.rx_dropped,
            qdisc_dropped: qdisc.map_or(0, |qdisc| qdisc.drops.into()),
            tx_dropped: stats.tx_dropped + xdp_ring_overflows,
            refusals: set.sum(|counters| &counters.ports[port].refusals),
            hidden_refusals: set.sum(|counters| &counters.ports[port].hidden_refusals),
        })
    }

    /// The increase since an earlier reading. A driver may lower its totals when it resets.
    fn since(self, earlier: Self) -> Self {
        let increase = |total: fn(Self) -> u64| total(self).saturating_sub(total(earlier));
        // A qdisc's total falls when it is replaced, and then starts from zero.
        let qdisc_dropped = self.qdisc_dropped.checked_sub(earlier.qdisc_dropped);
        Self {
            arrived: increase(|totals| totals.arrived),
            arrived_data: increase(|totals| totals.arrived_data),
            missed: increase(|totals| totals.missed),
            rx_dropped: increase(|totals| totals.rx_dropped),
            qdisc_dropped: qdisc_dropped.unwrap_or(self.qdisc_dropped),
            tx_dropped: increase(|totals| totals.tx_dropped),
            refusals: increase(|totals| totals.refusals),
            hidden_refusals: increase(|totals| totals.hidden_refusals),
        }
    }

    /// The frames that the host had no room to receive. Some drivers count those in `rx_dropped`,
    /// as the kernel does when its backlog is full. But so it does for a frame of a protocol that
    /// nobody reads, which any frame that arrived and was not data may have been.
    fn overflow(&self) -> u64 {
        let strays = self.arrived.saturating_sub(self.arrived_data);
        self.missed + self.rx_dropped.saturating_sub(strays.max(STRAY_FRAMES))
    }
}

impl SendLedger {
    /// Takes a reading's new drops and refusals. Returns the drops of the reading before it that no
    /// refusal has explained.
    fn settle(&mut self, drops: [u64; 2], refusals: u64) -> [u64; 2] {
        let mut credit = self.refusals + refusals;
        let mut unexplained = |drops: u64| {
            let explained = drops.min(credit);
            credit -= explained;
            drops - explained
        };
        let lost = self.drops.map(&mut unexplained);
        self.drops = drops.map(&mut unexplained);
        self.refusals = credit.min(refusals);
        lost
    }
}

/// The sum of a driver's statistics of this name. It may have one for each queue, which has a
/// prefix or is indented, and then perhaps one for them all.
fn total(statistics: &[(String, u64)], name: &str) -> u64 {
    let is_for_all = |label: &str| label == name || label.strip_prefix("tx_") == Some(name);
    let all = statistics.iter().filter(|(label, _)| label.ends_with(name));
    match all.clone().find(|(label, _)| is_for_all(label)) {
        Some(&(_, value)) => value,
        None => all.map(|(_, value)| value).sum(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overflow_is_told_from_frames_that_nobody_reads() {
        let overflow = |arrived, arrived_data, missed, rx_dropped| {
            let totals = NicTotals {
                arrived,
                arrived_data,
                missed,
                rx_dropped,
                ..NicTotals::default()
            };
            totals.overflow()
        };
        assert_eq!(overflow(5000, 4990, 1, 0), 1);
        assert_eq!(overflow(5000, 4990, 0, 300), 290);
        assert_eq!(overflow(5000, 4700, 0, 300), 0, "another protocol");
        assert_eq!(overflow(5000, 5200, 0, 1), 0, "STP, as a socket empties");
    }

    #[test]
    fn a_refusal_is_no_drop_in_whichever_reading_it_falls() {
        let mut ledger = SendLedger::default();
        let readings = [
            ([1, 0], 0),
            ([0, 0], 1),
            ([0, 0], 2),
            ([1, 1], 0),
            ([9, 2], 3),
        ];
        for (drops, refusals) in readings {
            assert_eq!(ledger.settle(drops, refusals), [0, 0]);
        }
        assert_eq!(ledger.settle([0, 0], 0), [6, 2]);
        assert_eq!(ledger.settle([0, 0], 0), [0, 0]);
    }

    #[test]
    fn a_drivers_statistic_is_summed_over_its_queues_once() {
        let total_of = |statistics: &[(&str, u64)], name| {
            let owned = statistics
                .iter()
                .map(|&(label, value)| (label.into(), value));
            total(&owned.collect::<Vec<_>>(), name)
        };
        let ixgbe = [("rx_missed_errors", 1), ("rx_no_dma_resources", 7)];
        assert_eq!(total_of(&ixgbe, "rx_no_dma_resources"), 7);
        let vmxnet3 = [
            ("  pkts rx OOB", 2),
            ("  pkts rx err", 1),
            ("  pkts rx OOB", 3),
        ];
        assert_eq!(total_of(&vmxnet3, "pkts rx OOB"), 5);
        let virtio = [
            ("tx_xdp_tx_drops", 5),
            ("tx0_xdp_tx_drops", 2),
            ("tx1_xdp_tx_drops", 3),
        ];
        assert_eq!(total_of(&virtio, "xdp_tx_drops"), 5);
        assert_eq!(total_of(&virtio[1..], "xdp_tx_drops"), 5);
    }
}
