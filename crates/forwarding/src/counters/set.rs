//! The counters of all threads and of the kernel programs, summed on demand.

use std::sync::Arc;

use dpillar_topology::{PerPort, Port};

use super::thread::{Counter, Counters, PacketRole};
use crate::DropReason;

/// What the kernel programs have counted on one CPU, in memory that is the kernel's.
pub type KernelCounters = Arc<dyn AsRef<Counters> + Send + Sync>;

/// Shared references to all of the daemon's packet counters.
#[derive(Clone, Default)]
pub struct CounterSet {
    pub threads: Vec<Arc<Counters>>,
    pub kernel: Vec<KernelCounters>,
    pub nics: Arc<PerPort<NicDropCounters>>,
}

/// The frames that the kernel has dropped on one port. The devices thread alone writes these, from
/// the kernel's statistics.
#[derive(Default)]
pub struct NicDropCounters {
    /// Frames that arrived while the NIC's receive ring was full.
    pub ring: Counter,
    /// Frames that arrived while one of the daemon's sockets was full.
    pub sockets: Counter,
    /// All that the NIC's qdisc dropped or refused.
    pub qdisc: Counter,
    /// Frames that the qdisc or the NIC dropped, beyond the refusals that the daemon's threads saw.
    pub unseen: Counter,
}

impl CounterSet {
    pub fn of_nic(&self, port: Port) -> &NicDropCounters {
        &self.nics[port]
    }

    /// The total of one counter over all threads and CPUs.
    pub fn sum(&self, pick: impl Fn(&Counters) -> &Counter) -> u64 {
        self.all().map(|counters| pick(counters).get()).sum()
    }

    /// The counters of each thread, and then those of each CPU in the kernel.
    pub fn all(&self) -> impl Iterator<Item = &Counters> {
        let threads = self.threads.iter().map(|counters| &**counters);
        threads.chain(self.kernel.iter().map(|cpu| (**cpu).as_ref()))
    }

    /// How many of the [`Self::packets`] the kernel programs handled without the daemon.
    pub fn packets_in_kernel(&self, role: PacketRole) -> u64 {
        self.sum_in_kernel(|counters| &counters.role(role).packets)
    }

    pub fn packets(&self, role: PacketRole) -> u64 {
        self.sum(|counters| &counters.role(role).packets)
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.sum(|counters| &counters.drops[reason as usize])
    }

    fn sum_in_kernel(&self, pick: impl Fn(&Counters) -> &Counter) -> u64 {
        let cpus = self.kernel.iter();
        cpus.map(|cpu| pick((**cpu).as_ref()).get()).sum()
    }
}
