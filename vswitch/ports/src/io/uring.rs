//! The io_uring engine.
//!
//! Each watched descriptor has one multishot receive, and all of them draw on one ring of buffers.
//! A filled buffer leaves the ring as a frame, with no copy. The kernel
//! does this work only inside `io_uring_enter`, on the worker's own core, and raises a flag when
//! there is some, so an idle spin makes no system call.
//!
//! The kernel holds pointers to the frames in `Buffers`, to the `Sending` slots and to `template`.
//! None is touched or freed until its completion is seen or `drop` has cancelled everything.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{IoUring, Probe, cqueue, opcode, squeue};
use vswitch_packet::{BATCH, Pool};

use super::ancillary::{Ancillary, CONTROL_LEN, NAME_LEN};
use super::buffers::Buffers;
use super::syscall::{Envelope, empty_message};
use super::{Channel, Doorbell, Medium, Outgoing, Results, Token};

const SENDS: usize = 256;
const GROUP: u16 = 0;

/// A request's `user_data` is a kind in the high half and a number in the low half. A receive's
/// kind is its watch's serial, so that the late completions of an old watch can be told apart.
const SEND: u32 = 0;
const DOORBELL: u32 = 1;
const CANCEL: u32 = 2;
const FIRST_SERIAL: u32 = 3;

fn tag(kind: u32, number: u32) -> u64 {
    u64::from(kind) << 32 | u64::from(number)
}

struct Watch {
    channel: Arc<Channel>,
    serial: u32,
    /// The turn in which it last got a buffer.
    served: u64,
}

struct Sending {
    token: Token,
    outgoing: Outgoing,
    envelope: Option<Envelope>,
    /// Keeps the descriptor open until the kernel has looked it up.
    _channel: Arc<Channel>,
}

pub struct Ring {
    ring: IoUring,
    buffers: Buffers,
    template: Box<libc::msghdr>,
    sends: Box<[Option<Sending>]>,
    free_sends: Vec<u32>,
    watches: Vec<Option<Watch>>,
    unarmed: Vec<Token>,
    /// These are armed only for a wait, so that a worker that spins is not told of every frame.
    unarmed_alarms: Vec<Token>,
    doorbell: Doorbell,
    doorbell_armed: bool,
    next_serial: u32,
    turns: u64,
}

impl Ring {
    pub fn new(doorbell: Doorbell) -> io::Result<Ring> {
        let too_old = || io::Error::other("io_uring has no multishot read before Linux 6.7");
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(8 * SENDS as u32)
            .build(2 * SENDS as u32)
            .map_err(|error| match error.raw_os_error() {
                Some(libc::EINVAL) => too_old(),
                _ => io::Error::other(format!("io_uring is missing or blocked: {error}")),
            })?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::ReadMulti::CODE) {
            return Err(too_old());
        }
        let buffers = Buffers::new();
        let entries = buffers.address();
        // SAFETY: The entries are page-aligned, and live for as long as the ring.
        unsafe { ring.submitter().register_buf_ring_with_flags(entries, BATCH as u16, GROUP, 0) }?;
        let mut template = Box::new(empty_message());
        (template.msg_namelen, template.msg_controllen) = (NAME_LEN as _, CONTROL_LEN as _);
        Ok(Ring {
            ring,
            buffers,
            template,
            sends: (0..SENDS).map(|_| None).collect(),
            free_sends: (0..SENDS as u32).rev().collect(),
            watches: Vec::new(),
            unarmed: Vec::new(),
            unarmed_alarms: Vec::new(),
            doorbell,
            doorbell_armed: false,
            next_serial: FIRST_SERIAL,
            turns: 0,
        })
    }

    pub fn watch(&mut self, token: Token, channel: Arc<Channel>) {
        let index = token as usize;
        self.watches.resize_with(self.watches.len().max(index + 1), || None);
        self.disarmed(token, channel.medium);
        self.watches[index] = Some(Watch { channel, serial: self.next_serial, served: 0 });
        self.next_serial = self.next_serial.checked_add(1).unwrap_or(FIRST_SERIAL);
    }

    fn disarmed(&mut self, token: Token, medium: Medium) {
        match medium {
            Medium::Alarm => self.unarmed_alarms.push(token),
            _ => self.unarmed.push(token),
        }
    }

    pub fn unwatch(
        &mut self,
        token: Token,
        results: &mut Results,
        pool: &mut Pool,
    ) -> io::Result<()> {
        if let Some(Some(watch)) = self.watches.get(token as usize) {
            let cancel = opcode::AsyncCancel::new(tag(watch.serial, token)).build();
            self.push(cancel.user_data(tag(CANCEL, 0)))?;
        }
        // Once to cancel, and once more for the receive to end and let go of the descriptor.
        self.enter(Some(Duration::ZERO), results, pool)?;
        self.enter(Some(Duration::ZERO), results, pool)?;
        self.watches.get_mut(token as usize).map(Option::take);
        self.unarmed.retain(|&other| other != token);
        self.unarmed_alarms.retain(|&other| other != token);
        Ok(())
    }

    pub fn send(
        &mut self,
        token: Token,
        channel: &Arc<Channel>,
        outgoing: Outgoing,
        results: &mut Results,
        pool: &mut Pool,
    ) {
        if self.free_sends.is_empty() {
            // A failure here shows again, and is reported, in the next turn.
            let _ = self.enter(Some(Duration::ZERO), results, pool);
        }
        let Some(slot) = self.free_sends.pop() else {
            return results.sent(token, outgoing, Some(libc::EAGAIN), pool);
        };
        let sending = Sending { token, outgoing, envelope: None, _channel: channel.clone() };
        let sending = self.sends[slot as usize].insert(sending);
        let (fd, bytes) = (Fd(channel.fd.as_raw_fd()), sending.outgoing.bytes());
        let (start, len) = (bytes.as_ptr(), bytes.len() as u32);
        let request = match (&sending.outgoing, channel.medium) {
            (Outgoing::Datagrams(datagrams), _) => {
                let message = sending.envelope.insert(Envelope::of(datagrams)).seal();
                opcode::SendMsg::new(fd, message).flags(libc::MSG_DONTWAIT as u32).build()
            }
            (_, Medium::Tap) => {
                opcode::Write::new(fd, start, len).rw_flags(libc::RWF_NOWAIT).build()
            }
            _ => opcode::Send::new(fd, start, len).flags(libc::MSG_DONTWAIT).build(),
        };
        if self.push(request.user_data(tag(SEND, slot))).is_err() {
            self.finish_send(slot, -libc::EAGAIN, results, pool);
        }
    }

    pub fn turn(
        &mut self,
        patience: Option<Duration>,
        results: &mut Results,
        pool: &mut Pool,
    ) -> io::Result<()> {
        self.turns += 1;
        if patience != Some(Duration::ZERO) {
            self.unarmed.append(&mut self.unarmed_alarms);
        }
        self.buffers.refill(pool);
        self.arm()?;
        self.enter(patience, results, pool)
    }

    /// Starts the receives that are new or ran out of buffers. The longest unserved goes first, so
    /// that a flooded port cannot keep every buffer from the others.
    fn arm(&mut self) -> io::Result<()> {
        if !std::mem::replace(&mut self.doorbell_armed, true) {
            let poll = opcode::PollAdd::new(Fd(self.doorbell.0.as_raw_fd()), libc::POLLIN as u32);
            self.push(poll.multi(true).build().user_data(tag(DOORBELL, 0)))?;
        }
        let watches = &self.watches;
        let served = |token: &Token| watches[*token as usize].as_ref().map(|watch| watch.served);
        self.unarmed.sort_unstable_by_key(|token| std::cmp::Reverse(served(token)));
        while let Some(token) = self.unarmed.pop() {
            let Some(watch) = &self.watches[token as usize] else { continue };
            let fd = Fd(watch.channel.fd.as_raw_fd());
            let request = match watch.channel.medium {
                Medium::Tap => opcode::ReadMulti::new(fd, 0, GROUP).build(),
                Medium::Alarm => opcode::PollAdd::new(fd, libc::POLLIN as u32).build(),
                _ => opcode::RecvMsgMulti::new(fd, &*self.template, GROUP).build(),
            };
            self.push(request.user_data(tag(watch.serial, token)))?;
        }
        Ok(())
    }

    fn push(&mut self, request: squeue::Entry) -> io::Result<()> {
        if self.ring.submission().is_full() {
            self.ring.submit()?;
        }
        // SAFETY: Requests point only at what the module's comment lists.
        unsafe { self.ring.submission().push(&request) }.map_err(io::Error::other)
    }

    pub fn enter(
        &mut self,
        patience: Option<Duration>,
        results: &mut Results,
        pool: &mut Pool,
    ) -> io::Result<()> {
        let has_work = {
            let queue = self.ring.submission();
            !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
        };
        let submitter = self.ring.submitter();
        let outcome = match patience {
            Some(Duration::ZERO) if !has_work => Ok(0),
            Some(time) => {
                let time = Timespec::from(time);
                submitter.submit_with_args(1, &SubmitArgs::new().timespec(&time))
            }
            None => submitter.submit_and_wait(1),
        };
        if let Err(error) = outcome {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN];
            if !error.raw_os_error().is_some_and(|errno| passing.contains(&errno)) {
                return Err(error);
            }
        }
        loop {
            let Some(done) = self.ring.completion().next() else { return Ok(()) };
            match ((done.user_data() >> 32) as u32, done.user_data() as u32) {
                (SEND, slot) => self.finish_send(slot, done.result(), results, pool),
                (DOORBELL, _) => self.doorbell_armed = cqueue::more(done.flags()),
                (CANCEL, _) => {}
                (serial, token) => self.finish_receive((serial, token), &done, results, pool),
            }
        }
    }

    fn finish_send(&mut self, slot: u32, result: i32, results: &mut Results, pool: &mut Pool) {
        if let Some(sending) = self.sends[slot as usize].take() {
            self.free_sends.push(slot);
            results.sent(sending.token, sending.outgoing, (result < 0).then_some(-result), pool);
        }
    }

    fn finish_receive(
        &mut self,
        (serial, token): (u32, Token),
        done: &cqueue::Entry,
        results: &mut Results,
        pool: &mut Pool,
    ) {
        let len = done.result().max(0) as usize;
        let frame = cqueue::buffer_select(done.flags()).and_then(|id| self.buffers.take(id, len));
        let watch = self.watches[token as usize].as_mut().filter(|watch| watch.serial == serial);
        let Some(watch) = watch else {
            return frame.into_iter().for_each(|frame| pool.give(frame));
        };
        let medium = watch.channel.medium;
        // A socket reports an error once. A TAP device that fails is gone.
        let gone = medium == Medium::Tap && matches!(-done.result(), libc::EBADFD | libc::EFAULT);
        if frame.is_some() {
            watch.served = self.turns;
        }
        if !cqueue::more(done.flags()) && !gone {
            self.disarmed(token, medium);
        }
        let Some(mut frame) = frame else { return };
        let mut ancillary = Ancillary::default();
        if medium != Medium::Tap {
            let Ok(message) = RecvMsgOut::parse(&frame, &self.template) else {
                return pool.give(frame);
            };
            ancillary = Ancillary::parse(message.name_data(), message.control_data());
            let preamble = frame.len() - message.payload_data().len();
            frame.remove(0, preamble);
        }
        results.received((token, medium), frame, ancillary, pool);
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // It fails only when nothing is left to cancel.
        let _ = self.ring.submitter().register_sync_cancel(None, CancelBuilder::any().all());
    }
}
