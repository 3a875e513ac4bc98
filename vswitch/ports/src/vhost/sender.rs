//! A worker's sending to a guest. Each flow keeps to one of its receive queues.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use vswitch_packet::layout::flow_hash;
use vswitch_packet::{DropReason, Egress, Frame, Pool};

use super::shared::{Outlets, Shared, Standing};
use crate::Sender;
use crate::io::{Io, Token};

pub struct ToGuest {
    shared: Arc<Shared>,
    /// A copy of the port's, and the generation that it is of.
    outlets: RefCell<Outlets>,
    generation: Cell<u64>,
    /// The frames for each outlet, during a send.
    shares: Vec<Vec<Frame>>,
}

impl ToGuest {
    pub fn new(shared: Arc<Shared>) -> ToGuest {
        let outlets = RefCell::new(Standing::default().outlets);
        ToGuest { shared, outlets, generation: Cell::new(0), shares: Vec::new() }
    }

    #[inline]
    fn current_outlets(&self) -> Ref<'_, Outlets> {
        let generation = self.shared.generation.load(Ordering::Acquire);
        if self.generation.replace(generation) != generation {
            self.outlets.replace(self.shared.standing.lock().outlets.clone());
        }
        self.outlets.borrow()
    }
}

impl Sender for ToGuest {
    #[inline]
    fn narrow(&self, egress: Egress) -> Egress {
        let guest = self.current_outlets().egress;
        Egress {
            offloads: egress.offloads && guest.offloads,
            udp_gso: egress.udp_gso && guest.udp_gso,
            coalesce: egress.coalesce && guest.coalesce,
            mtu: egress.mtu.min(guest.mtu),
        }
    }

    /// Sends to the guest for which [`Sender::narrow`] has had the frames fitted.
    fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        _: Token,
        _: &mut Io,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        let mut send = |ring: usize, frames: &mut Vec<Frame>| {
            let sent = self.shared.with_ring(ring, |queue| queue.send(frames, pool));
            sent.unwrap_or(Err(DropReason::PortDown))
        };
        let rings = match &self.outlets.get_mut().rings[..] {
            [] => return Err(DropReason::PortDown),
            &[ring] => return send(ring, frames),
            rings => rings,
        };
        self.shares.resize_with(rings.len(), Vec::new);
        for frame in frames.drain(..) {
            let share = (u64::from(flow_hash(&frame)) * rings.len() as u64) >> 32;
            self.shares[share as usize].push(frame);
        }
        let mut outcome = Ok(());
        for (&ring, share) in rings.iter().zip(&mut self.shares).filter(|it| !it.1.is_empty()) {
            outcome = outcome.and(send(ring, share));
            frames.append(share);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use vswitch_packet::build::Packet;

    use super::*;

    #[test]
    fn flows_that_differ_only_in_a_port_spread_evenly_whatever_they_carry() {
        for mut packet in [Packet::udp4(), Packet::tcp6()] {
            let mut shares = [0; 4];
            for port in 0..1000 {
                packet.source.set_port(port);
                let hash = flow_hash(&packet.frame(b"one"));
                assert_eq!(hash, flow_hash(&packet.frame(b"another")));
                shares[hash as usize >> 30] += 1;
            }
            assert!(shares.iter().all(|share| (200..300).contains(share)), "{shares:?}");
        }
    }
}
