//! Keeps the kernel path's eBPF programs attached to the right devices, and falls back from XDP to
//! tc to user space when the host refuses them.
//!
//! Apart from the loading, this runs on the devices thread. `veth` makes the veth pair that the
//! host's own packets pass through, `drops` counts the drops there, and `refusal` words the
//! reasons for a fallback. The programs and their maps are in `dpillar_datapath::kernel`.

mod drops;
mod refusal;
mod veth;

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use dpillar_config::{Config, KernelMode};
use dpillar_datapath::kernel::{Attachment, Hook, Programs, Steering, SteeringReport, Wiring};
use dpillar_routing::Router;
use dpillar_sys::netlink::Device;
use dpillar_sys::process::release_free_memory;
use drops::KernelDrops;
use tracing::{info, warn};
use veth::VethPair;

use super::control::ControlThread;
use super::devices::DevicesContext;
use super::devices::host::HostDevice;

/// The least time between two tries at attaching the tc programs.
const RETRY: Duration = Duration::from_secs(4);
/// The least time before a warning is given again for a cause that comes and goes.
const REMINDER: Duration = Duration::from_secs(600);

/// The kernel path's programs, and where they are attached.
#[derive(Default)]
pub struct KernelPath {
    /// `None` if the kernel path is off, or the programs could not be loaded.
    programs: Option<Programs>,
    refusals: Refusals,
    /// After a failure to attach the tc programs, the earliest time for the next try.
    retry_at: Option<Instant>,
    veth_pair: Option<VethPair>,
    attachments: Vec<AttachedProgram>,
    /// The NICs when XDP was last tried. Attaching XDP can reset a NIC, so it is not tried again
    /// until they change.
    xdp_tried: Option<[Option<XdpTarget>; 2]>,
    /// The devices that the programs now redirect packets to.
    wiring: Wiring,
    drops: KernelDrops,
    /// The filters and the veth pair of an earlier run have been removed.
    removed_leftovers: bool,
    last_warning: Option<FallbackWarning>,
}

/// A program on one hook of one device. Dropping this detaches it.
struct AttachedProgram {
    hook: Hook,
    /// The device's interface index.
    index: u32,
    _attachment: Attachment,
}

/// The properties of a NIC that decide whether it accepts XDP.
#[derive(Clone, Copy, PartialEq, Eq)]
struct XdpTarget {
    index: u32,
    mtu: u32,
}

/// A warning about a fallback that has been logged.
struct FallbackWarning {
    cause: String,
    logged_at: Instant,
    /// The end of the fallback has been logged too.
    is_over: bool,
}

/// What the configuration asks for, and what the host has refused of that.
#[derive(Clone, Default)]
pub struct Refusals {
    wanted: KernelMode,
    /// Why the programs could not be loaded, or attached to tc.
    of_programs: Option<String>,
    /// Why XDP could not be attached.
    of_xdp: Option<String>,
    /// The NICs' names, for messages, indexed by `Port::index`.
    nic_names: [String; 2],
}

/// The mode in force, and why that is less than the configuration asks for.
pub struct ModeInForce {
    pub mode: KernelMode,
    pub fallback: Option<String>,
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

    pub fn programs(&self) -> Option<&Programs> {
        self.programs.as_ref()
    }

    pub fn refusals(&self) -> &Refusals {
        &self.refusals
    }

    /// Whether the device of this index is an end of the veth pair.
    pub fn uses(&self, index: u32) -> bool {
        [self.wiring.inner, self.wiring.outer].contains(&index)
    }

    /// Forgets the programs of a device that was removed. They are gone, even if a device of the
    /// same index is back by the next pass.
    pub fn note_removal(&mut self, index: u32) {
        self.attachments.retain(|program| program.index != index);
        let mut tried = self.xdp_tried.iter().flatten().flatten();
        if tried.any(|nic| nic.index == index) {
            self.xdp_tried = None;
        }
    }

    /// Attaches whichever programs are missing from the host device and the two ports' NICs. A
    /// refusal is recorded as the cause of a fallback, and is not an error.
    pub fn reconcile(
        &mut self,
        context: &DevicesContext,
        host_device: &HostDevice,
        nics: [Option<&Device>; 2],
    ) -> Result<()> {
        let Some(host) = host_device.device() else {
            // Nothing may be sent to the index that the host device had. Transit goes on.
            let wiring = Wiring {
                host: 0,
                ..self.wiring
            };
            self.rewire(context, wiring);
            return Ok(());
        };
        if !self.removed_leftovers {
            self.removed_leftovers = true;
            remove_leftovers(context, host, nics);
        }
        if self.programs.is_none() || self.retry_at.is_some_and(|at| Instant::now() < at) {
            return Ok(());
        }
        self.refusals.nic_names = nics.map(|nic| nic.map_or("", Device::name).into());
        match self.attach_tc(context, host, nics) {
            Ok(mut wiring) => {
                self.refusals.of_programs = None;
                wiring.host_offloads = host_device.offloads;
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

    /// Detaches every program and removes the veth pair, so that the workers get every frame.
    pub fn detach_all(&mut self, context: &DevicesContext) -> Result<()> {
        self.rewire(context, Wiring::default());
        self.attachments.clear();
        self.xdp_tried = None;
        if let Some(veth_pair) = self.veth_pair.take() {
            veth_pair.remove(&context.netlink);
        }
        set_xdp(context, false)
    }

    /// Whether the programs are attached, and have a host device to deliver to.
    pub fn is_wired(&self) -> bool {
        self.wiring.host != 0
    }

    /// Counts the drops at the host device and the veth pair since the last call.
    pub fn count_drops(&mut self, context: &DevicesContext) {
        if self.is_wired() {
            // After a failure, the next reading covers this one's time too.
            let _ = self.drops.count(context, self.wiring);
        } else {
            self.drops = KernelDrops::default();
        }
    }

    /// Logs one warning when a fallback begins or its cause changes, and one line when it ends.
    pub fn log_fallback(&mut self, context: &DevicesContext) {
        let steering = match self.programs {
            Some(_) => context
                .control
                .call_blocking(|control, _| control.steering_report()),
            None => Ok(SteeringReport::default()),
        };
        let ModeInForce { mode, fallback } = self.refusals.in_force(steering.unwrap_or_default());
        let place = mode.location();
        match (fallback, &mut self.last_warning) {
            (Some(cause), Some(warning)) if warning.covers(&cause) => {}
            (Some(cause), _) => {
                let wanted = self.refusals.wanted;
                warn!("datapath.kernel is {wanted}, but frames are forwarded in {place}: {cause}");
                self.last_warning = Some(FallbackWarning {
                    cause,
                    logged_at: Instant::now(),
                    is_over: false,
                });
            }
            (None, Some(warning)) if !warning.is_over => {
                info!("frames are forwarded in {place} again");
                warning.is_over = true;
            }
            (None, _) => {}
        }
    }

    /// Returns the veth pair, after making it anew if it is missing or beyond repair.
    fn ensure_veth_pair(&mut self, context: &DevicesContext, host: &Device) -> Result<VethPair> {
        if let Some(pair) = &self.veth_pair
            && pair.repair(&context.netlink)?
        {
            return Ok(pair.clone());
        }
        if let Some(broken) = self.veth_pair.take() {
            self.rewire(context, Wiring::default());
            broken.remove(&context.netlink);
        }
        let pair = VethPair::create(&context.netlink, host)?;
        Ok(self.veth_pair.insert(pair).clone())
    }

    /// Attaches the tc programs where they are missing, and detaches them from devices that are no
    /// longer used. Returns the devices for the programs to redirect to.
    fn attach_tc(
        &mut self,
        context: &DevicesContext,
        host: &Device,
        nics: [Option<&Device>; 2],
    ) -> Result<Wiring> {
        let VethPair { inner, outer } = self.ensure_veth_pair(context, host)?;
        let mut wanted = vec![
            (Hook::InnerIngress, &inner),
            (Hook::OuterIngress, &outer),
            (Hook::HostEgress, host),
        ];
        wanted.extend(nics.iter().flatten().map(|&nic| (Hook::NicIngress, nic)));
        self.attachments.retain(|program| {
            program.hook == Hook::NicDriver
                || wanted
                    .iter()
                    .any(|&(hook, device)| program.is_at(hook, device))
        });
        for (hook, device) in wanted {
            let name = device.name();
            // Unlike a BPF link, a tc filter is lost when somebody deletes the device's qdisc.
            if let Some(priority) = self.programs_mut()?.filter_priority {
                let egress = hook == Hook::HostEgress;
                if !context.netlink.has_filter(device.index, egress, priority)? {
                    self.attachments
                        .retain(|program| !program.is_at(hook, device));
                }
            }
            self.attach(hook, device).with_context(|| {
                format!("cannot attach a tc program to {name}: the kernel needs CONFIG_NET_CLS_ACT, and its sch_ingress and cls_bpf modules")
            })?;
        }
        Ok(Wiring {
            nics: nics.map(|nic| nic.map_or(0, |nic| nic.index)),
            host: host.index,
            host_mtu: host.mtu,
            inner: inner.index,
            outer: outer.index,
            ..Wiring::default()
        })
    }

    /// Attaches XDP to the NICs, if it is wanted and has not been tried on them. Transit needs both
    /// NICs, so a refusal by either takes XDP off both.
    fn attach_xdp(&mut self, context: &DevicesContext, nics: [Option<&Device>; 2]) -> Result<()> {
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
        set_xdp(context, accepted)?;
        self.attachments.retain(|program| {
            program.hook != Hook::NicDriver
                || (accepted && self.wiring.nics.contains(&program.index))
        });
        Ok(())
    }

    /// Attaches a hook's program to a device, unless it is there already.
    fn attach(&mut self, hook: Hook, device: &Device) -> Result<()> {
        if !self
            .attachments
            .iter()
            .any(|program| program.is_at(hook, device))
        {
            let index = device.index;
            let attachment = self.programs_mut()?.attach(hook, index, device.name())?;
            self.attachments.push(AttachedProgram {
                hook,
                index,
                _attachment: attachment,
            });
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

    fn programs_mut(&mut self) -> Result<&mut Programs> {
        self.programs.as_mut().context("no program is loaded")
    }
}

impl AttachedProgram {
    fn is_at(&self, hook: Hook, device: &Device) -> bool {
        self.hook == hook && self.index == device.index
    }
}

impl FallbackWarning {
    /// Whether this warning makes another one about `cause` needless.
    fn covers(&self, cause: &str) -> bool {
        self.cause == cause && (!self.is_over || self.logged_at.elapsed() < REMINDER)
    }
}

impl Refusals {
    /// Works out the mode in force, from these refusals and from what the control thread has found.
    pub fn in_force(&self, steering: SteeringReport) -> ModeInForce {
        let overflow = steering.overflowing.then(|| refusal::OVERFLOW.into());
        let no_routes = steering.routes_refused.then(|| refusal::ROUTES.into());
        let silent = steering.xdp_broken.map(|port| &self.nic_names[port]);
        let silent = silent.map(|nic| refusal::of_silent_xdp(nic));
        let why_no_programs = self.of_programs.clone().or(overflow).or(no_routes);
        let why_no_xdp = self.of_xdp.clone().or(silent);
        let mode = if why_no_programs.is_some() {
            KernelMode::Off
        } else if why_no_xdp.is_some() {
            KernelMode::Tc
        } else {
            self.wanted
        };
        let fallback = why_no_programs.or(why_no_xdp);
        ModeInForce { mode, fallback }
    }
}

/// Removes the tc filters and the veth pair that a killed daemon has left.
fn remove_leftovers(context: &DevicesContext, host: &Device, nics: [Option<&Device>; 2]) {
    Hook::HostEgress.remove_leftover(host.name(), &context.config());
    for nic in nics.iter().flatten() {
        Hook::NicIngress.remove_leftover(nic.name(), &context.config());
    }
    // If this fails, either the old pair does no harm, or making a new one reports the failure.
    let _ = veth::remove_leftover(&context.netlink, host);
}

/// Tells the control thread whether XDP is attached.
fn set_xdp(context: &DevicesContext, attached: bool) -> Result<()> {
    let set = move |control: &mut ControlThread, _| {
        if let Some(steering) = &mut control.steering {
            steering.set_xdp(attached);
        }
    };
    context.control.call_blocking(set)
}
