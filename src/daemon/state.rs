//! What the main thread's tasks share: the handles on the other threads, and what the tasks record
//! for each other.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::sync::Arc;

use dpillar_config::Config;
use dpillar_datapath::Datapath;
use dpillar_diagnostics::Diagnosis;
use dpillar_forwarding::counters::CounterSet;
use dpillar_metrics::{Metrics, SourceMeter};
use tokio::sync::Mutex;

use super::control::{ControlHandle, MapVersion};
use super::devices::DevicesHandle;
use super::stderr::Stderr;
use super::systemd::Notifier;

/// What the main thread's tasks share.
pub struct Daemon {
    /// The configuration in force. A reload replaces it.
    pub config: RefCell<Arc<Config>>,
    pub datapath: Arc<Datapath>,
    pub control: ControlHandle,
    pub devices: DevicesHandle,
    pub notifier: Notifier,
    pub metrics: Metrics,
    pub counter_set: CounterSet,
    pub sources: RefCell<SourceMeter>,
    pub stderr: Stderr,
    pub diagnosis: Mutex<DiagnosisCache>,
    pub state: RefCell<DaemonState>,
}

/// What the main thread's tasks record for the status to show.
#[derive(Default)]
pub struct DaemonState {
    /// The configuration file as the last reload read it. Settings that need a restart are in here,
    /// but are not in force.
    pub reloaded: Option<Config>,
    pub stopping: bool,
    /// A worker did not run its loop during the last health check, although it was woken.
    pub worker_stuck: bool,
    /// The devices thread has published no report for some seconds.
    pub netlink_stalled: bool,
    /// Why the last reload changed nothing.
    pub reload_error: Option<String>,
    /// Why the control socket's file could not be made again.
    pub socket_error: Option<String>,
    /// Why the roster could not be stored.
    pub state_error: Option<String>,
}

/// The last diagnosis, which stays valid until the fault map changes.
#[derive(Default)]
pub struct DiagnosisCache {
    pub made_from: Option<MapVersion>,
    pub diagnosis: Rc<Diagnosis>,
}

impl Daemon {
    pub fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }

    /// Borrows the mutable state. Never hold the borrow across an `await`, since a second borrow
    /// panics.
    pub fn state(&self) -> RefMut<'_, DaemonState> {
        self.state.borrow_mut()
    }
}
