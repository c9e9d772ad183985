//! Opens the host device's queue, after making the device if there is none.
//!
//! The device outlives the daemon, and holds whatever operators have put on it. So a macvlan stays
//! one even in user space, and a TUN device is replaced only if nothing is lost by that.

use anyhow::{Context as _, Result};
use dpillar_config::Config;
use dpillar_datapath::host::{self, HostKind, HostQueue};
use dpillar_sys::netlink::{Device, Netlink};
use dpillar_sys::tun;

use super::tap;
use crate::daemon::devices::links::{rename, tap_under};

/// The queue of a host device that exists now.
pub struct Opened {
    pub queue: HostQueue,
    /// Why the device has no TAP under it, although one is wanted.
    pub why_no_tap: Option<String>,
}

pub fn open(netlink: &Netlink, config: &Config, wants_tap: bool) -> Result<Opened> {
    let name = &config.host_device;
    let existing = netlink.device(name)?;
    let opened = |queue, why_no_tap| Ok(Opened { queue, why_no_tap });
    if let Some(device) = &existing
        && let Some(tap) = tap_under(netlink, device)?
    {
        // A queue is opened by name, and the one that somebody has given the TAP may not be text.
        let usual = tap::name(name);
        let is_usual = tap.name() == usual || rename(netlink, tap.index, &usual).is_ok();
        let present = if is_usual { &usual } else { tap.name() };
        return opened(open_queue(config, present, HostKind::Tap)?, None);
    }
    tap::remove_leftover(netlink, name)?;
    let is_idle_tun = |device: &Device| !device.is_tap() && device.tun_queues == Some(0);
    let mut why_no_tap = None;
    if wants_tap && existing.as_ref().is_none_or(is_idle_tun) {
        match make_with_tap(netlink, config, existing.as_ref()) {
            Ok(queue) => return opened(queue, None),
            Err(cause) => why_no_tap = Some(format!("{cause:#}")),
        }
    }
    opened(open_queue(config, name, HostKind::Tun)?, why_no_tap)
}

/// Makes the host device as a macvlan on a TAP, in place of any `existing` TUN device.
fn make_with_tap(
    netlink: &Netlink,
    config: &Config,
    existing: Option<&Device>,
) -> Result<HostQueue> {
    let name = &config.host_device;
    tap::check(netlink, config, existing)?;
    let queue = open_queue(config, &tap::name(name), HostKind::Tap)?;
    let added = tap::add_macvlan(netlink, name, existing);
    if added.is_err() {
        // The TAP then goes with its last queue.
        let _ = tun::set_persistent(&queue.file, false);
    } else if existing.is_some() {
        tracing::info!(
            "{name} is now a macvlan on {}, for the kernel path",
            tap::name(name)
        );
    }
    added.with_context(|| format!("cannot make {name} as a macvlan"))?;
    Ok(queue)
}

fn open_queue(config: &Config, name: &str, kind: HostKind) -> Result<HostQueue> {
    let queue = host::open(name, kind, config.datapath.wants_offloads());
    queue.map_err(|error| tun::explain(error, name))
}
