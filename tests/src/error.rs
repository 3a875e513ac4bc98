//! Why a step of an experiment failed.

use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;
use std::{fmt, io};

/// The result of a step in the lab.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a step in the lab failed.
#[derive(thiserror::Error)]
pub enum Error {
    /// The process may not make namespaces.
    #[error(
        "cannot make a network namespace ({0}): run as root, or through tests/run or \
         `unshare --user --map-root-user`"
    )]
    Unprivileged(io::Error),
    /// There is no `vswitch` binary at this path.
    #[error("{} is missing: run `cargo build -p vswitch`, or set VSWITCH_BIN", .0.display())]
    NoBinary(PathBuf),
    /// A command failed, or a process that should be running has exited.
    #[error("`{command}` on host {host} ended with {status}: {output}")]
    Command {
        /// The host's name.
        host: String,
        /// The shell command.
        command: String,
        /// How it ended.
        status: ExitStatus,
        /// The end of what it printed.
        output: String,
    },
    /// A condition did not come true in time.
    #[error("waited {limit:?} in vain for {what}")]
    Timeout {
        /// The condition.
        what: String,
        /// How long it was given.
        limit: Duration,
    },
    /// Output or traffic was not as it should be.
    #[error("{0}")]
    Unexpected(String),
    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    System {
        /// What the call was for.
        action: String,
        /// The operating system's reason.
        cause: io::Error,
    },
    /// A signal asked the program to stop; see [`stop_on_signals`](crate::stop_on_signals).
    #[error("interrupted")]
    Interrupted,
}

/// Tests show an error through `unwrap` or by returning it, and both print this form.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Names the action that a system call was for.
pub(crate) trait During<T> {
    fn during(self, action: impl Into<String>) -> Result<T>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during(self, action: impl Into<String>) -> Result<T> {
        self.map_err(|cause| Error::System { action: action.into(), cause: cause.into() })
    }
}
