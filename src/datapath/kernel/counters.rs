//! The programs' counters, read as the workers' are.

use std::sync::Arc;

use super::Maps;
use crate::forwarding::counters::{Counters, KernelCounters};
use crate::topology::Port;

struct OfCpu(Arc<Maps>, usize);

impl Maps {
    /// One for each CPU.
    pub fn counter_set(self: &Arc<Self>) -> Vec<KernelCounters> {
        let of_cpu = |cpu| Arc::new(OfCpu(self.clone(), cpu)) as KernelCounters;
        (0..self.counters.len()).map(of_cpu).collect()
    }

    /// Frames that the XDP program has sent out of a port.
    pub fn sent_by_xdp(&self, port: Port) -> u64 {
        let cpus = self.counters.iter();
        cpus.map(|cpu| cpu.xdp_sent[port.index()].get()).sum()
    }
}

impl AsRef<Counters> for OfCpu {
    fn as_ref(&self) -> &Counters {
        &self.0.counters[self.1].counters
    }
}
