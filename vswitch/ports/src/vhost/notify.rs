//! Notifications in both directions, by eventfds that the front end supplies.
//!
//! The front end shares each one's blocking mode and count, so it could make any `read` or `write`
//! of ours wait for ever. Neither is used. A kick is seen as an edge by epoll. A call is made by the
//! kernel, as the completion signal of an asynchronous request that completes at once.
#![allow(unsafe_code)]

use std::ffi::{c_long, c_ulong};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::event::{Timespec, epoll};

use crate::sys::{check, eventfd};

/// Completions that may pile up before they are cleared away.
const BACKLOG: usize = 128;
const COMMAND_POLL: u16 = 5;
const SIGNAL_EVENTFD: u32 = 1;

/// Signals eventfds without ever waiting. The process has one.
pub struct Caller {
    context: c_ulong,
    /// What the requests poll. It is always writable.
    ready: OwnedFd,
}

impl Caller {
    pub fn get() -> io::Result<&'static Caller> {
        static CALLER: Mutex<Option<&'static Caller>> = Mutex::new(None);
        let mut caller = CALLER.lock();
        if let Some(caller) = *caller {
            return Ok(caller);
        }
        let (mut context, ready) = (0, eventfd()?);
        // SAFETY: The kernel writes one number to `context`.
        check(unsafe { libc::syscall(libc::SYS_io_setup, BACKLOG, &raw mut context) } as _)?;
        Ok(caller.insert(Box::leak(Box::new(Caller { context, ready }))))
    }

    /// Adds one to `target`, unless it is full. Fails if it is no eventfd.
    pub fn call(&self, target: &OwnedFd) -> io::Result<()> {
        // SAFETY: All zeros is a valid `iocb`.
        let mut request: libc::iocb = unsafe { std::mem::zeroed() };
        request.aio_lio_opcode = COMMAND_POLL;
        request.aio_fildes = self.ready.as_raw_fd().cast_unsigned();
        request.aio_buf = libc::POLLOUT as u64;
        request.aio_flags = SIGNAL_EVENTFD;
        request.aio_resfd = target.as_raw_fd().cast_unsigned();
        let list = [&raw mut request];
        // Other workers may use up the room that this one makes, but hardly again and again.
        for _ in 0..BACKLOG {
            // SAFETY: The list holds one request, which names no buffer and is not needed later.
            let submitted = unsafe {
                libc::syscall(libc::SYS_io_submit, self.context, 1 as c_long, list.as_ptr())
            };
            match check(submitted as _) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.clear_backlog(),
                outcome => return outcome.map(drop),
            }
        }
        Err(io::ErrorKind::WouldBlock.into())
    }

    #[cold]
    fn clear_backlog(&self) {
        let mut events = MaybeUninit::<[[u64; 4]; BACKLOG]>::uninit();
        let (to, no_wait) = (events.as_mut_ptr(), &Timespec::default());
        // SAFETY: There is room for `BACKLOG` events of four words each.
        unsafe {
            libc::syscall(libc::SYS_io_getevents, self.context, 0usize, BACKLOG, to, no_wait)
        };
    }
}

/// What wakes the reader of one queue, whichever guest is there.
#[derive(Clone)]
pub struct Alarm(pub Arc<OwnedFd>);

impl Alarm {
    pub fn new() -> io::Result<Alarm> {
        Ok(Alarm(Arc::new(epoll::create(epoll::CreateFlags::CLOEXEC)?)))
    }

    /// Has each signal of `kick` set off the alarm, for as long as the result is kept.
    pub fn watch(&self, kick: OwnedFd) -> io::Result<Kick> {
        epoll::add(&*self.0, &kick, epoll::EventData::new_u64(0), Kick::EDGES)?;
        Ok(Kick { alarm: self.clone(), kick })
    }

    /// Makes it unreadable until the next kick.
    pub fn silence(&self) {
        let mut events = [MaybeUninit::uninit(); 2];
        // If this fails, the worker wakes once for nothing.
        let _ = epoll::wait(&*self.0, &mut events, Some(&Timespec::default()));
    }
}

/// A guest's kick, tied to an alarm.
pub struct Kick {
    alarm: Alarm,
    kick: OwnedFd,
}

impl Kick {
    /// An eventfd is always readable or writable, so asking for these anew makes an event.
    const EDGES: epoll::EventFlags =
        epoll::EventFlags::IN.union(epoll::EventFlags::OUT).union(epoll::EventFlags::ET);

    /// Sets off the alarm as if the guest had.
    pub fn imitate(&self) -> io::Result<()> {
        Ok(epoll::modify(&*self.alarm.0, &self.kick, epoll::EventData::new_u64(0), Kick::EDGES)?)
    }
}

impl Drop for Kick {
    /// Closing is not enough while the front end has the eventfd open.
    fn drop(&mut self) {
        let _ = epoll::delete(&*self.alarm.0, &self.kick);
    }
}

#[cfg(test)]
mod tests {
    use rustix::event::{EventfdFlags, PollFd, PollFlags, poll};

    use super::*;

    #[test]
    fn a_call_does_not_wait_for_a_full_blocking_eventfd() {
        let target = rustix::event::eventfd(0, EventfdFlags::empty()).unwrap();
        let caller = Caller::get().unwrap();
        (0..5000).for_each(|_| caller.call(&target).unwrap());
        let mut count = [0; 8];
        rustix::io::read(&target, &mut count).unwrap();
        assert_eq!(u64::from_ne_bytes(count), 5000);

        rustix::io::write(&target, &(u64::MAX - 1).to_ne_bytes()).unwrap();
        caller.call(&target).unwrap();
        assert!(caller.call(&io::pipe().unwrap().1.into()).is_err());
    }

    #[test]
    fn each_kick_sets_off_the_alarm_though_none_is_read() {
        let (alarm, guest) = (Alarm::new().unwrap(), eventfd().unwrap());
        let kick = alarm.watch(guest.try_clone().unwrap()).unwrap();
        let rings = || {
            let ready =
                poll(&mut [PollFd::new(&*alarm.0, PollFlags::IN)], Some(&Timespec::default()));
            alarm.silence();
            ready == Ok(1)
        };
        let signal = || rustix::io::write(&guest, &1u64.to_ne_bytes()).unwrap();
        alarm.silence();
        for _ in 0..3 {
            assert!(!rings());
            signal();
            assert!(rings());
        }
        kick.imitate().unwrap();
        assert!(rings());
        drop(kick);
        signal();
        assert!(!rings());
    }
}
