//! The programs' array maps, mapped into the daemon's memory (`BPF_F_MMAPABLE`), and the writing of
//! the parts that seldom change. Reading or writing them takes no system call.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::{Result, bail, ensure};
use aya::Ebpf;
use aya::maps::Map;
use dpillar_config::Config;
use dpillar_forwarding::counters::{
    Counters, DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS, KernelCounters,
};
use dpillar_routing::Router;
use dpillar_sys::mapping::Mapping;
use dpillar_topology::{PerPort, Port};
use zerocopy::FromBytes;

use super::layout::{self, CpuCounters, SharedMemory};

/// The daemon's mappings of `dp_shared` and `dp_counters`.
pub struct Maps {
    shared: Mapping<SharedMemory>,
    /// The programs' counters, indexed by CPU.
    counters: Mapping<CpuCounters>,
}

/// The devices that the programs send packets to, by interface index. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wiring {
    pub nics: PerPort<u32>,
    /// The TAP under the host device. Without one, the host's own packets go through the daemon.
    pub host: u32,
}

/// A reference to one CPU's counters that keeps their mapping alive.
struct CpuCountersRef {
    maps: Arc<Maps>,
    cpu: usize,
}

impl AsRef<Counters> for CpuCountersRef {
    fn as_ref(&self) -> &Counters {
        &self.maps.counters[self.cpu].counters
    }
}

impl Maps {
    /// Maps a loaded object's arrays, and fills in what never changes while the daemon runs.
    pub(super) fn new(object: &Ebpf, config: &Config, router: &Router) -> Result<Self> {
        let moves: Mapping<[AtomicU32; 2]> = map_array(object, "dp_moves")?;
        for (field, entry) in moves.as_flattened().iter().zip(router.table()) {
            field.store(entry, Relaxed);
        }
        let maps = Self {
            shared: map_array(object, "dp_shared")?,
            counters: map_array(object, "dp_counters")?,
        };
        maps.write_fabric(config);
        maps.write_prefixes(config);
        maps.write_histogram_bounds();
        Ok(maps)
    }

    /// Tells the programs which devices to use. With the default wiring, they pass everything on to
    /// the daemon.
    pub fn set_wiring(&self, wiring: Wiring) {
        let devices = &self.shared().devices;
        for (field, nic) in devices.nics.iter().zip(wiring.nics) {
            field.store(nic, Relaxed);
        }
        devices.host.store(wiring.host, Relaxed);
    }

    /// Sets whether the XDP program may forward on each port.
    pub fn allow_xdp(&self, ports: PerPort<bool>) {
        for (field, allowed) in self.shared().devices.xdp_works.iter().zip(ports) {
            field.store(allowed.into(), Relaxed);
        }
    }

    /// The counters of each CPU, which have the same layout as a worker's.
    pub fn counter_set(self: &Arc<Self>) -> Vec<KernelCounters> {
        let of_cpu = |cpu| {
            let maps = self.clone();
            Arc::new(CpuCountersRef { maps, cpu }) as KernelCounters
        };
        (0..self.counters.len()).map(of_cpu).collect()
    }

    /// The number of frames that the XDP program has sent out of a port.
    pub fn sent_by_xdp(&self, port: Port) -> u64 {
        let cpus = self.counters.iter();
        cpus.map(|cpu| cpu.xdp_sent[port].get()).sum()
    }

    pub(super) fn shared(&self) -> &SharedMemory {
        &self.shared[0]
    }

    fn write_fabric(&self, config: &Config) {
        let into = &self.shared().fabric;
        let fabric = config.addressing.fabric();
        let me = config.identity;
        let digit_bits = layout::digit_bits(fabric);
        let fields = [
            (&into.k, fabric.k()),
            (&into.m, fabric.m()),
            (&into.rows, fabric.rows()),
            (&into.servers, fabric.server_count()),
            (&into.me, me.0),
            (&into.column, fabric.column(me)),
            (&into.row, fabric.row(me)),
            (&into.digit_bits, digit_bits),
            (&into.ethertype, config.ethertype.to_be().into()),
            (&into.timed, config.metrics.is_some().into()),
        ];
        for (field, value) in fields {
            field.store(value, Relaxed);
        }
        for (weight, position) in into.weights.iter().zip(0..fabric.k()) {
            weight.store(fabric.m().pow(position), Relaxed);
        }
        let digit = |position| u64::from(fabric.digit(me, position)) << (position * digit_bits);
        into.digits.store((0..fabric.k()).map(digit).sum(), Relaxed);
        let reciprocal = (1u64 << (31 + digit_bits)).div_ceil(fabric.m().into());
        into.reciprocal.store(reciprocal, Relaxed);
    }

    fn write_prefixes(&self, config: &Config) {
        let store = |halves: &[AtomicU64; 2], address| {
            halves[0].store((as_number(address) >> 64) as u64, Relaxed);
            halves[1].store(as_number(address) as u64, Relaxed);
        };
        for prefix in config.addressing.prefixes() {
            let into = &self.shared().fabric.prefixes[usize::from(prefix.addr().is_ipv6())];
            store(&into.network, prefix.network());
            store(&into.mask, prefix.netmask());
            into.enabled.store(1, Relaxed);
        }
    }

    fn write_histogram_bounds(&self) {
        /// Pads a shorter list of bounds. No value reaches it, and the programs can subtract a
        /// value from it without setting the sign bit.
        const UNUSED_BOUND: u64 = 1 << 62;
        let histograms = [&DECISION_BOUNDS[..], &DELAY_BOUNDS, &HOP_BOUNDS];
        for (fields, bounds) in self.shared().bounds.iter().zip(histograms) {
            for (index, field) in fields.iter().enumerate() {
                field.store(bounds.get(index).copied().unwrap_or(UNUSED_BOUND), Relaxed);
            }
        }
    }
}

/// An address as the programs hold it: an IPv4 address is the lowest 32 bits.
fn as_number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// Maps the array `name` into memory, having checked that its elements have the size of `T`.
fn map_array<T: FromBytes>(object: &Ebpf, name: &str) -> Result<Mapping<T>> {
    let Some(Map::Array(array)) = object.map(name) else {
        bail!("the programs have no array {name}");
    };
    let info = array.info()?;
    ensure!(
        info.value_size() as usize == size_of::<T>(),
        "the programs and the daemon disagree on the layout of {name}"
    );
    Ok(Mapping::new(array.fd(), info.max_entries() as usize)?)
}
