//! Why a port cannot be opened.

use std::{fmt, io};

use super::{MAX_MTU, XdpMode};

/// Why a port cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum XdpError {
    /// The process lacks a privilege.
    #[error(
        "not permitted to {0}; an afxdp port needs CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW, outside \
         any user namespace"
    )]
    Forbidden(&'static str),
    /// The buffers cannot be pinned in memory.
    #[error("its buffers exceed the limit of locked memory; raise it, or grant CAP_IPC_LOCK")]
    LockedMemory,
    /// Some other software's program is on the interface.
    #[error(
        "it has another XDP program, {}with the ID {id}; remove that, or use a system port",
        name.as_ref().filter(|it| !it.is_empty()).map_or(String::new(), |it| format!("{it}, "))
    )]
    Foreign {
        /// The program's ID.
        id: u32,
        /// Its name, if this process may ask.
        name: Option<String>,
    },
    /// A switch that is running has the interface.
    #[error("it is an afxdp port of a running vswitch")]
    Taken,
    /// A queue has a socket already.
    #[error("its queue {0} is held by another AF_XDP socket")]
    QueueBusy(usize),
    /// The interface cannot have that many queues.
    #[error("it cannot have {wanted} queues: the most is {most}")]
    TooManyQueues {
        /// How many were asked for.
        wanted: usize,
        /// How many the interface and a port can have.
        most: usize,
    },
    /// The interface's queues cannot be changed.
    #[error("its driver keeps the number of queues at {0}")]
    FixedQueues(usize),
    /// No mode carries frames that long.
    #[error("an MTU of {0} is above {MAX_MTU}, the most that an afxdp port carries")]
    Mtu(u32),
    /// Each mode that was allowed has been tried.
    #[error("{}", list(.0))]
    NoMode(Vec<Refusal>),
    /// Some other call failed.
    #[error("the kernel refused to {0}: {1}")]
    Kernel(&'static str, io::Error),
}

/// Why one mode cannot be had.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    /// The program cannot be attached.
    #[error("{}", explain_attach(.0))]
    Attach(io::Error),
    /// The driver has XDP, and cannot share buffers.
    #[error("the driver does not support it")]
    Unsupported,
    /// The MTU needs frames of several buffers.
    #[error("the driver or the kernel does not support it at an MTU of {0}")]
    Mtu(u32),
    /// A socket cannot be bound.
    #[error("queue {0} cannot be bound: {1}")]
    Bind(usize, io::Error),
    /// The kernel's stack lies between the driver and the socket.
    #[error("it has no busy polling")]
    BusyPoll,
}

/// A mode that was tried in vain.
#[derive(Debug)]
pub struct Refusal(pub XdpMode, pub Obstacle);

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "no {} mode: {}", self.0, self.1)
    }
}

pub fn list(refusals: &[Refusal]) -> String {
    refusals.iter().map(Refusal::to_string).collect::<Vec<_>>().join("; ")
}

/// A link's failure comes with no message from the driver, so this gives the usual meanings.
fn explain_attach(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::EOPNOTSUPP) => "the driver has no XDP, or none with these settings".into(),
        Some(libc::ERANGE) => "its MTU, or its peer's, is too large for the driver's XDP".into(),
        Some(libc::ENOSPC) => {
            "it has too few queues for XDP; a veth needs as many as its peer sends on".into()
        }
        _ => format!("the program cannot be attached: {error}"),
    }
}

/// Names what was being done when a call failed.
pub fn during(doing: &'static str) -> impl FnOnce(io::Error) -> XdpError {
    move |error| match error.raw_os_error() {
        Some(libc::EPERM) => XdpError::Forbidden(doing),
        _ => XdpError::Kernel(doing, error),
    }
}
