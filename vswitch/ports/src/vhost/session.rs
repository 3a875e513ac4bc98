//! The device as one front end sets it up: its requests become running rings.
//!
//! A ring runs from its kick descriptor to the request for its position, while it is enabled. Any
//! change to it makes it anew, which is cheap because its position is in the guest's memory.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use vswitch_packet::MAX_FRAME;

use super::fault::{Breach, Fault};
use super::features::{Features, PROTOCOL_FEATURES};
use super::memory::Memory;
use super::message::{Request, ring_state};
use super::notify::Kick;
use super::ring::{Addresses, Ring};
use super::shared::{Outlets, Shared, Standing};
use super::virtqueue::{Signals, Virtqueue};
use crate::sys::eventfd;

const MAX_RING_SIZE: u32 = 1 << 15;
const MIN_MTU: u64 = 68;

/// What the front end has said of one ring.
#[derive(Default)]
struct Setup {
    size: Option<u16>,
    addresses: Option<Addresses>,
    base: u32,
    is_started: bool,
    is_enabled: Option<bool>,
    is_running: bool,
    /// Only of a ring that the guest sends by. Nothing waits for buffers to receive in.
    kick: Option<Kick>,
    kicks: bool,
    call: Option<Arc<OwnedFd>>,
    error: Option<OwnedFd>,
}

pub struct Session {
    shared: Arc<Shared>,
    offered: Features,
    features: Features,
    /// The guest's own.
    mtu: usize,
    memory: Option<Arc<Memory>>,
    rings: Vec<Setup>,
    /// No ring runs until the front end has stopped them all.
    is_halted: bool,
    /// The last one. It outlives its front end, until another has a ring running.
    pub fault: Option<Fault>,
}

impl Session {
    pub fn new(shared: Arc<Shared>, fault: Option<Fault>) -> Session {
        let offered = Features::offered(shared.terms.lock().offloads);
        Session {
            rings: shared.slots.iter().map(|_| Setup::default()).collect(),
            shared,
            offered,
            features: Features::default(),
            mtu: MAX_FRAME,
            memory: None,
            is_halted: false,
            fault,
        }
    }

    /// Carries out a request, and returns its answer if it asks for one.
    pub fn serve(&mut self, request: Request) -> Result<Option<u64>, Breach> {
        match request {
            Request::GetFeatures => return Ok(Some(self.offered.0)),
            Request::GetProtocolFeatures => return Ok(Some(PROTOCOL_FEATURES)),
            Request::GetQueueCount => return Ok(Some(self.shared.alarms.len() as u64)),
            Request::GetBase(ring) => {
                let index = self.index(ring)?;
                self.stop(index);
                return Ok(Some(ring_state(ring, self.rings[index].base)));
            }
            Request::SetOwner => {}
            Request::ResetOwner => self.stop_all(),
            Request::SetProtocolFeatures(chosen) => check_offered(chosen, PROTOCOL_FEATURES)?,
            Request::SetFeatures(chosen) => {
                check_offered(chosen, self.offered.0)?;
                if std::mem::replace(&mut self.features.0, chosen) != chosen {
                    self.renew_all()?;
                }
            }
            Request::SetMemory(regions) => {
                // It is kept until no ring has it, so that no worker has the work of unmapping it.
                let _former = self.memory.replace(Arc::new(Memory::map(&regions)?));
                self.renew_all()?;
            }
            Request::SetMtu(asked) => {
                let most = self.shared.terms.lock().most_mtu();
                if !(MIN_MTU..=most as u64).contains(&asked) {
                    return Err(Breach::Mtu { asked, most });
                }
                self.mtu = asked as usize;
            }
            Request::SetSize(ring, size) => {
                if !(1..=MAX_RING_SIZE).contains(&size) {
                    return Err(Breach::RingSize(size));
                }
                self.change(ring, |setup| setup.size = Some(size as u16))?;
            }
            Request::SetAddresses(ring, at) => self.change(ring, |it| it.addresses = Some(at))?,
            Request::SetBase(ring, base) => self.change(ring, |it| it.base = base)?,
            Request::SetEnabled(ring, is) => self.change(ring, |it| it.is_enabled = Some(is))?,
            Request::SetCall(ring, call) => self.change(ring, |it| it.call = call.map(Arc::new))?,
            Request::SetError(ring, error) => self.change(ring, |it| it.error = error)?,
            Request::SetKick(ring, kick) => self.start(ring, kick)?,
        }
        Ok(None)
    }

    fn index(&self, ring: u32) -> Result<usize, Breach> {
        let absent = Breach::NoSuchQueue { pair: ring / 2, queues: self.rings.len() / 2 };
        Some(ring as usize).filter(|&index| index < self.rings.len()).ok_or(absent)
    }

    fn change(&mut self, ring: u32, edit: impl FnOnce(&mut Setup)) -> Result<(), Breach> {
        let index = self.index(ring)?;
        edit(&mut self.rings[index]);
        self.renew(index)
    }

    fn start(&mut self, ring: u32, kick: Option<OwnedFd>) -> Result<(), Breach> {
        let (index, kicks) = (self.index(ring)?, kick.is_some());
        // The reader of a ring with no kicks must still be woken when it starts.
        let watch = || self.shared.alarms[index / 2].watch(kick.map_or_else(eventfd, Ok)?);
        let kick = (index % 2 == 1).then(watch).transpose().map_err(Breach::Notifier)?;
        self.change(ring, |it| (it.kick, it.kicks, it.is_started) = (kick, kicks, true))
    }

    fn stop(&mut self, index: usize) {
        self.suspend(index);
        (self.rings[index].is_started, self.rings[index].kick) = (false, None);
        self.heed_workers();
        self.is_halted &= self.rings.iter().any(|setup| setup.is_started);
    }

    /// After this, no worker touches the guest's memory.
    pub fn stop_all(&mut self) {
        (0..self.rings.len()).for_each(|index| self.stop(index));
    }

    fn suspend(&mut self, index: usize) {
        let setup = &mut self.rings[index];
        let former = self.shared.slots[index].0.lock().take();
        setup.base = former.map_or(setup.base, |queue| queue.base());
        setup.is_running = false;
    }

    fn renew_all(&mut self) -> Result<(), Breach> {
        (0..self.rings.len()).try_for_each(|index| self.renew(index))
    }

    /// Makes a ring run as it is now set up, or not run. Workers see no gap between the two.
    fn renew(&mut self, index: usize) -> Result<(), Breach> {
        let setup = &mut self.rings[index];
        let is_enabled = setup.is_enabled.unwrap_or(!self.features.has(Features::PROTOCOL));
        if !setup.is_started || !is_enabled || self.is_halted {
            self.suspend(index);
            return Ok(());
        }
        let (Some(memory), Some(size), Some(addresses)) =
            (&self.memory, setup.size, setup.addresses)
        else {
            return Err(Breach::Premature);
        };
        let mut slot = self.shared.slots[index].0.lock();
        let former = slot.take();
        setup.base = former.as_ref().map_or(setup.base, Virtqueue::base);
        let ring = match Ring::resume(memory, self.features, size, addresses, setup.base as u16) {
            Ok(ring) => ring,
            Err(flaw) => {
                drop(slot);
                self.halt(Fault::Ring { ring: index, flaw });
                return Ok(());
            }
        };
        let caller = self.shared.caller;
        let signals = Signals { caller, call: setup.call.clone(), kicks: setup.kicks };
        let is_writable = index.is_multiple_of(2);
        *slot = Some(Virtqueue::new(memory.clone(), ring, self.features, is_writable, signals));
        drop(slot);
        (setup.is_running, self.fault) = (true, None);
        // A notification in either direction may have been lost with the last device.
        let called = setup.call.as_ref().map_or(Ok(()), |call| caller.call(call));
        called.and(setup.kick.as_ref().map_or(Ok(()), Kick::imitate)).map_err(Breach::Notifier)
    }

    /// Halts the device if a worker has found a flaw.
    pub fn heed_workers(&mut self) {
        let found = self.shared.found.lock().take();
        if let Some(fault) = found {
            self.halt(fault);
        }
    }

    fn halt(&mut self, fault: Fault) {
        (0..self.rings.len()).for_each(|index| self.suspend(index));
        // Whatever else was found meanwhile follows from the first.
        self.shared.found.lock().take();
        if let Fault::Ring { ring, .. } = fault
            && let Some(error) = &self.rings[ring].error
        {
            // The port shows the fault whether or not the front end can be told.
            let _ = self.shared.caller.call(error);
        }
        (self.is_halted, self.fault) = (true, Some(fault));
    }

    pub fn standing(&self) -> Standing {
        let running = || (0..self.rings.len()).filter(|&index| self.rings[index].is_running);
        let mut standing = Standing::default();
        standing.condition.fault = self.fault.as_ref().map(Fault::to_string);
        let details = &mut standing.condition.details;
        let (Some(last), Some(memory)) = (running().next_back(), &self.memory) else {
            let guest = if self.is_halted { "halted" } else { "connected" };
            details.insert("guest", guest.to_owned());
            return standing;
        };
        let rings: Vec<_> = running().filter(|index| index.is_multiple_of(2)).collect();
        let layout = if self.features.has(Features::PACKED) { "packed" } else { "split" };
        details.extend([
            ("guest", "running".to_owned()),
            ("rings", layout.to_owned()),
            ("ring_size", self.rings[last].size.unwrap_or(0).to_string()),
            ("queue_pairs", rings.len().to_string()),
            ("features", self.features.names()),
            ("memory", format!("{} MiB", memory.bytes() >> 20)),
        ]);
        standing.condition.is_down = false;
        standing.queues = last / 2 + 1;
        standing.outlets = Outlets { rings, egress: self.features.egress(self.mtu) };
        standing
    }
}

fn check_offered(chosen: u64, offered: u64) -> Result<(), Breach> {
    match chosen & !offered {
        0 => Ok(()),
        others => Err(Breach::Features(others)),
    }
}
