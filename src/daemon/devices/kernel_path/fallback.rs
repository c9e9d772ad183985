//! Works out which mode the host's refusals leave in force, and logs when that changes.

use std::time::{Duration, Instant};

use dpillar_config::KernelMode;
use dpillar_datapath::kernel::SteeringReport;
use dpillar_topology::PerPort;
use tracing::{info, warn};

use super::refusal;

/// The least time before a warning is given again for a cause that comes and goes.
const REMINDER: Duration = Duration::from_secs(600);

/// What the configuration asks for, and what the host has refused of that.
#[derive(Clone, Default)]
pub struct Refusals {
    pub wanted: KernelMode,
    /// Why the programs could not be loaded, or attached to tc.
    pub of_programs: Option<String>,
    /// Why XDP could not be attached.
    pub of_xdp: Option<String>,
    /// Why the host device has no TAP, without which the programs carry only transit.
    pub of_tap: Option<String>,
    /// The NICs' names, for messages.
    pub nic_names: PerPort<String>,
}

/// The mode in force, and why that is less than the configuration asks for.
pub struct ModeInForce {
    pub mode: KernelMode,
    pub fallback: Option<String>,
}

/// Remembers the last warning about a fallback.
#[derive(Default)]
pub struct FallbackLog(Option<FallbackWarning>);

/// A warning about a fallback that has been logged.
struct FallbackWarning {
    cause: String,
    logged_at: Instant,
    /// The end of the fallback has been logged too.
    is_over: bool,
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
        let no_tap = self.of_tap.as_deref().map(refusal::of_missing_tap);
        let lesser = Vec::from_iter(why_no_xdp.into_iter().chain(no_tap));
        let fallback = why_no_programs.or((!lesser.is_empty()).then(|| lesser.join("; ")));
        ModeInForce { mode, fallback }
    }
}

impl FallbackLog {
    /// Logs one warning when a fallback begins or its cause changes, and one line when it ends.
    pub fn note(&mut self, refusals: &Refusals, steering: SteeringReport) {
        let ModeInForce { mode, fallback } = refusals.in_force(steering);
        let place = mode.location();
        match (fallback, &mut self.0) {
            (Some(cause), Some(warning)) if warning.covers(&cause) => {}
            (Some(cause), _) => {
                let wanted = refusals.wanted;
                if mode == wanted {
                    warn!("datapath.kernel is {wanted}, but {cause}");
                } else {
                    warn!(
                        "datapath.kernel is {wanted}, but frames are forwarded in {place}: {cause}"
                    );
                }
                self.0 = Some(FallbackWarning {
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
}

impl FallbackWarning {
    /// Whether this warning makes another one about `cause` needless.
    fn covers(&self, cause: &str) -> bool {
        self.cause == cause && (!self.is_over || self.logged_at.elapsed() < REMINDER)
    }
}
