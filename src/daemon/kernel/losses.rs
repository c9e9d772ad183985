//! Counts what the kernel drops after a program has let go of it.
//!
//! A worker learns from its socket that a frame was refused. A program does not, so these losses
//! are read from the counters of the devices and of their qdiscs.

use std::collections::HashMap;

use anyhow::Result;

use crate::daemon::Daemon;
use crate::datapath::kernel::Wiring;
use crate::metrics::Path;
use crate::node::DropReason;
use crate::topology::Port;

/// The last reading of each counter, by interface index.
#[derive(Default)]
pub struct Losses(HashMap<(u32, Counter), u64>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Counter {
    Transmit,
    Receive,
    Qdisc,
}

impl Losses {
    /// Adds what is new since the last call with the same devices. Returns the frames in each NIC's
    /// qdisc.
    pub async fn count(&mut self, daemon: &Daemon, wiring: Wiring) -> Result<[usize; 2]> {
        let (netlink, tally) = (&daemon.netlink, &daemon.tally);
        let mut present = HashMap::new();
        let wired = [wiring.host, wiring.inner, wiring.outer];
        for index in wired.into_iter().chain(wiring.nics).filter(|&it| it != 0) {
            if let Some(device) = netlink.device_at(index).await? {
                present.insert((index, Counter::Transmit), device.stats.tx_dropped);
                present.insert((index, Counter::Receive), device.stats.rx_dropped);
            }
        }
        let qdiscs = netlink.root_qdiscs(&wiring.nics).await?;
        for (&index, qdisc) in &qdiscs {
            present.insert((index, Counter::Qdisc), qdisc.drops.into());
        }

        let before = std::mem::replace(&mut self.0, present);
        let new = |index, counter| {
            let [then, now] = [&before, &self.0].map(|it| it.get(&(index, counter)).copied());
            // A counter that has fallen has begun again, as when a qdisc is replaced.
            let rise = |(then, now): (u64, u64)| now.checked_sub(then).unwrap_or(now);
            then.zip(now).map_or(0, rise) as usize
        };
        let unsent = new(wiring.inner, Counter::Transmit);
        tally.path(Path::Originated).add(unsent, 0);
        tally.dropped(DropReason::HostOverflow, unsent);
        let undelivered = new(wiring.outer, Counter::Transmit) + new(wiring.host, Counter::Receive);
        tally.dropped(DropReason::HostRefused, undelivered);
        for (port, nic) in Port::BOTH.into_iter().zip(wiring.nics) {
            let overflow = new(nic, Counter::Qdisc);
            daemon.metrics.events.qdisc_drops[port.index()].inc_by(overflow as u64);
            tally.dropped(DropReason::QueueFull, overflow);
            tally.dropped(DropReason::SendFailed, new(nic, Counter::Transmit));
        }
        let depth = |nic| qdiscs.get(&nic).map_or(0, |qdisc| qdisc.qlen as usize);
        Ok(wiring.nics.map(depth))
    }
}
