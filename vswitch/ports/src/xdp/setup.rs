//! Finds the best mode that an interface has, and gives each of its queues a socket in that mode.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::error::{Obstacle, Refusal, XdpError, during};
use super::nic::{Channels, Nic};
use super::program::Program;
use super::socket::{Binding, Socket};
use super::{UNCHAINED_MTU, XdpMode, XdpSettings};
use crate::MAX_QUEUES;
use crate::netlink::Hook;

/// The kernel frees a queue some time after its socket is closed, and does not say when.
const RELEASE_LIMIT: Duration = Duration::from_secs(1);
const RELEASE_PAUSE: Duration = Duration::from_millis(5);

/// An interface whose frames all go to sockets.
pub struct Attachment {
    pub link: OwnedFd,
    pub sockets: Vec<Arc<Socket>>,
    pub mode: XdpMode,
    pub chains: bool,
    /// Why it has no better mode.
    pub passed_over: Vec<Refusal>,
}

/// What rules out one mode, or all.
enum Failure {
    Mode(Obstacle),
    Port(XdpError),
}

/// Repeats a call for as long as it may be failing for a queue that is being freed.
fn await_release(errno: i32, mut call: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    let deadline = Instant::now() + RELEASE_LIMIT;
    loop {
        match call() {
            Err(error) if error.raw_os_error() == Some(errno) && Instant::now() < deadline => {
                std::thread::sleep(RELEASE_PAUSE)
            }
            result => return result,
        }
    }
}

pub struct Setup<'a> {
    pub nic: &'a Nic,
    pub program: &'a Program,
    pub settings: XdpSettings,
    pub mtu: u32,
}

impl Setup<'_> {
    /// If this fails, the interface has the queues that it had.
    pub fn run(&self) -> Result<Attachment, XdpError> {
        let (Some(before), Some(wanted)) = (self.nic.channels(), self.settings.queues) else {
            return self.choose_mode();
        };
        let after = before.resized(wanted)?;
        if after == before {
            return self.choose_mode();
        }
        self.set_channels(after).map_err(during("change the number of queues"))?;
        // The first failure is the one to report.
        self.choose_mode().inspect_err(|_| drop(self.set_channels(before)))
    }

    /// A queue cannot be removed while it has a socket.
    fn set_channels(&self, channels: Channels) -> io::Result<()> {
        await_release(libc::EINVAL, || self.nic.set_channels(channels))
    }

    fn choose_mode(&self) -> Result<Attachment, XdpError> {
        let all = [XdpMode::ZeroCopy, XdpMode::Copy, XdpMode::Generic];
        let allowed = |mode: &XdpMode| self.settings.mode.is_none_or(|wanted| wanted == *mode);
        let mut passed_over = Vec::new();
        // Many NICs reset when a program comes or goes, so the first two modes share a link.
        let mut attached: Option<(Hook, OwnedFd)> = None;
        for mode in all.into_iter().filter(allowed) {
            if mode == XdpMode::Generic && self.settings.busy_poll {
                passed_over.push(Refusal(mode, Obstacle::BusyPoll));
                continue;
            }
            let hook = if mode == XdpMode::Generic { Hook::Generic } else { Hook::Driver };
            let kept = attached.take().filter(|(at, _)| *at == hook).map(|(_, link)| link);
            let link = match kept.map_or_else(|| self.program.attach(self.nic.index, hook), Ok) {
                Ok(link) => link,
                Err(error) => {
                    passed_over.push(Refusal(mode, Obstacle::Attach(error)));
                    continue;
                }
            };
            match self.bind_in(mode) {
                Ok((sockets, chains)) => {
                    return Ok(Attachment { link, sockets, mode, chains, passed_over });
                }
                Err(Failure::Mode(obstacle)) => passed_over.push(Refusal(mode, obstacle)),
                Err(Failure::Port(error)) => return Err(error),
            }
            attached = Some((hook, link));
        }
        Err(XdpError::NoMode(passed_over))
    }

    /// Takes chains of buffers if they are to be had, so that the MTU is free to grow.
    fn bind_in(&self, mode: XdpMode) -> Result<(Vec<Arc<Socket>>, bool), Failure> {
        let zero_copy = mode == XdpMode::ZeroCopy;
        match self.bind_all(Binding { zero_copy, chains: true }) {
            Err(Failure::Mode(_)) if self.mtu > UNCHAINED_MTU => {
                Err(Failure::Mode(Obstacle::Mtu(self.mtu)))
            }
            Err(Failure::Mode(_)) => {
                Ok((self.bind_all(Binding { zero_copy, chains: false })?, false))
            }
            sockets => Ok((sockets?, true)),
        }
    }

    /// If the driver does not say how many queues it has, they end at the first that is refused.
    fn bind_all(&self, binding: Binding) -> Result<Vec<Arc<Socket>>, Failure> {
        let known = self.nic.channels().map(|channels| channels.receiving());
        if let Some(wanted) = known.filter(|&queues| queues > MAX_QUEUES) {
            return Err(Failure::Port(XdpError::TooManyQueues { wanted, most: MAX_QUEUES }));
        }
        let mut sockets = Vec::new();
        for queue in 0..known.unwrap_or(MAX_QUEUES) {
            let socket = Socket::new(self.settings.busy_poll).map_err(Failure::Port)?;
            let bind = || socket.bind(self.nic.index, queue, binding);
            if let Err(error) = await_release(libc::EBUSY, bind) {
                return Err(match error.raw_os_error() {
                    Some(libc::EINVAL) if known.is_none() && queue != 0 => break,
                    Some(libc::EBUSY) => Failure::Port(XdpError::QueueBusy(queue)),
                    Some(libc::EOPNOTSUPP) => Failure::Mode(Obstacle::Unsupported),
                    _ => Failure::Mode(Obstacle::Bind(queue, error)),
                });
            }
            let entered = self.program.sockets.insert(queue as u32, &socket.fd);
            entered.map_err(during("give the program a socket")).map_err(Failure::Port)?;
            sockets.push(Arc::new(socket));
        }
        if self.settings.queues.is_some_and(|wanted| wanted != sockets.len()) {
            return Err(Failure::Port(XdpError::FixedQueues(sockets.len())));
        }
        Ok(sockets)
    }
}
