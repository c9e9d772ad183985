//! Keeps the kernel path's programs on the right devices, and falls back from XDP to tc to user
//! space when the host refuses them.

mod helper;
mod losses;
mod refusal;

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::Instant;
use tracing::{info, warn};

use helper::Helper;
use losses::Losses;

use super::Daemon;
use super::host::Host;
use crate::config::{Config, Kernel};
use crate::datapath::kernel::{Attachment, Hook, Programs, SteeringReport, Wiring};
use crate::netlink::Device;
use crate::routing::Router;
use crate::sys::process::release_free_memory;

/// The least time between two tries at attaching the tc programs.
const RETRY: Duration = Duration::from_secs(4);
/// The least time before a warning is given again for a cause that comes and goes.
const REMINDER: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct KernelPath {
    wanted: Kernel,
    programs: Option<Programs>,
    /// Why no program is in use, and why XDP is not.
    refusal: Option<String>,
    xdp_refusal: Option<String>,
    retry_at: Option<Instant>,
    helper: Option<Helper>,
    /// Each with the index of its device.
    attachments: Vec<(Hook, u32, Attachment)>,
    /// The indices and MTUs of the NICs when XDP was last tried. Attaching it can reset a NIC, so
    /// it is not tried again until they change.
    xdp_tried: Option<[Option<(u32, u32)>; 2]>,
    wiring: Wiring,
    nic_names: [String; 2],
    losses: Losses,
    /// By port: the frames in the NIC's qdisc when its drops were last counted.
    pub qdisc_depths: [usize; 2],
    swept: bool,
    /// The last cause that the log named, when, and whether it has been said to be over.
    warned: Option<(String, Instant, bool)>,
}

/// The mode in force, and why that is less than the configuration asks for.
pub struct InForce {
    pub mode: Kernel,
    pub fallback: Option<String>,
}

impl KernelPath {
    /// Loads the programs if the configuration wants them. Only this needs CAP_BPF and CAP_PERFMON.
    pub fn load(config: &Config, router: &Router) -> Self {
        let mut path = Self {
            wanted: config.datapath.kernel,
            ..Self::default()
        };
        if path.wanted != Kernel::Off {
            match refusal::check_privilege().and_then(|()| Programs::load(config, router)) {
                Ok(programs) => {
                    refusal::mention_barriers();
                    path.programs = Some(programs);
                }
                Err(error) => path.refusal = Some(refusal::of_loading(&error)),
            }
            // The loader has read the kernel's type information, which takes tens of megabytes.
            release_free_memory();
        }
        path
    }

    pub fn programs(&self) -> Option<&Programs> {
        self.programs.as_ref()
    }

    /// Its programs are gone, even if a device of the same index is back by the next look.
    pub fn note_removal(&mut self, index: u32) {
        self.attachments.retain(|&(_, at, _)| at != index);
        let mut tried = self.xdp_tried.iter().flatten().flatten();
        if tried.any(|&(nic, _)| nic == index) {
            self.xdp_tried = None;
        }
    }

    /// Puts right whatever is not, given all the host's devices and the two ports' NICs.
    pub async fn follow(
        &mut self,
        daemon: &Daemon,
        host: &Host,
        nics: [Option<&Device>; 2],
        devices: &[Device],
    ) -> Result<()> {
        let (host_offloads, Some(host)) = (host.status.offloads, &host.device) else {
            return Ok(());
        };
        if !std::mem::replace(&mut self.swept, true) {
            Hook::HostEgress.remove_leftover(host.name(), &daemon.config());
            for nic in nics.iter().flatten() {
                Hook::NicIngress.remove_leftover(nic.name(), &daemon.config());
            }
            // Should this fail, the pair is in nobody's way, or making a new one says why.
            let _ = helper::remove_leftover(&daemon.netlink, host).await;
        }
        if self.programs.is_none() || self.retry_at.is_some_and(|it| Instant::now() < it) {
            return Ok(());
        }
        self.nic_names = nics.map(|nic| nic.map_or("", Device::name).into());
        match self.attach_tc(daemon, host, nics, devices).await {
            Ok(wiring) => {
                self.refusal = None;
                self.rewire(
                    daemon,
                    Wiring {
                        host_offloads,
                        ..wiring
                    },
                )
                .await;
                self.attach_xdp(daemon, nics).await
            }
            Err(error) => {
                self.refusal = Some(format!("{error:#}"));
                self.retry_at = Some(Instant::now() + RETRY);
                self.stand_down(daemon).await
            }
        }
    }

    /// Leaves every frame to the workers, and the devices as they were found.
    pub async fn stand_down(&mut self, daemon: &Daemon) -> Result<()> {
        self.rewire(daemon, Wiring::default()).await;
        self.attachments.clear();
        self.xdp_tried = None;
        if let Some(helper) = self.helper.take() {
            helper.remove(&daemon.netlink).await;
        }
        set_xdp(daemon, false).await
    }

    pub async fn count_losses(&mut self, daemon: &Daemon) {
        if self.wiring.host == 0 {
            (self.losses, self.qdisc_depths) = Default::default();
        } else if let Ok(depths) = self.losses.count(daemon, self.wiring).await {
            self.qdisc_depths = depths;
        }
    }

    pub fn in_force(&self, steering: SteeringReport) -> InForce {
        let overflow = steering.overflowing.then(|| refusal::OVERFLOW.into());
        let silent = steering.xdp_broken.map(|it| &self.nic_names[it.index()]);
        let silent = silent.map(|nic| refusal::of_silent_xdp(nic));
        let causes = (
            self.refusal.clone().or(overflow),
            self.xdp_refusal.clone().or(silent),
        );
        let (mode, fallback) = match causes {
            (Some(cause), _) => (Kernel::Off, Some(cause)),
            (None, Some(cause)) => (Kernel::Tc, Some(cause)),
            (None, None) => (self.wanted, None),
        };
        InForce { mode, fallback }
    }

    /// Gives one warning for a fallback, and says when it is over.
    pub fn log_fallback(&mut self, steering: SteeringReport) {
        let InForce { mode, fallback } = self.in_force(steering);
        match (fallback, &mut self.warned) {
            (Some(cause), Some((known, at, over)))
                if cause == *known && (!*over || at.elapsed() < REMINDER) => {}
            (Some(cause), _) => {
                let (wanted, place) = (self.wanted, mode.place());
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

    async fn attach_tc(
        &mut self,
        daemon: &Daemon,
        host: &Device,
        nics: [Option<&Device>; 2],
        devices: &[Device],
    ) -> Result<Wiring> {
        if let Some(broken) = self.helper.take_if(|helper| !helper.is_intact(devices)) {
            self.rewire(daemon, Wiring::default()).await;
            broken.remove(&daemon.netlink).await;
        }
        let Helper { inner, outer } = match self.helper.clone() {
            Some(helper) => helper,
            None => {
                let helper = Helper::create(&daemon.netlink, host).await?;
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
                if !daemon.netlink.has_filter(place.1, egress, priority).await? {
                    self.attachments.retain(|it| (it.0, it.1) != place);
                }
            }
            self.attach(hook, device).with_context(|| {
                format!("cannot attach a tc program to {name}: the kernel needs CONFIG_NET_CLS_ACT, and its sch_ingress and cls_bpf modules")
            })?;
        }
        self.programs_mut()?.routes.set(&daemon.config().routes)?;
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
    async fn attach_xdp(&mut self, daemon: &Daemon, nics: [Option<&Device>; 2]) -> Result<()> {
        let present = nics.map(|nic| nic.map(|nic| (nic.index, nic.mtu)));
        if self.wanted != Kernel::Xdp || self.xdp_tried.replace(present) == Some(present) {
            return Ok(());
        }
        let mut attach = |nic| {
            let attached = self.attach(Hook::NicDriver, nic);
            attached.map_err(|error| refusal::of_xdp(&error, nic))
        };
        self.xdp_refusal = nics.into_iter().flatten().try_for_each(&mut attach).err();
        let accepted = self.xdp_refusal.is_none();
        set_xdp(daemon, accepted).await?;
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
    async fn rewire(&mut self, daemon: &Daemon, wiring: Wiring) {
        if let Some(programs) = self.programs.as_ref().filter(|_| wiring != self.wiring) {
            programs.maps.set_wiring(wiring);
            self.count_losses(daemon).await;
            self.wiring = wiring;
            self.count_losses(daemon).await;
        }
    }

    fn programs_mut(&mut self) -> Result<&mut Programs> {
        self.programs.as_mut().context("no program is loaded")
    }
}

async fn set_xdp(daemon: &Daemon, attached: bool) -> Result<()> {
    let set = move |control: &mut super::control::Control, _| {
        if let Some(steering) = &mut control.steering {
            steering.set_xdp(attached);
        }
    };
    daemon.control.ask(set).await
}
