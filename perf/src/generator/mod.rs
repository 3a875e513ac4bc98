//! A guest that sends on a fixed schedule by one vhost-user port, and receives by another.
//!
//! A frame carries the time at which it was *due*, and is timed from then. A switch that stalls is
//! therefore charged for every frame that it kept waiting, and not only for those that were sent.
//! The generator's clock stands still while the generator itself is kept from its core.

mod memory;
mod ring;

use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use vswitch_lab::guest::{FrontEnd, feature, request};

use memory::Memory;
use ring::Ring;

/// Version 1 of virtio, whose header has 12 bytes.
const FEATURES: u64 = 1 << 32 | feature::MERGEABLE;
const HEADER_LEN: usize = 12;
/// Where in a buffer the time is: in the payload of UDP over IPv4.
const STAMP: usize = 56;
/// Where the generator claims to have mapped its memory.
const USER_BASE: u64 = 1 << 40;
/// The most frames that are sent or received in one turn.
const BURST: usize = 32;
/// A longer turn means that the generator lost its core.
const LONGEST_TURN: Duration = Duration::from_micros(50);
/// A frame that has not come after this long a silence is lost.
const LAST_CALL: Duration = Duration::from_millis(30);

/// What becomes of a frame that falls due while the switch's ring is full.
#[derive(Clone, Copy, PartialEq)]
pub enum WhenFull {
    /// It is lost, as at a NIC.
    Lose,
    /// It waits, for as long as the trial lasts.
    Wait,
}

/// What came of offering frames at one rate.
pub struct Tally {
    /// The frames that fell due.
    pub due: u64,
    /// How long each that arrived took from then, in nanoseconds.
    pub delays: Histogram<u64>,
}

impl Tally {
    /// The frames that fell due and did not arrive.
    pub fn lost(&self) -> u64 {
        self.due.saturating_sub(self.delays.len())
    }
}

/// The generator, attached to a switch.
pub struct Generator {
    memory: Memory,
    out: Ring,
    back: Ring,
    /// The address and length of each frame with its header. There are more than a ring holds.
    tape: Vec<(usize, usize)>,
    /// Where the buffers to receive in start, and the size of each.
    inbox: (usize, usize),
    /// The time that it has run for, in nanoseconds.
    clock: u64,
    _front_ends: [FrontEnd; 2],
}

impl Generator {
    /// Attaches to the ports on these sockets, to send UDP `frames` without checksums by the first.
    pub fn attach(sockets: [PathBuf; 2], frames: &[Vec<u8>]) -> Result<Self> {
        let longest = frames.iter().map(Vec::len).max().unwrap_or(0);
        let stride = (HEADER_LEN + longest).next_multiple_of(64);
        let (inbox, count) = (4 * ring::FOOTPRINT, frames.len().max(2 * ring::SIZE));
        let outbox = inbox + ring::SIZE * stride;
        let memory = Memory::new(outbox + count * stride)?;
        let mut tape = Vec::new();
        for (address, frame) in (outbox..).step_by(stride).zip(frames.iter().cycle()).take(count) {
            memory.file.write_all_at(frame, (address + HEADER_LEN) as u64)?;
            tape.push((address, HEADER_LEN + frame.len()));
        }

        let ring = |index| Ring::new(&memory, index * ring::FOOTPRINT);
        let (first, second) = ([ring(0)?, ring(1)?], [ring(2)?, ring(3)?]);
        let connect = |socket: &PathBuf, rings: &[Ring; 2]| -> Result<FrontEnd> {
            let front_end = FrontEnd::connect(socket)?;
            let offered = front_end.ask(request::GET_FEATURES, &[])?;
            ensure!(
                offered & FEATURES == FEATURES,
                "the port offers only the features {offered:#x}"
            );
            front_end.send(request::SET_FEATURES, &[FEATURES], &[])?;
            let table = [1, 0, memory.len as u64, USER_BASE, 0];
            front_end.send(request::SET_MEM_TABLE, &table, &[memory.file.as_fd()])?;
            (0..2).try_for_each(|index| rings[index].attach(&front_end, index, USER_BASE))?;
            front_end.ask(request::GET_FEATURES, &[])?;
            Ok(front_end)
        };
        let _front_ends = [connect(&sockets[0], &first)?, connect(&sockets[1], &second)?];
        let ([_, out], [back, _], inbox) = (first, second, (inbox, stride));
        let mut generator = Self { memory, out, back, tape, inbox, clock: 0, _front_ends };
        generator.refill();
        Ok(generator)
    }

    /// Offers `mpps` million frames a second for `length`, and waits for the stragglers.
    pub fn offer(&mut self, mpps: f64, length: Duration, when_full: WhenFull) -> Result<Tally> {
        let (start, interval) = (self.clock, 1e3 / mpps);
        let end = start + length.as_nanos() as u64;
        let due = (length.as_nanos() as f64 / interval) as u64;
        let mut tally = Tally { due, delays: Histogram::new_with_max(1 << 42, 3)? };
        let (mut next, mut last_turn, mut last_news) = (0, Instant::now(), end);
        while self.clock < last_news + LAST_CALL.as_nanos() as u64 && tally.lost() > 0 {
            let now = Instant::now();
            self.clock += (now - last_turn).min(LONGEST_TURN).as_nanos() as u64;
            last_turn = now;
            let ripe = due.min(((self.clock - start) as f64 / interval) as u64);
            if self.out.room() < BURST {
                self.out.reclaim(&self.memory, ring::SIZE);
            }
            if self.out.room() == 0 && when_full == WhenFull::Lose {
                next = ripe;
            }
            let burst = next..ripe.min(next + BURST.min(self.out.room()) as u64);
            next = burst.end;
            self.send(burst.map(|number| start + ((number + 1) as f64 * interval) as u64));
            if self.receive(start, &mut tally.delays) && when_full == WhenFull::Wait {
                last_news = last_news.max(self.clock);
            }
        }
        Ok(tally)
    }

    fn send(&mut self, due_times: impl Iterator<Item = u64>) {
        let before = self.out.offered();
        for due in due_times {
            let (address, len) = self.tape[self.out.offered() % self.tape.len()];
            self.memory.long(address + STAMP).store(due, Relaxed);
            self.out.offer(&self.memory, address, len, false);
        }
        if self.out.offered() != before {
            self.out.publish(&self.memory);
        }
    }

    /// Times the frames that were due after `start`, and says whether any buffer was used.
    fn receive(&mut self, start: u64, delays: &mut Histogram<u64>) -> bool {
        let used = self.back.reclaim(&self.memory, BURST);
        for number in used.clone() {
            let due = self.memory.long(self.inbox_buffer(number) + STAMP).load(Relaxed);
            if due > start {
                delays.saturating_record(self.clock.saturating_sub(due));
            }
        }
        if self.back.room() >= BURST {
            self.refill();
        }
        !used.is_empty()
    }

    fn inbox_buffer(&self, number: usize) -> usize {
        self.inbox.0 + number % ring::SIZE * self.inbox.1
    }

    fn refill(&mut self) {
        for _ in 0..self.back.room() {
            let address = self.inbox_buffer(self.back.offered());
            self.back.offer(&self.memory, address, self.inbox.1, true);
        }
        self.back.publish(&self.memory);
    }
}
