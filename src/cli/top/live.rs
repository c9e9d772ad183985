//! The live view's loop. Keys, signals, readings and sweeps each come from a thread of their own, so
//! the screen answers at once even when the daemon does not.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal, raise};
use ratatui::crossterm::event::{self, Event as Input, KeyCode, KeyEvent, KeyModifiers};

use super::Args;
use super::fabric::FabricReport;
use super::server::Reading;
use super::terminal::{self, Screen};
use super::view::{Options, View};

/// Events that can wait. A thread with a further one waits too.
const BACKLOG: usize = 64;
/// The screen is drawn at least this often, so that it shows when readings stop coming.
const REDRAW: Duration = Duration::from_secs(1);
/// Servers measure their links once a second, so the fabric is swept no more often.
const MIN_SWEEP_GAP: Duration = Duration::from_secs(1);
/// A sweep's progress is shown after so many servers, which is 20 times a second.
const PROGRESS_STEP: usize = 10;
const NO_TERMINAL: &str = "cannot use the terminal: try --once";

enum Event {
    Reading(Box<Result<Reading>>),
    Asked(usize),
    Swept(Box<Result<FabricReport>>),
    Key(KeyCode),
    Redraw,
    Suspend,
    Quit,
}

/// The thread that sweeps the fabric, for as long as that page is shown.
struct Sweeper {
    is_wanted: Arc<AtomicBool>,
    /// Wakes the thread when the page is opened.
    bell: SyncSender<()>,
}

pub fn run(args: Args, first: Reading) -> Result<()> {
    let options = Options {
        interval: args.interval,
        has_color: std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty()),
        shows_fabric: args.fabric,
        shows_all: args.all,
    };
    let (mut view, args) = (View::new(first, options), Arc::new(args));
    let (sender, events) = mpsc::sync_channel(BACKLOG);
    // This comes first, since threads inherit the mask of signals.
    watch_signals(sender.clone())?;
    terminal::restore_on_panic();
    let mut screen = Screen::enter().context(NO_TERMINAL)?;
    watch_keys(sender.clone())?;
    watch_daemon(args.clone(), sender.clone())?;
    let sweeper = Sweeper::start(args, sender)?;
    loop {
        sweeper.set_wanted(view.options.shows_fabric);
        let drawn = screen.draw(|frame| view.draw(frame, Instant::now()));
        drawn.context(NO_TERMINAL)?;
        let next = events.recv_timeout(REDRAW).ok();
        for event in next.into_iter().chain(events.try_iter().take(BACKLOG)) {
            match event {
                Event::Reading(reading) => view.update(*reading),
                Event::Asked(servers) => view.note_progress(servers),
                Event::Swept(report) => view.update_fabric(*report),
                Event::Key(key) => view.press(key),
                Event::Redraw => {}
                Event::Suspend => {
                    drop(screen);
                    raise(Signal::SIGSTOP)?;
                    screen = Screen::enter().context(NO_TERMINAL)?;
                }
                Event::Quit => return Ok(()),
            }
        }
    }
}

/// Turns the signals that would end or stop the process into events, so that the terminal is
/// restored first.
fn watch_signals(sender: SyncSender<Event>) -> Result<()> {
    use Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP};
    let signals = SigSet::from_iter([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP]);
    signals.thread_block()?;
    feed(sender, move || match signals.wait() {
        Ok(SIGTSTP) => Event::Suspend,
        _ => Event::Quit,
    })
}

fn watch_keys(sender: SyncSender<Event>) -> Result<()> {
    feed(sender, || {
        loop {
            match event::read() {
                Ok(Input::Key(key)) => return meaning(key),
                Ok(Input::Resize(..)) => return Event::Redraw,
                Ok(_) => {}
                Err(_) => return Event::Quit,
            }
        }
    })
}

/// In raw mode the terminal sends Ctrl-C and Ctrl-Z as keys, not as signals.
fn meaning(key: KeyEvent) -> Event {
    match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
        (KeyCode::Char('c' | 'd'), true) | (KeyCode::Char('q') | KeyCode::Esc, _) => Event::Quit,
        (KeyCode::Char('z'), true) => Event::Suspend,
        (code, _) => Event::Key(code),
    }
}

fn watch_daemon(args: Arc<Args>, sender: SyncSender<Event>) -> Result<()> {
    feed(sender, move || {
        thread::sleep(args.interval);
        Event::Reading(Box::new(Reading::take(&args.client)))
    })
}

impl Sweeper {
    fn start(args: Arc<Args>, sender: SyncSender<Event>) -> Result<Self> {
        let is_wanted = Arc::new(AtomicBool::new(false));
        let (bell, opened) = mpsc::sync_channel(1);
        let (wanted, gap) = (is_wanted.clone(), args.interval.max(MIN_SWEEP_GAP));
        feed(sender.clone(), move || {
            let _ = opened.recv_timeout(gap);
            match wanted.load(SeqCst) {
                true => sweep(&args, &wanted, &sender),
                false => Event::Redraw,
            }
        })?;
        Ok(Self { is_wanted, bell })
    }

    fn set_wanted(&self, wanted: bool) {
        if !self.is_wanted.swap(wanted, SeqCst) && wanted {
            let _ = self.bell.try_send(());
        }
    }
}

/// A sweep is given up if its page is closed meanwhile.
fn sweep(args: &Args, is_wanted: &AtomicBool, sender: &SyncSender<Event>) -> Event {
    let is_given_up = AtomicBool::new(false);
    let progress = |asked: usize| {
        if !is_wanted.load(SeqCst) {
            is_given_up.store(true, SeqCst);
            return ControlFlow::Break(());
        }
        if asked.is_multiple_of(PROGRESS_STEP) {
            let _ = sender.try_send(Event::Asked(asked));
        }
        ControlFlow::Continue(())
    };
    let reading = Reading::take(&args.client);
    let report = reading.and_then(|reading| super::ask_fabric(args, &reading, progress));
    match is_given_up.load(SeqCst) {
        true => Event::Redraw,
        false => Event::Swept(Box::new(report)),
    }
}

/// Starts a thread that sends each event that `next` waits for.
fn feed(sender: SyncSender<Event>, mut next: impl FnMut() -> Event + Send + 'static) -> Result<()> {
    thread::Builder::new().spawn(move || while sender.send(next()).is_ok() {})?;
    Ok(())
}
