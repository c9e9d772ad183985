//! Notices that a NIC's receive ring overflows, as it does when the CPU that polls it is overloaded.
//! The frames that are lost there must not be held against the cable.

use anyhow::Result;

use super::Context;
use crate::sys::netlink::Device;
use crate::topology::Port;

/// A port that has received fewer data frames than this since the last round has room for them,
/// and the kernel is not asked.
const BUSY_FRAMES: u64 = 1000;
/// The kernel also counts frames of protocols that nobody reads as dropped, such as a switch's
/// LLDP and STP. Those are a few in each round.
const STRAY_FRAMES: u64 = 20;

/// By port.
#[derive(Default)]
pub struct Overflows([Reading; 2]);

#[derive(Default)]
struct Reading {
    received: u64,
    dropped: u64,
    /// Since `dropped` was read.
    rounds: u64,
}

impl Overflows {
    /// Tells the node of each NIC that has dropped frames since it was last asked.
    pub fn report(&mut self, context: &Context, nics: [Option<Device>; 2]) -> Result<()> {
        for (port, nic) in Port::BOTH.into_iter().zip(nics) {
            let last = &mut self.0[port.index()];
            last.rounds += 1;
            let received = context
                .counter_set
                .sum(|it| &it.ports[port.index()].received.packets);
            let is_busy = received - std::mem::replace(&mut last.received, received) >= BUSY_FRAMES;
            let nic = nic.filter(|_| is_busy);
            let Some(nic) = nic.and_then(|it| context.netlink.device_at(it.index).ok()?) else {
                continue;
            };
            let dropped = nic.stats.rx_dropped.saturating_add(nic.stats.rx_missed);
            let strays = STRAY_FRAMES * std::mem::take(&mut last.rounds);
            if dropped.saturating_sub(std::mem::replace(&mut last.dropped, dropped)) > strays {
                let control = &context.control;
                control.ask_blocking(move |it, now| it.node.note_nic_overflow(port, now))?;
            }
        }
        Ok(())
    }
}
