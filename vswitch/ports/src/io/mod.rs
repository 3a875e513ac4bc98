//! A worker's reading, writing and sleeping.
//!
//! The worker watches descriptors, queues sends, and calls [`Io::turn`], which does all of it in one
//! system call with io_uring. Where that is missing or blocked, epoll and one call per frame stand
//! in. Either way a send never waits: it succeeds or comes back refused, so order is kept.

mod ancillary;
mod buffers;
mod syscall;
mod uring;

use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use vswitch_packet::layout::TAG_AT;
use vswitch_packet::{DropReason, Frame, MAX_FRAME, Pool, Segmenter, vnet};

pub use self::ancillary::Ancillary;
use crate::sys;

/// The caller's name for a descriptor. Small numbers keep the tables small.
pub type Token = u32;

/// What kind of descriptor a channel is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Medium {
    Tap,
    Packet,
    Udp,
    /// It carries nothing, and ends a wait when it is readable.
    Alarm,
}

/// A descriptor that carries frames or datagrams.
pub struct Channel {
    fd: OwnedFd,
    medium: Medium,
}

impl Channel {
    pub(crate) fn new(fd: OwnedFd, medium: Medium) -> Channel {
        Channel { fd, medium }
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Wakes a worker from another thread.
#[derive(Clone)]
pub struct Doorbell(Arc<File>);

impl Doorbell {
    /// A new doorbell, for one [`Io`].
    pub fn new() -> io::Result<Doorbell> {
        Ok(Doorbell(Arc::new(sys::eventfd()?.into())))
    }

    /// Ends the current or the next wait. Waits are edge-triggered, so nobody reads the counter.
    pub fn ring(&self) {
        // The only failure is a counter at 2^64.
        let _ = (&*self.0).write(&1u64.to_ne_bytes());
    }
}

/// One or more UDP datagrams for one destination.
#[derive(Debug)]
pub struct Datagrams {
    /// The datagrams, end to end. Take the buffer from [`Io::spare_buffer`].
    pub bytes: Vec<u8>,
    /// The destination.
    pub to: SocketAddr,
    /// The source address, where the route's choice will not do.
    pub from: Option<IpAddr>,
    /// The size of each datagram but the last, if there are several.
    pub segment_size: Option<usize>,
    /// Their time to live, where the host's will not do.
    pub ttl: Option<u8>,
}

/// Something to send.
#[derive(Debug)]
pub enum Outgoing {
    /// A frame.
    Frame(Frame),
    /// A super-frame that stands for several frames. If it is refused, they come back one by one.
    Joined(Frame),
    /// Datagrams.
    Datagrams(Datagrams),
}

impl Outgoing {
    fn bytes(&self) -> &[u8] {
        match self {
            Outgoing::Frame(frame) | Outgoing::Joined(frame) => frame,
            Outgoing::Datagrams(datagrams) => &datagrams.bytes,
        }
    }
}

/// How received datagrams came. IPv4 addresses are never in their mapped form.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The sender.
    pub from: SocketAddr,
    /// The address that they were sent to.
    pub to: Option<IpAddr>,
    /// The size of each datagram but the last. Never zero.
    pub stride: usize,
}

/// What happened on a descriptor.
#[derive(Debug)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Completion {
    /// A frame arrived, with its offload and its VLAN tag in place.
    Frame { token: Token, frame: Frame },
    /// A frame arrived that cannot be used.
    Unusable { token: Token, reason: DropReason },
    /// One or more datagrams arrived, end to end.
    Datagrams { token: Token, bytes: Frame, arrival: Arrival },
    /// The kernel refused a send.
    Refused { token: Token, outgoing: Outgoing, errno: i32 },
}

/// The kernel interface that an [`Io`] uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// io_uring, with multishot receives into a ring of buffers.
    Uring,
    /// epoll, and a system call for each frame.
    Epoll,
}

/// What engines have finished, and the buffers that they are done with.
#[derive(Default)]
struct Results {
    completions: Vec<Completion>,
    spare: Vec<Vec<u8>>,
}

impl Results {
    const MAX_SPARE: usize = 64;

    fn received(
        &mut self,
        (token, medium): (Token, Medium),
        mut bytes: Frame,
        ancillary: Ancillary,
        pool: &mut Pool,
    ) {
        let reason = match (medium, ancillary.arrival(bytes.len())) {
            (Medium::Udp, Some(arrival)) => {
                return self.completions.push(Completion::Datagrams { token, bytes, arrival });
            }
            (Medium::Udp, None) => return pool.give(bytes),
            _ => match unwrap(&mut bytes, &ancillary) {
                Ok(()) => return self.completions.push(Completion::Frame { token, frame: bytes }),
                Err(reason) => reason,
            },
        };
        pool.give(bytes);
        self.completions.push(Completion::Unusable { token, reason });
    }

    fn sent(&mut self, token: Token, outgoing: Outgoing, errno: Option<i32>, pool: &mut Pool) {
        match (outgoing, errno) {
            (Outgoing::Frame(frame) | Outgoing::Joined(frame), None) => pool.give(frame),
            (Outgoing::Datagrams(datagrams), None) => self.recycle(datagrams.bytes),
            (outgoing, Some(errno)) => self.refused(token, outgoing, errno, pool),
        }
    }

    #[cold]
    fn refused(&mut self, token: Token, mut outgoing: Outgoing, errno: i32, pool: &mut Pool) {
        let mut refuse =
            |outgoing| self.completions.push(Completion::Refused { token, outgoing, errno });
        if let Outgoing::Frame(frame) | Outgoing::Joined(frame) = &mut outgoing {
            frame.remove(0, vnet::LEN);
        }
        let Outgoing::Joined(joined) = outgoing else { return refuse(outgoing) };
        if let Ok(segmenter) = Segmenter::new(&joined) {
            let parts =
                (0..segmenter.count(&joined)).map(|at| segmenter.cut(&joined, at..at + 1, pool));
            parts.map(Outgoing::Frame).for_each(refuse);
        }
        pool.give(joined);
    }

    fn recycle(&mut self, mut bytes: Vec<u8>) {
        if self.spare.len() < Results::MAX_SPARE {
            bytes.clear();
            self.spare.push(bytes);
        }
    }
}

/// Turns what the kernel delivered into the frame that was on the wire, with its offload.
fn unwrap(frame: &mut Frame, ancillary: &Ancillary) -> Result<(), DropReason> {
    let header = *frame.first_chunk().ok_or(DropReason::TruncatedEthernet)?;
    frame.remove(0, vnet::LEN);
    // Buffers are longer than the limit, so this also catches a frame that did not fit in one.
    if frame.len() > MAX_FRAME {
        return Err(DropReason::TooBig);
    }
    vnet::apply(&header, frame)?;
    if let Some(tag) = ancillary.vlan_tag
        && frame.len() >= TAG_AT
    {
        frame.insert(TAG_AT, &tag);
    }
    Ok(())
}

enum Backend {
    Uring(Box<uring::Ring>),
    Epoll(syscall::Poller),
}

/// One worker's input and output. It stays on the thread that made it.
pub struct Io {
    backend: Backend,
    results: Results,
}

impl Io {
    /// Sets up the `wanted` engine. If that is io_uring and cannot be had, sets up epoll and also
    /// returns the reason.
    pub fn new(wanted: Engine, doorbell: &Doorbell) -> io::Result<(Io, Option<io::Error>)> {
        let ring = (wanted == Engine::Uring).then(|| uring::Ring::new(doorbell.clone()));
        let (backend, obstacle) = match ring {
            Some(Ok(ring)) => (Backend::Uring(Box::new(ring)), None),
            other => (Backend::Epoll(syscall::Poller::new(doorbell)?), other.and_then(Result::err)),
        };
        Ok((Io { backend, results: Results::default() }, obstacle))
    }

    /// Starts receiving from `channel`.
    pub fn watch(&mut self, token: Token, channel: Arc<Channel>) -> io::Result<()> {
        match &mut self.backend {
            Backend::Uring(ring) => {
                ring.watch(token, channel);
                Ok(())
            }
            Backend::Epoll(poller) => poller.watch(token, channel),
        }
    }

    /// Has a wait end when `alarm` is readable.
    pub fn watch_alarm(&mut self, token: Token, alarm: &OwnedFd) -> io::Result<()> {
        self.watch(token, Arc::new(Channel::new(alarm.try_clone()?, Medium::Alarm)))
    }

    /// Stops receiving under `token`, and returns what has completed under it, so that the token
    /// can name something else.
    pub fn unwatch(&mut self, token: Token, pool: &mut Pool) -> io::Result<Vec<Completion>> {
        match &mut self.backend {
            Backend::Uring(ring) => ring.unwatch(token, &mut self.results, pool)?,
            Backend::Epoll(poller) => poller.unwatch(token)?,
        }
        Ok(self.results.completions.extract_if(.., |done| done.token() == token).collect())
    }

    /// Hands the kernel the queued sends now. What comes of them waits for the next turn.
    pub fn flush(&mut self, pool: &mut Pool) -> io::Result<()> {
        match &mut self.backend {
            Backend::Uring(ring) => ring.enter(Some(Duration::ZERO), &mut self.results, pool),
            Backend::Epoll(_) => Ok(()),
        }
    }

    /// An empty buffer for [`Datagrams::bytes`].
    pub fn spare_buffer(&mut self) -> Vec<u8> {
        self.results.spare.pop().unwrap_or_default()
    }

    /// Takes back a buffer that was not sent.
    pub fn recycle(&mut self, bytes: Vec<u8>) {
        self.results.recycle(bytes);
    }

    /// Sends now, or by the next turn. A frame starts with its virtio-net header.
    pub(crate) fn send(
        &mut self,
        token: Token,
        channel: &Arc<Channel>,
        outgoing: Outgoing,
        pool: &mut Pool,
    ) {
        match &mut self.backend {
            Backend::Uring(ring) => ring.send(token, channel, outgoing, &mut self.results, pool),
            Backend::Epoll(_) => {
                let errno = syscall::send(channel, &outgoing).err().and_then(|e| e.raw_os_error());
                self.results.sent(token, outgoing, errno, pool);
            }
        }
    }

    /// Finishes the queued sends and moves what has happened to `completions`. If nothing has, it
    /// may first wait for up to `patience`, or for ever if that is `None`.
    pub fn turn(
        &mut self,
        patience: Option<Duration>,
        completions: &mut Vec<Completion>,
        pool: &mut Pool,
    ) -> io::Result<()> {
        let idle = self.results.completions.is_empty();
        let patience = if idle { patience } else { Some(Duration::ZERO) };
        match &mut self.backend {
            Backend::Uring(ring) => ring.turn(patience, &mut self.results, pool)?,
            Backend::Epoll(poller) => poller.turn(patience, &mut self.results, pool)?,
        }
        completions.append(&mut self.results.completions);
        Ok(())
    }
}

impl Completion {
    /// The token of the descriptor that this is about.
    pub fn token(&self) -> Token {
        match *self {
            Completion::Frame { token, .. }
            | Completion::Unusable { token, .. }
            | Completion::Datagrams { token, .. }
            | Completion::Refused { token, .. } => token,
        }
    }
}

/// The drop reason for a send that the kernel refused with `errno`.
pub fn refusal_reason(errno: i32) -> DropReason {
    match errno {
        libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM => DropReason::TxQueueFull,
        libc::EMSGSIZE => DropReason::TooBig,
        libc::EIO | libc::ENETDOWN | libc::ENXIO | libc::ENODEV | libc::EBADFD => {
            DropReason::PortDown
        }
        _ => DropReason::TxError,
    }
}

#[cfg(test)]
mod tests {
    use vswitch_packet::build::Packet;
    use vswitch_packet::join_datagrams;

    use super::*;

    #[test]
    fn joined_frames_that_are_refused_come_back_one_by_one() {
        let frames = [0, 1, 2].map(|id| Packet { id, ..Packet::udp4() }.pending(&[id as u8; 9]));
        let (mut results, pool) = (Results::default(), &mut Pool::default());
        let (mut joined, _) = join_datagrams(&frames, pool).unwrap();
        joined.insert(0, &vnet::describe(&joined));
        results.sent(7, Outgoing::Joined(joined), Some(libc::EIO), pool);
        let refused = results.completions.into_iter().map(|completion| match completion {
            Completion::Refused { token: 7, outgoing: Outgoing::Frame(frame), .. } => frame,
            other => panic!("{other:?}"),
        });
        assert_eq!(refused.collect::<Vec<_>>(), frames);
    }
}
