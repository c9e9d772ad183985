//! Keeps the kernel path's eBPF programs attached to the right devices, and falls back from XDP to
//! tc to user space when the host refuses them.
//!
//! Apart from the loading, this runs on the devices thread. `hooks` decides where tc programs
//! belong, and `drops` counts what the kernel drops behind them. `fallback` works out the mode in
//! force, and `refusal` words the reasons for it. The programs and their maps are in
//! `dpillar_datapath::kernel`.

mod drops;
mod fallback;
mod hooks;
mod refusal;

use std::io;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use dpillar_config::{Config, KernelMode};
use dpillar_datapath::kernel::{Attachment, Hook, Programs, Steering, SteeringReport, Wiring};
use dpillar_routing::Router;
use dpillar_sys::netlink::{Device, Netlink};
use dpillar_sys::process::release_free_memory;
use dpillar_topology::PerPort;
use drops::KernelDrops;
use fallback::FallbackLog;
pub use fallback::Refusals;
use hooks::{HookChange, Place};

use super::context::DevicesContext;
use super::host_device::HostDevice;
use crate::daemon::control::{Command, ControlMessage};

/// The least time between two tries at attaching the tc programs.
const RETRY: Duration = Duration::from_secs(4);

/// The kernel path's programs, and where they are attached.
#[derive(Default)]
pub struct KernelPath {
    /// `None` if the kernel path is off, or the programs could not be loaded.
    pub programs: Option<Programs>,
    pub refusals: Refusals,
    /// After a failure to attach the tc programs, the earliest time for the next try.
    retry_at: Option<Instant>,
    /// Dropping an attachment detaches its program.
    attachments: Vec<(Place, Attachment)>,
    /// The NICs when XDP was last tried. Attaching XDP can reset a NIC, so it is not tried again
    /// until they change.
    xdp_tried: Option<PerPort<Option<XdpTarget>>>,
    /// The devices that the programs now redirect packets to.
    wiring: Wiring,
    drops: KernelDrops,
    /// The filters of an earlier run have been removed.
    removed_leftovers: bool,
    fallback_log: FallbackLog,
}

/// The properties of a NIC that decide whether it accepts XDP.
#[derive(Clone, Copy, PartialEq, Eq)]
struct XdpTarget {
    index: u32,
    mtu: u32,
}

impl KernelPath {
    /// Loads the programs if the configuration wants them. Only this needs CAP_BPF and CAP_PERFMON.
    pub fn load(config: &Config, router: &Router) -> (Self, Option<Steering>) {
        let mut path = Self::default();
        let mut steering = None;
        path.refusals.wanted = config.datapath.kernel;
        if path.refusals.wanted != KernelMode::Off {
            match refusal::check_privilege().and_then(|()| Programs::load(config, router)) {
                Ok((programs, loaded_steering)) => {
                    refusal::mention_barriers();
                    path.programs = Some(programs);
                    steering = Some(loaded_steering);
                }
                Err(error) => path.refusals.of_programs = Some(refusal::of_loading(&error)),
            }
            // The loader has read the kernel's type information, which takes tens of megabytes.
            release_free_memory();
        }
        (path, steering)
    }

    /// Forgets the programs of a device that was removed. They are gone, even if a device of the
    /// same index is back by the next pass.
    pub fn note_removal(&mut self, index: u32) {
        self.attachments.retain(|(place, _)| place.index != index);
        let mut tried = self.xdp_tried.iter().flatten().flatten();
        if tried.any(|nic| nic.index == index) {
            self.xdp_tried = None;
        }
    }

    /// Attaches whichever programs are missing from the host's TAP and the two ports' NICs. A
    /// refusal is recorded as the cause of a fallback, and is not an error.
    pub fn reconcile(
        &mut self,
        context: &DevicesContext,
        host_device: &HostDevice,
        nics: PerPort<Option<&Device>>,
    ) -> Result<()> {
        let Some(host) = host_device.device() else {
            // Nothing may be sent to the index that the TAP had. Transit goes on.
            let wiring = Wiring {
                host: 0,
                ..self.wiring
            };
            self.rewire(context, wiring);
            return Ok(());
        };
        if !self.removed_leftovers {
            self.removed_leftovers = true;
            remove_leftovers(context, host_device.tap().unwrap_or(host), nics);
        }
        if self.programs.is_none() || self.retry_at.is_some_and(|at| Instant::now() < at) {
            return Ok(());
        }
        self.refusals.nic_names = nics.map(|nic| nic.map_or("", Device::name).into());
        self.refusals.of_tap = host_device.why_no_tap.clone();
        match self.attach_tc(context, host_device.tap(), nics) {
            Ok(wiring) => {
                self.refusals.of_programs = None;
                self.rewire(context, wiring);
                self.attach_xdp(context, nics)
            }
            Err(error) => {
                self.refusals.of_programs = Some(format!("{error:#}"));
                self.retry_at = Some(Instant::now() + RETRY);
                self.detach_all(context)
            }
        }
    }

    /// Detaches every program, so that the workers get every frame.
    pub fn detach_all(&mut self, context: &DevicesContext) -> Result<()> {
        self.rewire(context, Wiring::default());
        self.attachments.clear();
        self.xdp_tried = None;
        context.control.tell_blocking(Command::SetXdp(false))
    }

    /// Whether the programs are attached.
    pub fn is_wired(&self) -> bool {
        self.wiring != Wiring::default()
    }

    /// Counts the drops at the TAP since the last call.
    pub fn count_drops(&mut self, context: &DevicesContext) {
        if self.wiring.host != 0 {
            // After a failure, the next reading covers this one's time too.
            let _ = self.drops.count(context, self.wiring.host);
        } else {
            self.drops = KernelDrops::default();
        }
    }

    /// Logs the beginning or the end of a fallback.
    pub fn log_fallback(&mut self, context: &DevicesContext) {
        let steering = match self.programs {
            Some(_) => context.control.ask_blocking(ControlMessage::Steering),
            None => Ok(SteeringReport::default()),
        };
        self.fallback_log
            .note(&self.refusals, steering.unwrap_or_default());
    }

    /// Attaches the tc programs where they are missing, and detaches them from devices that are no
    /// longer used. Returns the devices for the programs to redirect to.
    fn attach_tc(
        &mut self,
        context: &DevicesContext,
        tap: Option<&Device>,
        nics: PerPort<Option<&Device>>,
    ) -> Result<Wiring> {
        let wiring = Wiring {
            nics: nics.map(|nic| nic.map_or(0, |nic| nic.index)),
            host: tap.map_or(0, |tap| tap.index),
        };
        let wanted = hooks::wanted(wiring);
        let attached = self.attachments.iter().map(|&(place, _)| place);
        let attached = Vec::from_iter(attached.filter(|place| place.hook != Hook::NicDriver));
        let lost = self.lost_filters(&context.netlink, &wanted)?;
        for change in hooks::changes(&attached, &lost, &wanted) {
            match change {
                HookChange::Detach(place) => self.attachments.retain(|(at, _)| *at != place),
                HookChange::Attach(Place { hook, index }) => {
                    let mut devices = nics.into_iter().flatten().chain(tap);
                    let device = devices.find(|device| device.index == index);
                    let device = device.context("a program is wanted on an unknown device")?;
                    let name = device.name();
                    self.attach(hook, device).with_context(|| {
                        format!("cannot attach a tc program to {name}: the kernel needs CONFIG_NET_CLS_ACT, and its sch_ingress and cls_bpf modules")
                    })?;
                }
            }
        }
        Ok(wiring)
    }

    /// Those of `places` whose tc filter is missing. Unlike a BPF link, a filter is lost when
    /// somebody deletes the device's qdisc.
    fn lost_filters(&self, netlink: &Netlink, places: &[Place]) -> io::Result<Vec<Place>> {
        let mut lost = Vec::new();
        if let Some(priority) = self.programs.as_ref().and_then(|it| it.filter_priority) {
            for &place in places {
                let egress = place.hook == Hook::HostEgress;
                if !netlink
                    .filter_priorities(place.index, egress)?
                    .contains(&priority)
                {
                    lost.push(place);
                }
            }
        }
        Ok(lost)
    }

    /// Attaches XDP to the NICs, if it is wanted and has not been tried on them. Transit needs both
    /// NICs, so a refusal by either takes XDP off both.
    fn attach_xdp(
        &mut self,
        context: &DevicesContext,
        nics: PerPort<Option<&Device>>,
    ) -> Result<()> {
        let present = nics.map(|nic| {
            nic.map(|nic| XdpTarget {
                index: nic.index,
                mtu: nic.mtu,
            })
        });
        if self.refusals.wanted != KernelMode::Xdp || self.xdp_tried == Some(present) {
            return Ok(());
        }
        self.xdp_tried = Some(present);
        let mut attach = |nic| {
            let attached = self.attach(Hook::NicDriver, nic);
            attached.map_err(|error| refusal::of_xdp(&error, nic))
        };
        self.refusals.of_xdp = nics.into_iter().flatten().try_for_each(&mut attach).err();
        let accepted = self.refusals.of_xdp.is_none();
        context.control.tell_blocking(Command::SetXdp(accepted))?;
        self.attachments.retain(|(place, _)| {
            place.hook != Hook::NicDriver || (accepted && self.wiring.nics.contains(&place.index))
        });
        Ok(())
    }

    /// Attaches a hook's program to a device, unless it is there already.
    fn attach(&mut self, hook: Hook, device: &Device) -> Result<()> {
        let index = device.index;
        let place = Place { hook, index };
        if self.attachments.iter().all(|(at, _)| *at != place) {
            let programs = self.programs.as_mut().context("no program is loaded")?;
            let attachment = programs.attach(hook, index, device.name())?;
            self.attachments.push((place, attachment));
        }
        Ok(())
    }

    /// Changes the devices that the programs redirect to. The old devices' losses are counted up to
    /// the change, and the new ones get their first reading.
    fn rewire(&mut self, context: &DevicesContext, wiring: Wiring) {
        if let Some(programs) = &self.programs
            && wiring != self.wiring
        {
            programs.maps.set_wiring(wiring);
            self.count_drops(context);
            self.wiring = wiring;
            self.count_drops(context);
        }
    }
}

/// Removes the tc filters that a killed daemon has left.
fn remove_leftovers(context: &DevicesContext, host: &Device, nics: PerPort<Option<&Device>>) {
    Hook::HostEgress.remove_leftover(host.name(), context.config.ethertype);
    for nic in nics.iter().flatten() {
        Hook::NicIngress.remove_leftover(nic.name(), context.config.ethertype);
    }
}
