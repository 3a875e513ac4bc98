//! Waiting on conditions, with a limit, and giving up on Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::{During, Error, Result};

/// The usual limit of a wait. Only a failing test uses it up, so it suits a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// The longest that a wait blocks without looking at the clock and for a signal.
pub(crate) const GLANCE: Duration = Duration::from_millis(100);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Makes SIGINT, SIGTERM and SIGHUP fail every wait with [`Error::Interrupted`] instead of ending
/// the program, so that labs are dropped in good order.
pub fn stop_on_signals() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone()).during("catch signals")?;
    }
    Ok(())
}

/// Calls `probe` until it returns a value, for at most [`PATIENCE`]. An error ends the wait.
pub fn until<T>(what: &str, probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    until_within(PATIENCE, what, probe)
}

/// Like [`until`], with a limit of its own.
pub fn until_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let deadline = Deadline::after(limit);
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(value) = probe()? {
            return Ok(value);
        }
        deadline.check(what)?;
        thread::sleep(pause);
        pause = (pause * 2).min(GLANCE / 2);
    }
}

/// Lets `window` pass, for a measurement over time. To wait for something, use [`until`].
pub fn observe_for(window: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = window.checked_sub(start.elapsed()) {
        check_signals()?;
        thread::sleep(left.min(GLANCE));
    }
    Ok(())
}

fn check_signals() -> Result<()> {
    if INTERRUPTED.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
}

/// The end of a wait that blocks by its own means.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    start: Instant,
    limit: Duration,
}

impl Deadline {
    pub fn after(limit: Duration) -> Self {
        Self { start: Instant::now(), limit }
    }

    /// Fails if the wait for `what` should end.
    pub fn check(&self, what: &str) -> Result<()> {
        check_signals()?;
        if self.start.elapsed() > self.limit {
            return Err(Error::Timeout { what: what.to_owned(), limit: self.limit });
        }
        Ok(())
    }

    /// Repeats a call on a socket whose time-out is [`GLANCE`] until it completes.
    pub fn retry<T>(&self, what: &str, mut call: impl FnMut() -> std::io::Result<T>) -> Result<T> {
        use std::io::ErrorKind::{Interrupted, WouldBlock};
        loop {
            self.check(what)?;
            match call() {
                Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => {}
                result => return result.during(format!("wait for {what}")),
            }
        }
    }
}
