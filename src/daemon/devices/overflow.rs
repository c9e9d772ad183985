//! Detects that a NIC's receive ring overflows, as it does when the CPU that polls it is
//! overloaded. The node needs to know, so that it does not blame the cable for the frames that are
//! lost there.

use anyhow::Result;

use super::DevicesContext;
use crate::sys::netlink::Device;
use crate::topology::Port;

/// A NIC that has received fewer data frames than this in a round is taken to have had room for
/// them, and the kernel is not asked about it.
const BUSY_FRAMES: u64 = 1000;
/// The drops in each round that are not taken for an overflow. The kernel also counts frames of
/// protocols that nobody reads as dropped, such as a switch's LLDP and STP.
const STRAY_FRAMES: u64 = 20;

/// The last reading of each port, indexed by `Port::index`.
#[derive(Default)]
pub struct OverflowDetector([OverflowReading; 2]);

#[derive(Default)]
struct OverflowReading {
    /// The port's total of data frames at the last round.
    received: u64,
    /// The NIC's total of dropped and missed frames when the kernel was last asked.
    dropped: u64,
    /// The rounds since `dropped` was read.
    rounds: u64,
}

impl OverflowDetector {
    /// Tells the node of each NIC that has overflowed. Call it once in each round.
    pub fn report(&mut self, context: &DevicesContext, nics: [Option<Device>; 2]) -> Result<()> {
        for (port, nic) in Port::BOTH.into_iter().zip(nics) {
            let last = &mut self.0[port.index()];
            let is_busy = last.begin_round(context.traffic.received_frames(port));
            if is_busy
                && let Some(nic) = nic
                && let Ok(Some(nic)) = context.netlink.device_at(nic.index)
                && last.has_overflowed(&nic)
            {
                context
                    .control
                    .call_blocking(move |control, now| control.node.note_nic_overflow(port, now))?;
            }
        }
        Ok(())
    }
}

impl OverflowReading {
    /// Records the port's total of data frames. Returns whether it was busy enough to overflow.
    fn begin_round(&mut self, received: u64) -> bool {
        let new_frames = received - self.received;
        self.received = received;
        self.rounds += 1;
        new_frames >= BUSY_FRAMES
    }

    /// Records the NIC's drops. Returns whether there are more new ones than stray frames explain.
    fn has_overflowed(&mut self, nic: &Device) -> bool {
        let dropped = nic.stats.rx_dropped.saturating_add(nic.stats.rx_missed);
        let new_drops = dropped.saturating_sub(self.dropped);
        let allowance = STRAY_FRAMES * self.rounds;
        self.dropped = dropped;
        self.rounds = 0;
        new_drops > allowance
    }
}
