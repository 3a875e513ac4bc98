//! What a port's thread and the workers have in common.
//!
//! Each ring has a lock, which a worker holds for one batch. It lets several workers send by one
//! ring, and lets the port's thread know that a ring which it has stopped is no longer touched.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use vswitch_packet::Egress;

use super::Terms;
use super::fault::{Fault, Flaw};
use super::notify::{Alarm, Caller};
use super::virtqueue::Virtqueue;
use crate::sys::eventfd;
use crate::{Condition, Herald};

/// A ring's place, in cache lines of its own. Even ones carry frames to the guest.
#[derive(Default)]
#[repr(align(128))]
pub struct Slot(pub Mutex<Option<Virtqueue>>);

/// What senders need to know of the guest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outlets {
    /// The rings by which it receives.
    pub rings: Vec<usize>,
    pub egress: Egress,
}

/// How the port stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Standing {
    pub outlets: Outlets,
    /// How many queues are to be read.
    pub queues: usize,
    pub condition: Condition,
}

impl Default for Standing {
    /// The first queue is always read, so that a new guest need not wait for it to be dealt out.
    fn default() -> Standing {
        Standing {
            outlets: Outlets { rings: Vec::new(), egress: Egress::ANYTHING },
            queues: 1,
            condition: Condition { is_down: true, ..Condition::default() },
        }
    }
}

pub struct Shared {
    pub slots: Box<[Slot]>,
    /// One for each queue pair.
    pub alarms: Box<[Alarm]>,
    pub caller: &'static Caller,
    pub terms: Mutex<Terms>,
    pub standing: Mutex<Standing>,
    /// Counts the changes of `standing`, so that senders can keep a copy.
    pub generation: AtomicU64,
    /// What a worker has found, until the port's thread takes it.
    pub found: Mutex<Option<Fault>>,
    pub is_closed: AtomicBool,
    /// Wakes the port's thread.
    pub bell: OwnedFd,
    herald: Herald,
}

impl Shared {
    pub fn new(
        pairs: usize,
        terms: Terms,
        caller: &'static Caller,
        herald: Herald,
    ) -> io::Result<Shared> {
        Ok(Shared {
            slots: (0..2 * pairs).map(|_| Slot::default()).collect(),
            alarms: (0..pairs).map(|_| Alarm::new()).collect::<io::Result<_>>()?,
            caller,
            terms: Mutex::new(terms),
            standing: Mutex::default(),
            generation: AtomicU64::new(0),
            found: Mutex::new(None),
            is_closed: AtomicBool::new(false),
            bell: eventfd()?,
            herald,
        })
    }

    /// Runs `work` on a ring. Returns nothing if that is stopped, or has a flaw and stops now.
    #[inline]
    pub fn with_ring<T>(
        &self,
        ring: usize,
        work: impl FnOnce(&mut Virtqueue) -> Result<T, Flaw>,
    ) -> Option<T> {
        let mut slot = self.slots.get(ring)?.0.lock();
        match work(slot.as_mut()?) {
            Ok(outcome) => Some(outcome),
            Err(flaw) => {
                self.report(&mut slot, Fault::Ring { ring, flaw });
                None
            }
        }
    }

    /// The ring's lock is still held, so the fault cannot be laid at a later guest's door.
    #[cold]
    fn report(&self, slot: &mut Option<Virtqueue>, fault: Fault) {
        self.found.lock().get_or_insert(fault);
        *slot = None;
        self.wake();
    }

    pub fn wake(&self) {
        // A full count wakes the thread as well.
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    /// Tells senders and the control thread how the port stands, if that has changed.
    pub fn announce(&self, new: Standing) {
        let mut standing = self.standing.lock();
        if *standing != new {
            *standing = new;
            drop(standing);
            self.generation.fetch_add(1, Ordering::Release);
            (self.herald)();
        }
    }
}
