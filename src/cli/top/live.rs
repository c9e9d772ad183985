//! The live view's event loop. Keys, signals, readings and sweeps each come from a thread of their
//! own, through one channel, so the screen responds at once even when the daemon does not.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal, raise};
use ratatui::crossterm::event::{self, Event as Input, KeyCode, KeyEvent, KeyModifiers};

use super::Args;
use super::fabric::FabricReport;
use super::server::DaemonReading;
use super::terminal::{self, Screen};
use super::view::{View, ViewOptions};

/// The capacity of the event channel. A thread blocks while the channel is full.
const BACKLOG: usize = 64;
/// The screen is drawn at least this often, so that it shows when readings stop coming.
const REDRAW: Duration = Duration::from_secs(1);
/// Servers measure their links once a second, so the fabric is swept no more often.
const MIN_SWEEP_GAP: Duration = Duration::from_secs(1);
/// A sweep reports its progress after this many servers, which is 20 times a second.
const PROGRESS_STEP: usize = 10;
const NO_TERMINAL: &str = "cannot use the terminal: try --once";

/// What the other threads send to the event loop.
enum UiEvent {
    Reading(Box<Result<DaemonReading>>),
    /// The sweep that is under way has asked this many servers.
    Asked(usize),
    /// A sweep has finished.
    Swept(Box<Result<FabricReport>>),
    Key(KeyCode),
    Redraw,
    /// Ctrl-Z or SIGTSTP.
    Suspend,
    Quit,
}

/// Shows the live view until the user quits. `first` is the daemon's first reading.
pub fn run(args: Args, first: DaemonReading) -> Result<()> {
    let options = ViewOptions {
        interval: args.interval,
        has_color: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
        shows_fabric: args.fabric,
        shows_all: args.all,
    };
    let mut view = View::new(first, options);
    let args = Arc::new(args);
    let (sender, events) = mpsc::sync_channel(BACKLOG);
    // The signals are blocked before any other thread starts, so that all threads inherit the mask.
    watch_signals(sender.clone())?;
    terminal::restore_on_panic();
    let mut screen = Screen::enter().context(NO_TERMINAL)?;
    watch_keys(sender.clone())?;
    watch_daemon(args.clone(), sender.clone())?;
    let is_sweep_wanted = Arc::new(AtomicBool::new(false));
    let wake_sweeper = watch_fabric(args, is_sweep_wanted.clone(), sender)?;
    loop {
        let was_wanted = is_sweep_wanted.swap(view.options.shows_fabric, SeqCst);
        if view.options.shows_fabric && !was_wanted {
            let _ = wake_sweeper.try_send(());
        }
        let drawn = screen.draw(|frame| view.draw(frame, Instant::now()));
        drawn.context(NO_TERMINAL)?;
        // The events that have piled up are all handled before the screen is drawn again.
        let next = events.recv_timeout(REDRAW).ok();
        for event in next.into_iter().chain(events.try_iter().take(BACKLOG)) {
            match event {
                UiEvent::Reading(reading) => view.update(*reading),
                UiEvent::Asked(servers) => view.asked = servers,
                UiEvent::Swept(report) => view.update_fabric(*report),
                UiEvent::Key(key) => view.press(key),
                UiEvent::Redraw => {}
                UiEvent::Suspend => {
                    drop(screen);
                    raise(Signal::SIGSTOP)?;
                    screen = Screen::enter().context(NO_TERMINAL)?;
                }
                UiEvent::Quit => return Ok(()),
            }
        }
    }
}

/// Turns the signals that would end or stop the process into events, so that the terminal is
/// restored first.
fn watch_signals(sender: SyncSender<UiEvent>) -> Result<()> {
    use Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP};
    let signals = SigSet::from_iter([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP]);
    signals.thread_block()?;
    spawn_event_source(sender, move || match signals.wait() {
        Ok(SIGTSTP) => UiEvent::Suspend,
        _ => UiEvent::Quit,
    })
}

fn watch_keys(sender: SyncSender<UiEvent>) -> Result<()> {
    spawn_event_source(sender, || {
        loop {
            match event::read() {
                Ok(Input::Key(key)) => return event_for_key(key),
                Ok(Input::Resize(..)) => return UiEvent::Redraw,
                Ok(_) => {}
                Err(_) => return UiEvent::Quit,
            }
        }
    })
}

/// The event for a key. In raw mode the terminal sends Ctrl-C and Ctrl-Z as keys, not as signals.
fn event_for_key(key: KeyEvent) -> UiEvent {
    match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
        (KeyCode::Char('c' | 'd'), true) | (KeyCode::Char('q') | KeyCode::Esc, _) => UiEvent::Quit,
        (KeyCode::Char('z'), true) => UiEvent::Suspend,
        (code, _) => UiEvent::Key(code),
    }
}

/// Takes a reading of the daemon after every interval.
fn watch_daemon(args: Arc<Args>, sender: SyncSender<UiEvent>) -> Result<()> {
    spawn_event_source(sender, move || {
        thread::sleep(args.interval);
        UiEvent::Reading(Box::new(DaemonReading::take(&args.client)))
    })
}

/// Sweeps the fabric again and again while `is_wanted` says that its page is shown. Returns a
/// channel that wakes the thread, for when the page is opened.
fn watch_fabric(
    args: Arc<Args>,
    is_wanted: Arc<AtomicBool>,
    sender: SyncSender<UiEvent>,
) -> Result<SyncSender<()>> {
    let (wake, opened) = mpsc::sync_channel(1);
    spawn_event_source(sender.clone(), move || {
        let _ = opened.recv_timeout(args.interval.max(MIN_SWEEP_GAP));
        if is_wanted.load(SeqCst) {
            sweep(&args, &is_wanted, &sender)
        } else {
            UiEvent::Redraw
        }
    })?;
    Ok(wake)
}

/// Sweeps the fabric once, and sends its progress. The sweep is cancelled if the fabric's page is
/// closed meanwhile.
fn sweep(args: &Args, is_wanted: &AtomicBool, sender: &SyncSender<UiEvent>) -> UiEvent {
    let is_cancelled = AtomicBool::new(false);
    let progress = |asked: usize| {
        if !is_wanted.load(SeqCst) {
            is_cancelled.store(true, SeqCst);
            return ControlFlow::Break(());
        }
        if asked.is_multiple_of(PROGRESS_STEP) {
            let _ = sender.try_send(UiEvent::Asked(asked));
        }
        ControlFlow::Continue(())
    };
    let reading = DaemonReading::take(&args.client);
    let report = reading
        .and_then(|reading| FabricReport::gather(&args.client, &reading, args.limit, progress));
    if is_cancelled.load(SeqCst) {
        UiEvent::Redraw
    } else {
        UiEvent::Swept(Box::new(report))
    }
}

/// Starts a thread that calls `next`, which blocks until it has an event, and sends each event to
/// the loop.
fn spawn_event_source(
    sender: SyncSender<UiEvent>,
    mut next: impl FnMut() -> UiEvent + Send + 'static,
) -> Result<()> {
    thread::Builder::new().spawn(move || while sender.send(next()).is_ok() {})?;
    Ok(())
}
