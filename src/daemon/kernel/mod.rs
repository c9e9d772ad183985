//! Keeps the kernel path's programs on the right devices, and falls back from XDP to tc to user
//! space when the host refuses them.

mod helper;
mod losses;
mod refusal;

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use tracing::{info, warn};

use helper::Helper;
use losses::Losses;

use super::devices::Context;
use super::devices::host::HostDevice;
use crate::config::{Config, Kernel};
use crate::datapath::kernel::{Attachment, Hook, Programs, Steering, SteeringReport, Wiring};
use crate::routing::Router;
use crate::sys::netlink::Device;
use crate::sys::process::release_free_memory;

/// The least time between two tries at attaching the tc programs.
const RETRY: Duration = Duration::from_secs(4);
/// The least time before a warning is given again for a cause that comes and goes.
const REMINDER: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct KernelPath {
    programs: Option<Programs>,
    refusals: Refusals,
    retry_at: Option<Instant>,
    helper: Option<Helper>,
    /// Each with the index of its device.
    attachments: Vec<(Hook, u32, Attachment)>,
    /// The indices and MTUs of the NICs when XDP was last tried. Attaching it can reset a NIC, so
    /// it is not tried again until they change.
    xdp_tried: Option<[Option<(u32, u32)>; 2]>,
    wiring: Wiring,
    losses: Losses,
    /// By port: the frames in the NIC's qdisc when its drops were last counted.
    pub qdisc_depths: [usize; 2],
    swept: bool,
    /// The last cause that the log named, when, and whether it has been said to be over.
    warned: Option<(String, Instant, bool)>,
}

/// What the configuration asks for, and what the host has refused of that.
#[derive(Clone, Default)]
pub struct Refusals {
    wanted: Kernel,
    /// Why no program is in use, and why XDP is not.
    of_programs: Option<String>,
    of_xdp: Option<String>,
    nic_names: [String; 2],
}

/// The mode in force, and why that is less than the configuration asks for.
pub struct InForce {
    pub mode: Kernel,
    pub fallback: Option<String>,
}

impl KernelPath {
    /// Loads the programs if the configuration wants them. Only this needs CAP_BPF and CAP_PERFMON.
    pub fn load(config: &Config, router: &Router) -> (Self, Option<Steering>) {
        let (mut path, mut steering) = (Self::default(), None);
        path.refusals.wanted = config.datapath.kernel;
        if path.refusals.wanted != Kernel::Off {
            match refusal::check_privilege().and_then(|()| Programs::load(config, router)) {
                Ok(loaded) => {
                    refusal::mention_barriers();
                    (path.programs, steering) = Some(loaded).unzip();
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

    /// Whether this is an end of the veth pair.
    pub fn uses(&self, index: u32) -> bool {
        [self.wiring.inner, self.wiring.outer].contains(&index)
    }

    /// Its programs are gone, even if a device of the same index is back by the next look.
    pub fn note_removal(&mut self, index: u32) {
        self.attachments.retain(|&(_, at, _)| at != index);
        let mut tried = self.xdp_tried.iter().flatten().flatten();
        if tried.any(|&(nic, _)| nic == index) {
            self.xdp_tried = None;
        }
    }

    /// Puts right whatever is not, given the two ports' NICs.
    pub fn follow(
        &mut self,
        context: &Context,
        host: &HostDevice,
        nics: [Option<&Device>; 2],
    ) -> Result<()> {
        let (host_offloads, Some(host)) = (host.offloads, host.device()) else {
            // Nothing may be sent to the index that the host device had. Transit goes on.
            let wiring = Wiring {
                host: 0,
                ..self.wiring
            };
            self.rewire(context, wiring);
            return Ok(());
        };
        if !std::mem::replace(&mut self.swept, true) {
            Hook::HostEgress.remove_leftover(host.name(), &context.config());
            for nic in nics.iter().flatten() {
                Hook::NicIngress.remove_leftover(nic.name(), &context.config());
            }
            // Should this fail, the pair is in nobody's way, or making a new one says why.
            let _ = helper::remove_leftover(&context.netlink, host);
        }
        if self.programs.is_none() || self.retry_at.is_some_and(|it| Instant::now() < it) {
            return Ok(());
        }
        self.refusals.nic_names = nics.map(|nic| nic.map_or("", Device::name).into());
        match self.attach_tc(context, host, nics) {
            Ok(wiring) => {
                self.refusals.of_programs = None;
                self.rewire(
                    context,
                    Wiring {
                        host_offloads,
                        ..wiring
                    },
                );
                self.attach_xdp(context, nics)
            }
            Err(error) => {
                self.refusals.of_programs = Some(format!("{error:#}"));
                self.retry_at = Some(Instant::now() + RETRY);
                self.stand_down(context)
            }
        }
    }

    /// Leaves every frame to the workers, and the devices as they were found.
    pub fn stand_down(&mut self, context: &Context) -> Result<()> {
        self.rewire(context, Wiring::default());
        self.attachments.clear();
        self.xdp_tried = None;
        if let Some(helper) = self.helper.take() {
            helper.remove(&context.netlink);
        }
        set_xdp(context, false)
    }

    pub fn count_losses(&mut self, context: &Context) {
        if self.wiring.host == 0 {
            (self.losses, self.qdisc_depths) = Default::default();
        } else if let Ok(depths) = self.losses.count(context, self.wiring) {
            self.qdisc_depths = depths;
        }
    }

    /// Gives one warning for a fallback, and says when it is over.
    pub fn log_fallback(&mut self, context: &Context) {
        let steering = match self.programs {
            Some(_) => context.control.ask_blocking(|it, _| it.steering_report()),
            None => Ok(SteeringReport::default()),
        };
        let InForce { mode, fallback } = self.refusals.in_force(steering.unwrap_or_default());
        match (fallback, &mut self.warned) {
            (Some(cause), Some((known, at, over)))
                if cause == *known && (!*over || at.elapsed() < REMINDER) => {}
            (Some(cause), _) => {
                let (wanted, place) = (self.refusals.wanted, mode.place());
                warn!("datapath.kernel is {wanted}, but frames are forwarded in {place}: {cause}");
                self.warned = Some((cause, Instant::now(), false));
            }
            (None, Some((_, _, over @ false))) => {
                info!("frames are forwarded in {} again", mode.place());
                *over = true;
            }
            (None, _) => {}
        }
    }

    fn attach_tc(
        &mut self,
        context: &Context,
        host: &Device,
        nics: [Option<&Device>; 2],
    ) -> Result<Wiring> {
        let intact = self.helper.as_ref().map(|it| it.repair(&context.netlink));
        let intact = intact.transpose()? == Some(true);
        if let Some(broken) = self.helper.take_if(|_| !intact) {
            self.rewire(context, Wiring::default());
            broken.remove(&context.netlink);
        }
        let Helper { inner, outer } = match self.helper.clone() {
            Some(helper) => helper,
            None => {
                let helper = Helper::create(&context.netlink, host)?;
                self.helper.insert(helper).clone()
            }
        };
        let mut wanted = vec![
            (Hook::InnerIngress, &inner),
            (Hook::OuterIngress, &outer),
            (Hook::HostEgress, host),
        ];
        wanted.extend(nics.iter().flatten().map(|&nic| (Hook::NicIngress, nic)));
        self.attachments.retain(|&(hook, index, _)| {
            let mut places = wanted.iter().map(|(hook, device)| (*hook, device.index));
            hook == Hook::NicDriver || places.any(|place| place == (hook, index))
        });
        for (hook, device) in wanted {
            let name = device.name();
            // Unlike a link, a filter goes when somebody deletes the device's qdisc.
            if let Some(priority) = self.programs_mut()?.filter_priority {
                let (place, egress) = ((hook, device.index), hook == Hook::HostEgress);
                if !context.netlink.has_filter(place.1, egress, priority)? {
                    self.attachments.retain(|it| (it.0, it.1) != place);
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

    /// Transit takes both NICs, so a refusal by either takes XDP off both.
    fn attach_xdp(&mut self, context: &Context, nics: [Option<&Device>; 2]) -> Result<()> {
        let present = nics.map(|nic| nic.map(|nic| (nic.index, nic.mtu)));
        if self.refusals.wanted != Kernel::Xdp || self.xdp_tried.replace(present) == Some(present) {
            return Ok(());
        }
        let mut attach = |nic| {
            let attached = self.attach(Hook::NicDriver, nic);
            attached.map_err(|error| refusal::of_xdp(&error, nic))
        };
        self.refusals.of_xdp = nics.into_iter().flatten().try_for_each(&mut attach).err();
        let accepted = self.refusals.of_xdp.is_none();
        set_xdp(context, accepted)?;
        self.attachments.retain(|(hook, index, _)| {
            *hook != Hook::NicDriver || accepted && self.wiring.nics.contains(index)
        });
        Ok(())
    }

    fn attach(&mut self, hook: Hook, device: &Device) -> Result<()> {
        let index = device.index;
        let mut places = self.attachments.iter().map(|&(hook, at, _)| (hook, at));
        if !places.any(|place| place == (hook, index)) {
            let attachment = self.programs_mut()?.attach(hook, index, device.name())?;
            self.attachments.push((hook, index, attachment));
        }
        Ok(())
    }

    /// The losses are counted up to the change, and afresh from it.
    fn rewire(&mut self, context: &Context, wiring: Wiring) {
        if let Some(programs) = self.programs.as_ref().filter(|_| wiring != self.wiring) {
            programs.maps.set_wiring(wiring);
            self.count_losses(context);
            self.wiring = wiring;
            self.count_losses(context);
        }
    }

    fn programs_mut(&mut self) -> Result<&mut Programs> {
        self.programs.as_mut().context("no program is loaded")
    }
}

impl Refusals {
    pub fn in_force(&self, steering: SteeringReport) -> InForce {
        let overflow = steering.overflowing.then(|| refusal::OVERFLOW.into());
        let no_routes = steering.routes_refused.then(|| refusal::ROUTES.into());
        let silent = steering.xdp_broken.map(|it| &self.nic_names[it.index()]);
        let silent = silent.map(|nic| refusal::of_silent_xdp(nic));
        let causes = (
            self.of_programs.clone().or(overflow).or(no_routes),
            self.of_xdp.clone().or(silent),
        );
        let (mode, fallback) = match causes {
            (Some(cause), _) => (Kernel::Off, Some(cause)),
            (None, Some(cause)) => (Kernel::Tc, Some(cause)),
            (None, None) => (self.wanted, None),
        };
        InForce { mode, fallback }
    }
}

fn set_xdp(context: &Context, attached: bool) -> Result<()> {
    let set = move |control: &mut super::control::Control, _| {
        if let Some(steering) = &mut control.steering {
            steering.set_xdp(attached);
        }
    };
    context.control.ask_blocking(set)
}
