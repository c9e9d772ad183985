//! The programs' arrays, mapped into the daemon, and the parts of them that seldom change.

use std::net::IpAddr;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::{Result, bail, ensure};
use aya::Ebpf;
use aya::maps::Map;
use zerocopy::FromBytes;

use super::layout::{CpuCounters, Shared};
use crate::config::Config;
use crate::forwarding::counters::{DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS};
use crate::routing::Router;
use crate::sys::mapping::Mapping;

pub struct Maps {
    shared: Mapping<Shared>,
    /// By CPU.
    pub(super) counters: Mapping<CpuCounters>,
}

/// The devices that the programs send packets to, by interface index. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wiring {
    pub nics: [u32; 2],
    pub host: u32,
    pub host_mtu: u32,
    pub host_offloads: bool,
    /// The two ends of the helper veth pair.
    pub inner: u32,
    pub outer: u32,
}

impl Maps {
    pub(super) fn new(object: &Ebpf, config: &Config, router: &Router) -> Result<Self> {
        let moves: Mapping<[AtomicU32; 2]> = map(object, "dp_moves")?;
        for (place, entry) in moves.as_flattened().iter().zip(router.table()) {
            place.store(entry, Relaxed);
        }
        let maps = Self {
            shared: map(object, "dp_shared")?,
            counters: map(object, "dp_counters")?,
        };
        maps.describe_fabric(config);
        maps.describe_prefixes(config);
        maps.describe_histograms();
        Ok(maps)
    }

    /// With the default wiring, the programs pass everything on to the daemon.
    pub fn set_wiring(&self, wiring: Wiring) {
        let devices = &self.shared().devices;
        devices.nics[0].store(wiring.nics[0], Relaxed);
        devices.nics[1].store(wiring.nics[1], Relaxed);
        devices.inner.store(wiring.inner, Relaxed);
        devices.outer.store(wiring.outer, Relaxed);
        devices.host_mtu.store(wiring.host_mtu, Relaxed);
        devices
            .host_offloads
            .store(wiring.host_offloads.into(), Relaxed);
        devices.host.store(wiring.host, Release);
    }

    /// Says, by port, whether the XDP program may forward there.
    pub fn allow_xdp(&self, ports: [bool; 2]) {
        for (place, allowed) in self.shared().devices.xdp_works.iter().zip(ports) {
            place.store(allowed.into(), Relaxed);
        }
    }

    pub(super) fn shared(&self) -> &Shared {
        &self.shared[0]
    }

    fn describe_fabric(&self, config: &Config) {
        let (own, fabric, me) = (&self.shared().fabric, config.fabric(), config.identity);
        let digit_bits = super::layout::digit_bits(fabric);
        let numbers = [
            (&own.k, fabric.k()),
            (&own.m, fabric.m()),
            (&own.rows, fabric.rows()),
            (&own.servers, fabric.server_count()),
            (&own.me, me.0),
            (&own.column, fabric.column(me)),
            (&own.row, fabric.row(me)),
            (&own.digit_bits, digit_bits),
            (&own.ethertype, config.ethertype.to_be().into()),
            (&own.timed, config.metrics.is_some().into()),
        ];
        for (place, number) in numbers {
            place.store(number, Relaxed);
        }
        for (weight, position) in own.weights.iter().zip(0..fabric.k()) {
            weight.store(fabric.m().pow(position), Relaxed);
        }
        let digit = |position| u64::from(fabric.digit(me, position)) << (position * digit_bits);
        own.digits.store((0..fabric.k()).map(digit).sum(), Relaxed);
        let reciprocal = (1u64 << (31 + digit_bits)).div_ceil(fabric.m().into());
        own.reciprocal.store(reciprocal, Relaxed);
    }

    fn describe_prefixes(&self, config: &Config) {
        let store = |halves: &[AtomicU64; 2], address| {
            halves[0].store((as_number(address) >> 64) as u64, Relaxed);
            halves[1].store(as_number(address) as u64, Relaxed);
        };
        for prefix in config.addressing.prefixes() {
            let own = &self.shared().fabric.prefixes[usize::from(prefix.addr().is_ipv6())];
            store(&own.network, prefix.network());
            store(&own.mask, prefix.netmask());
            own.enabled.store(1, Relaxed);
        }
    }

    fn describe_histograms(&self) {
        /// No value reaches this, and the programs can still subtract from it.
        const BEYOND: u64 = 1 << 62;
        let histograms = [&DECISION_BOUNDS[..], &DELAY_BOUNDS, &HOP_BOUNDS];
        for (places, bounds) in self.shared().bounds.iter().zip(histograms) {
            for (index, place) in places.iter().enumerate() {
                place.store(bounds.get(index).copied().unwrap_or(BEYOND), Relaxed);
            }
        }
    }
}

/// An address as the programs hold it.
fn as_number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn map<T: FromBytes>(object: &Ebpf, name: &str) -> Result<Mapping<T>> {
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
