//! The live view's loop. Keys, signals and readings each come from a thread of their own, so the
//! screen answers at once even when the daemon does not.

use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal, raise};
use ratatui::crossterm::event::{self, Event as Input, KeyCode, KeyEvent, KeyModifiers};

use super::Args;
use super::server::Reading;
use super::terminal::{self, Screen};
use super::view::View;
use crate::cli::daemon::Client;

/// Events that can wait. A thread with a further one waits too.
const BACKLOG: usize = 64;
/// The screen is drawn at least this often, so that it shows when readings stop coming.
const REDRAW: Duration = Duration::from_secs(1);
const NO_TERMINAL: &str = "cannot use the terminal: try --once";

enum Event {
    Reading(Box<Result<Reading>>),
    Key(KeyCode),
    Resized,
    Suspend,
    Quit,
}

pub fn run(args: Args, first: Reading) -> Result<()> {
    let has_color = std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    let mut view = View::new(first, args.interval, args.all, has_color);
    let (sender, events) = mpsc::sync_channel(BACKLOG);
    // This comes first, since threads inherit the mask of signals.
    watch_signals(sender.clone())?;
    terminal::restore_on_panic();
    let mut screen = Screen::enter().context(NO_TERMINAL)?;
    watch_keys(sender.clone())?;
    watch_daemon(args.client, args.interval, sender)?;
    loop {
        let drawn = screen.draw(|frame| view.draw(frame, Instant::now()));
        drawn.context(NO_TERMINAL)?;
        let next = events.recv_timeout(REDRAW).ok();
        for event in next.into_iter().chain(events.try_iter().take(BACKLOG)) {
            match event {
                Event::Reading(reading) => view.update(*reading),
                Event::Key(key) => view.press(key),
                Event::Resized => {}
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
                Ok(Input::Resize(..)) => return Event::Resized,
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

fn watch_daemon(client: Client, interval: Duration, sender: SyncSender<Event>) -> Result<()> {
    feed(sender, move || {
        thread::sleep(interval);
        Event::Reading(Box::new(Reading::take(&client)))
    })
}

/// Starts a thread that sends each event that `next` waits for.
fn feed(sender: SyncSender<Event>, mut next: impl FnMut() -> Event + Send + 'static) -> Result<()> {
    thread::Builder::new().spawn(move || while sender.send(next()).is_ok() {})?;
    Ok(())
}
