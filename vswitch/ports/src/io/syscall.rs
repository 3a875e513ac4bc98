//! The engine of last resort: epoll, and one system call for each frame.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll};
use socket2::SockAddr;
use vswitch_packet::{BATCH, Frame, MAX_FRAME, Pool};

use super::ancillary::{Ancillary, CONTROL_LEN, Control, NAME_LEN};
use super::{Channel, Datagrams, Doorbell, Medium, Outgoing, Results, Token};

const DOORBELL: mio::Token = mio::Token(usize::MAX);

pub struct Poller {
    poll: Poll,
    events: Events,
    channels: Vec<Option<Arc<Channel>>>,
    /// Events are edge-triggered, so a descriptor stays here until it has been read dry.
    readable: Vec<Token>,
}

impl Poller {
    pub fn new(doorbell: &Doorbell) -> io::Result<Poller> {
        let poll = Poll::new()?;
        let bell = &mut SourceFd(&doorbell.0.as_raw_fd());
        poll.registry().register(bell, DOORBELL, Interest::READABLE)?;
        let events = Events::with_capacity(BATCH);
        Ok(Poller { poll, events, channels: Vec::new(), readable: Vec::new() })
    }

    pub fn watch(&mut self, token: Token, channel: Arc<Channel>) -> io::Result<()> {
        let (index, fd) = (token as usize, channel.fd.as_raw_fd());
        self.poll.registry().register(&mut SourceFd(&fd), mio::Token(index), Interest::READABLE)?;
        self.channels.resize(self.channels.len().max(index + 1), None);
        self.channels[index] = Some(channel);
        Ok(())
    }

    pub fn unwatch(&mut self, token: Token) -> io::Result<()> {
        let Some(channel) = self.channels.get_mut(token as usize).and_then(Option::take) else {
            return Ok(());
        };
        self.poll.registry().deregister(&mut SourceFd(&channel.fd.as_raw_fd()))
    }

    pub fn turn(
        &mut self,
        patience: Option<Duration>,
        results: &mut Results,
        pool: &mut Pool,
    ) -> io::Result<()> {
        let patience = if self.readable.is_empty() { patience } else { Some(Duration::ZERO) };
        match self.poll.poll(&mut self.events, patience) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for event in self.events.iter().filter(|event| event.token() != DOORBELL) {
            let token = event.token().0 as Token;
            if !self.readable.contains(&token) {
                self.readable.push(token);
            }
        }
        self.readable.retain(|&token| {
            let channel = self.channels[token as usize].as_ref();
            let channel = channel.filter(|channel| channel.medium != Medium::Alarm);
            channel.is_some_and(|channel| read_batch(token, channel, results, pool))
        });
        Ok(())
    }
}

/// Reads up to one batch, and says whether there may be more.
fn read_batch(token: Token, channel: &Channel, results: &mut Results, pool: &mut Pool) -> bool {
    for _ in 0..BATCH {
        let mut frame = pool.take(MAX_FRAME);
        match receive(channel, &mut frame) {
            Ok(ancillary) => results.received((token, channel.medium), frame, ancillary, pool),
            Err(error) => {
                pool.give(frame);
                // A socket reports an error once. A TAP device that fails is gone.
                return error.kind() != io::ErrorKind::WouldBlock && channel.medium != Medium::Tap;
            }
        }
    }
    true
}

fn length(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

pub fn empty_message() -> libc::msghdr {
    // SAFETY: All zeros is a valid `msghdr`, with no buffers.
    unsafe { std::mem::zeroed() }
}

fn receive(channel: &Channel, frame: &mut Frame) -> io::Result<Ancillary> {
    let (fd, room) = (channel.fd.as_raw_fd(), frame.tailroom());
    let mut data = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
    if channel.medium == Medium::Tap {
        // SAFETY: The buffer is writable for its whole length.
        let len = length(unsafe { libc::read(fd, data.iov_base, data.iov_len) })?;
        frame.resize(len.min(data.iov_len));
        return Ok(Ancillary::default());
    }
    let (mut name, mut control) = ([0u8; NAME_LEN], [0u8; CONTROL_LEN]);
    let mut message = empty_message();
    (message.msg_name, message.msg_namelen) = (name.as_mut_ptr().cast(), NAME_LEN as _);
    (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), CONTROL_LEN as _);
    (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
    // SAFETY: The three buffers are writable for the lengths that the message gives.
    frame.resize(length(unsafe { libc::recvmsg(fd, &mut message, libc::MSG_DONTWAIT) })?);
    Ok(Ancillary::parse(&name, &control[..message.msg_controllen as _]))
}

/// Everything that `sendmsg` reads besides the data.
pub struct Envelope {
    to: SockAddr,
    control: Control,
    data: libc::iovec,
    message: libc::msghdr,
}

impl Envelope {
    pub fn of(datagrams: &Datagrams) -> Envelope {
        let bytes = &datagrams.bytes;
        Envelope {
            to: datagrams.to.into(),
            control: Control::of(datagrams),
            data: libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() },
            message: empty_message(),
        }
    }

    /// The message, which is valid while the envelope stays in place and the datagrams live.
    pub fn seal(&mut self) -> *const libc::msghdr {
        let (message, control) = (&mut self.message, self.control.bytes());
        (message.msg_name, message.msg_namelen) =
            (self.to.as_ptr().cast_mut().cast(), self.to.len());
        (message.msg_iov, message.msg_iovlen) = (&raw mut self.data, 1);
        message.msg_control = control.as_ptr().cast_mut().cast();
        message.msg_controllen = control.len() as _;
        message
    }
}

/// Every channel is non-blocking, so this does not wait.
pub fn send(channel: &Channel, outgoing: &Outgoing) -> io::Result<usize> {
    let fd = channel.fd.as_raw_fd();
    length(match outgoing {
        // SAFETY: The frame is readable for its whole length.
        Outgoing::Frame(frame) | Outgoing::Joined(frame) => unsafe {
            libc::write(fd, frame.as_ptr().cast(), frame.len())
        },
        Outgoing::Datagrams(datagrams) => {
            let mut envelope = Envelope::of(datagrams);
            // SAFETY: The envelope and the datagrams outlive the call.
            unsafe { libc::sendmsg(fd, envelope.seal(), 0) }
        }
    })
}
