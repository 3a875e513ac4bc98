//! The thread that moves frames from one TAP device, along a line, to another.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use parking_lot::Mutex;
use tun_tap::Iface;

use super::line::Line;

const STOP: Token = Token(0);
const WORK: Token = Token(1);

/// Frames read in one turn, so that a busy sender cannot hold up deliveries.
const BATCH: usize = 64;

/// A running direction of a link. Dropping it stops the thread.
#[derive(Debug)]
pub struct Pump {
    pub line: Arc<Mutex<Line>>,
    stop: Waker,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Pump {
    pub fn start(from: Arc<Iface>, line: Line, to: Arc<Iface>) -> io::Result<Self> {
        let poll = Poll::new()?;
        // epoll's own time-out counts whole milliseconds, too coarse to pace frames by.
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        for fd in [from.as_raw_fd(), timer.as_fd().as_raw_fd()] {
            poll.registry().register(&mut SourceFd(&fd), WORK, Interest::READABLE)?;
        }
        let stop = Waker::new(poll.registry(), STOP)?;
        let line = Arc::new(Mutex::new(line));
        let worker = Worker { from, to, line: line.clone(), poll, timer };
        let thread = thread::Builder::new().name("emulator".into()).spawn(|| worker.run())?;
        Ok(Self { line, stop, thread: Some(thread) })
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        if self.stop.wake().is_ok()
            && let Some(Ok(Err(error))) = self.thread.take().map(JoinHandle::join)
        {
            eprintln!("the link emulator stopped early: {error}");
        }
    }
}

struct Worker {
    from: Arc<Iface>,
    to: Arc<Iface>,
    line: Arc<Mutex<Line>>,
    poll: Poll,
    timer: TimerFd,
}

impl Worker {
    fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(4);
        let mut buffer = vec![0; 1 << 16];
        while !events.iter().any(|event| event.token() == STOP) {
            let more = self.take_in(&mut buffer)?;
            self.deliver()?;
            match self.poll.poll(&mut events, more.then_some(Duration::ZERO)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => result?,
            }
        }
        Ok(())
    }

    /// Reads a batch, and returns whether more frames may be waiting.
    fn take_in(&self, buffer: &mut [u8]) -> io::Result<bool> {
        for _ in 0..BATCH {
            match self.from.recv(buffer) {
                Ok(len) => self.line.lock().offer(Instant::now(), &buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    /// Writes out what has arrived, and sets the timer for the next arrival.
    fn deliver(&self) -> io::Result<()> {
        let now = Instant::now();
        let mut line = self.line.lock();
        while let Some(frame) = line.arrived(now) {
            // A device that is down refuses the frame, which is then gone, as on a real wire.
            let _ = self.to.send(&frame);
        }
        if let Some(next) = line.next_arrival() {
            // Zero would disarm the timer.
            let wait = next.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
            self.timer.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?;
        }
        Ok(())
    }
}
