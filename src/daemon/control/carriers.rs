//! Detects a lost carrier without the kernel's RTNL lock, by polling the device's count of carrier
//! changes in sysfs.
//!
//! ethtool and netlink both take that lock, and it can be held just when a carrier is lost: Intel's
//! drivers reset a NIC that loses its link with frames still to send. Reading the count never
//! blocks, so the control thread can do the polling. The devices thread chooses what is polled, in
//! `devices/nics/carrier.rs`.
//!
//! Any change of the count is a loss, even if the carrier is back already. A switch may take much
//! longer to forward again than to bring the carrier up, so the links must prove themselves anew.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use dpillar_sys::netlink::Device;
use dpillar_topology::{PerPort, Port};
use tokio::time::{Instant, sleep_until};

/// How often a carrier is polled. Of a failover in 50 ms, this leaves more than half for the driver
/// and for flooding the fault.
pub const POLL_PERIOD: Duration = Duration::from_millis(20);

/// One device's open `carrier_changes` file.
pub struct CarrierCounter {
    file: File,
    /// The count when it was last read. `None` once the device has been removed.
    changes: Option<u32>,
}

/// The counters of both ports.
pub struct CarrierCounters {
    /// `None` for a port that is not being polled.
    pub counters: PerPort<Option<CarrierCounter>>,
    /// The time of the next poll.
    due: Instant,
}

impl CarrierCounter {
    /// `device` must have a carrier. Returns `None` if `/sys` is missing, or shows the devices of
    /// another network namespace, as it does after `nsenter --net`.
    pub fn open(device: &Device) -> Option<Self> {
        let directory = Path::new("/sys/class/net").join(device.name());
        let attribute_is = |name, value: String| {
            fs::read_to_string(directory.join(name)).is_ok_and(|text| text.trim() == value)
        };
        let counter = Self {
            file: File::open(directory.join("carrier_changes")).ok()?,
            changes: Some(device.carrier_changes?),
        };
        let is_same_device = attribute_is("ifindex", device.index.to_string())
            && attribute_is("address", device.mac?.to_string());
        (is_same_device && counter.read().is_some()).then_some(counter)
    }

    /// Whether the carrier has changed since the last call.
    fn has_changed(&mut self) -> bool {
        let changes = self.read();
        std::mem::replace(&mut self.changes, changes) != changes
    }

    fn read(&self) -> Option<u32> {
        let mut text = [0; 16];
        let length = self.file.read_at(&mut text, 0).ok()?;
        // The kernel prints the count as a signed number.
        let count: i32 = str::from_utf8(&text[..length]).ok()?.trim().parse().ok()?;
        Some(count.cast_unsigned())
    }
}

impl CarrierCounters {
    pub fn new() -> Self {
        Self {
            counters: [None, None],
            due: Instant::now(),
        }
    }

    /// Waits for a port to lose its carrier, however briefly. It is cancel safe.
    pub async fn next_lost_carrier(&mut self) -> Port {
        while self.counters.iter().any(Option::is_some) {
            sleep_until(self.due).await;
            for port in Port::BOTH {
                if let Some(counter) = &mut self.counters[port]
                    && counter.has_changed()
                {
                    return port;
                }
            }
            self.due = Instant::now() + POLL_PERIOD;
        }
        std::future::pending().await
    }
}
