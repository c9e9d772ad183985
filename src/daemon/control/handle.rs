//! How other threads start the control thread, and send it messages.

use anyhow::{Context, Result, anyhow};
use dpillar_datapath::kernel::Steering;
use dpillar_forwarding::counters::CounterSet;
use dpillar_protocol::Node;
use dpillar_sys::privileges;
use dpillar_sys::process::ThreadPriority;
use tokio::sync::{mpsc, oneshot};

use super::messages::{Command, ControlMessage, Reply};
use super::outputs::OutputSinks;
use super::thread::ControlThread;

/// The messages that can wait. A sender that finds no room waits for it, and so loses nothing.
const BACKLOG: usize = 256;
/// The thread's nice value, where it is allowed: about nine times an ordinary thread's share of the
/// CPU.
const NICE: i32 = -10;
const STOPPED: &str = "the control thread has stopped";

/// Sends messages to the control thread. The thread ends when the last handle is dropped.
#[derive(Clone)]
pub struct ControlHandle(mpsc::Sender<ControlMessage>);

impl ControlHandle {
    /// Starts the thread, without capabilities. The node's time begins now.
    pub fn start(
        node: Node,
        steering: Option<Steering>,
        counter_set: CounterSet,
        sinks: OutputSinks,
    ) -> Result<Self> {
        let (sender, messages) = mpsc::channel(BACKLOG);
        let control = ControlThread::new(node, steering, counter_set, sinks);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build()?;
        let (report, outcome) = std::sync::mpsc::sync_channel(1);
        let thread = std::thread::Builder::new().name("control".into());
        thread.spawn(move || {
            ThreadPriority::raise_current(NICE);
            let _ = report.send(privileges::keep_only(&[]));
            let outcome = runtime.block_on(control.run(messages));
            outcome.expect("the control thread needs its timer");
        })?;
        outcome.recv()?.map(|()| Self(sender))
    }

    /// Sends a message and waits for its answer, as in `ask(ControlMessage::Snapshot)`.
    pub async fn ask<T>(&self, message: impl FnOnce(Reply<T>) -> ControlMessage) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let sent = self.0.send(message(reply)).await;
        sent.map_err(|_| anyhow!(STOPPED))?;
        answer.await.context(STOPPED)
    }

    /// Like [`Self::ask`], for a thread without a runtime.
    pub fn ask_blocking<T>(&self, message: impl FnOnce(Reply<T>) -> ControlMessage) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let sent = self.0.blocking_send(message(reply));
        sent.map_err(|_| anyhow!(STOPPED))?;
        answer.blocking_recv().context(STOPPED)
    }

    /// Sends a command, and waits until it has been carried out.
    pub async fn tell(&self, command: Command) -> Result<()> {
        self.ask(|done| ControlMessage::Command(command, done))
            .await
    }

    /// Like [`Self::tell`], for a thread without a runtime.
    pub fn tell_blocking(&self, command: Command) -> Result<()> {
        self.ask_blocking(|done| ControlMessage::Command(command, done))
    }
}
