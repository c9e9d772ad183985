//! Reads the programs' counters, which have the same layout as the workers'.

use std::sync::Arc;

use dpillar_forwarding::counters::{Counters, KernelCounters};
use dpillar_topology::Port;

use super::maps::Maps;

/// A reference to one CPU's counters that keeps their mapping alive.
struct CpuCountersRef {
    maps: Arc<Maps>,
    cpu: usize,
}

impl Maps {
    /// The counters of each CPU.
    pub fn counter_set(self: &Arc<Self>) -> Vec<KernelCounters> {
        let of_cpu = |cpu| {
            Arc::new(CpuCountersRef {
                maps: self.clone(),
                cpu,
            }) as KernelCounters
        };
        (0..self.counters.len()).map(of_cpu).collect()
    }

    /// The number of frames that the XDP program has sent out of a port.
    pub fn sent_by_xdp(&self, port: Port) -> u64 {
        let cpus = self.counters.iter();
        cpus.map(|cpu| cpu.xdp_sent[port].get()).sum()
    }
}

impl AsRef<Counters> for CpuCountersRef {
    fn as_ref(&self) -> &Counters {
        &self.maps.counters[self.cpu].counters
    }
}
