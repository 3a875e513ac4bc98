//! The labels that are in use on a PoP's legs, in one direction.
//!
//! A leg's sender chooses a label, and its receiver may object. Both let one rest before it is used
//! again. So while either of the two remembers, an old packet cannot be taken for another policy's.

use std::collections::VecDeque;

use foldhash::HashMap;
use vswitch_link::NodeId;

use crate::Ip;
use crate::tables::FIRST_PORT;

/// Longer than a packet lives in a network.
pub const REST_MS: u64 = 30_000;

/// A first PoP, one of its trails, and a circuit of that.
pub type Owner = (NodeId, u64, u64);

#[derive(Default)]
pub struct Labels {
    /// By each address of the leg's other PoP. One that rests has no owner.
    taken: HashMap<(Ip, u16), Option<Owner>>,
    resting: VecDeque<(u64, (Ip, u16))>,
}

impl Labels {
    fn is_free(&self, far: &[Ip], label: u16) -> bool {
        label >= FIRST_PORT && far.iter().all(|&ip| !self.taken.contains_key(&(ip, label)))
    }

    /// The first that is free, from a random start.
    pub fn pick(&self, far: &[Ip], rng: &mut fastrand::Rng) -> Option<u16> {
        let start = rng.u16(FIRST_PORT..);
        (start..=u16::MAX).chain(FIRST_PORT..start).find(|&label| self.is_free(far, label))
    }

    /// Says whether the label was free.
    pub fn claim(&mut self, far: &[Ip], label: u16, owner: Owner) -> bool {
        let is_free = self.is_free(far, label);
        if is_free {
            self.taken.extend(far.iter().map(|&ip| ((ip, label), Some(owner))));
        }
        is_free
    }

    pub fn release(&mut self, far: &[Ip], label: u16, now_ms: u64) {
        for key in far.iter().map(|&ip| (ip, label)) {
            self.taken.insert(key, None);
            self.resting.push_back((now_ms + REST_MS, key));
        }
    }

    pub fn owner(&self, far: Ip, label: u16) -> Option<Owner> {
        *self.taken.get(&(far, label))?
    }

    /// Frees those that have rested.
    pub fn review(&mut self, now_ms: u64) {
        while let Some((_, key)) = self.resting.pop_front_if(|(until, _)| *until <= now_ms) {
            self.taken.remove(&key);
        }
    }
}
