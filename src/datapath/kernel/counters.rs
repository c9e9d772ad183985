//! The programs' counters, read as the workers' are.

use std::sync::Arc;

use super::Maps;
use crate::metrics::{KernelTally, Tally};
use crate::topology::Port;

struct OfCpu(Arc<Maps>, usize);

impl Maps {
    /// One for each CPU.
    pub fn tallies(self: &Arc<Self>) -> Vec<KernelTally> {
        let of_cpu = |cpu| Arc::new(OfCpu(self.clone(), cpu)) as KernelTally;
        (0..self.counters.len()).map(of_cpu).collect()
    }

    /// Frames that the XDP program has sent out of a port.
    pub fn sent_by_xdp(&self, port: Port) -> u64 {
        let cpus = self.counters.iter();
        cpus.map(|cpu| cpu.xdp_sent[port.index()].get()).sum()
    }
}

impl AsRef<Tally> for OfCpu {
    fn as_ref(&self) -> &Tally {
        &self.0.counters[self.1].tally
    }
}
