//! Puts the terminal in raw mode on its alternate screen, and restores it afterwards, even on a
//! panic.

use std::io::{self, IsTerminal, Stdout};
use std::mem::ManuallyDrop;

use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::terminal::{
    self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen,
};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::Size;
use ratatui::{Frame, Terminal};

/// The terminal in raw mode, on its alternate screen, until this is dropped.
///
/// ratatui's own clean-up is skipped, because it panics once the terminal has been closed.
pub struct Screen(ManuallyDrop<Terminal<CrosstermBackend<Stdout>>>);

/// Whether the output goes to a terminal that can be drawn on.
pub fn is_usable() -> bool {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    io::stdout().is_terminal() && !is_dumb && size().is_some()
}

/// The terminal's size. `None` if it has not been set, as on a serial console.
pub fn size() -> Option<Size> {
    let size = terminal::window_size().ok()?;
    (size.columns > 0 && size.rows > 0).then_some(Size::new(size.columns, size.rows))
}

/// Restores the terminal before a panic's message is printed, so that it can be read.
pub fn restore_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        restore();
        report(panic);
        std::process::exit(1);
    }));
}

impl Screen {
    pub fn enter() -> io::Result<Self> {
        let terminal = Terminal::new(CrosstermBackend::new(io::stdout()))?;
        terminal::enable_raw_mode()?;
        let screen = Self(ManuallyDrop::new(terminal));
        execute!(io::stdout(), EnterAlternateScreen, Clear(ClearType::All))?;
        Ok(screen)
    }

    pub fn draw(&mut self, render: impl FnOnce(&mut Frame)) -> io::Result<()> {
        self.0.draw(render).map(drop)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        restore();
    }
}

fn restore() {
    let _ = terminal::disable_raw_mode();
    let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
}
