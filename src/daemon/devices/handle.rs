//! How the main thread starts the devices thread, sends it messages and reads its reports.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use dpillar_config::Config;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::context::DevicesContext;
use super::kernel_path::KernelPath;
use super::reconciler::Reconciler;
use super::report::DevicesReport;
use crate::daemon::mailbox::{DevicesMessage, Mailbox};

/// The longest that the main thread waits for a fresh report.
const ANSWER_LIMIT: Duration = Duration::from_secs(1);
/// The longest that the main thread waits for this one to clean up and end.
const STOP_LIMIT: Duration = Duration::from_secs(3);

/// The main thread's handle on the devices thread.
pub struct DevicesHandle {
    mailbox: Arc<Mailbox>,
    /// A report replaces the one before it, so the devices thread never waits for its reader.
    report: watch::Receiver<DevicesReport>,
    /// The number of the last request for a fresh report.
    requested: Cell<u64>,
    /// The number of the last request for a fresh report that timed out.
    overdue: Cell<u64>,
    /// A second receiver, which only [`Self::has_reported`] marks as having seen a report.
    unseen: RefCell<watch::Receiver<DevicesReport>>,
}

impl DevicesHandle {
    /// Starts the thread, with the caller's capabilities. The returned receiver resolves once the
    /// host device has its addresses, or with the reason why it cannot have them. It does not wait
    /// for missing NICs.
    pub fn start(
        context: DevicesContext,
        kernel: KernelPath,
        mailbox: Arc<Mailbox>,
    ) -> Result<(Self, oneshot::Receiver<Result<()>>)> {
        let reconciler = Reconciler::new(context, kernel, mailbox.clone());
        let reconciler = reconciler.context("cannot follow the kernel's network devices")?;
        let (publisher, report) = watch::channel(reconciler.report());
        let (started, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("devices".into());
        thread.spawn(move || reconciler.run(&publisher, started))?;
        let handle = Self {
            mailbox,
            unseen: report.clone().into(),
            report,
            requested: Cell::new(0),
            overdue: Cell::new(0),
        };
        Ok((handle, outcome))
    }

    /// The last published report. This never waits.
    pub fn report(&self) -> DevicesReport {
        self.report.borrow().clone()
    }

    /// Has the thread count the kernel's drops, and waits for the report that follows. After a wait
    /// that timed out, calls return the last report at once, until the thread has caught up.
    pub async fn fresh_report(&self) -> DevicesReport {
        let ticket = self.requested.get() + 1;
        self.requested.set(ticket);
        self.mailbox.post(DevicesMessage::Report(ticket));
        if self.report.borrow().answered_request >= self.overdue.get() {
            let mut reports = self.report.clone();
            let answer = reports.wait_for(|report| report.answered_request >= ticket);
            if timeout(ANSWER_LIMIT, answer).await.is_err() {
                self.overdue.set(ticket);
            }
        }
        self.report()
    }

    /// Whether a report has been published since the last call. One is due each second.
    pub fn has_reported(&self) -> bool {
        self.unseen.borrow_mut().borrow_and_update().has_changed()
    }

    pub fn configure(&self, config: Arc<Config>) {
        self.mailbox.post(DevicesMessage::Configure(config));
    }

    /// Stops the thread, which detaches the kernel path's programs first. Waits for at
    /// most [`STOP_LIMIT`].
    pub async fn stop(&self) {
        self.mailbox.post(DevicesMessage::Stop);
        let mut reports = self.report.clone();
        // The condition never holds, so the wait ends when the thread drops its sender.
        let ended = reports.wait_for(|_| false);
        if timeout(STOP_LIMIT, ended).await.is_err() {
            tracing::warn!("stopping without tidying up: the kernel does not answer on netlink");
        }
    }
}
