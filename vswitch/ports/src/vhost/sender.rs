//! A worker's sending to a guest. Each flow keeps to one of its receive queues.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use vswitch_packet::layout::{ethertype, protocol, read32};
use vswitch_packet::{DropReason, Egress, Fragment, Frame, Layout, Pool};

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

    /// Sends to the guest for which [`Sender::narrow`] has had the frames fitted.
    #[inline]
    pub fn deliver(&mut self, frames: &mut Vec<Frame>, pool: &mut Pool) -> Result<(), DropReason> {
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

    fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        _: Token,
        _: &mut Io,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        self.deliver(frames, pool)
    }
}

/// A hash of the IP addresses and ports, or else of the Ethernet addresses. All fragments of a
/// packet are hashed without ports, since only the first has them.
#[inline]
fn flow_hash(frame: &[u8]) -> u32 {
    let Ok(layout) = Layout::parse(frame) else { return 0 };
    let addresses = match layout.ethertype {
        ethertype::IPV4 => &frame[layout.l3 + 12..layout.l3 + 20],
        ethertype::IPV6 => &frame[layout.l3 + 8..layout.l3 + 40],
        _ => &frame[..12],
    };
    let has_ports = layout.fragment == Fragment::Whole
        && matches!(layout.protocol, protocol::TCP | protocol::UDP | protocol::SCTP);
    let ports = if has_ports { read32(frame, layout.l4) } else { 0 };
    let words = addresses.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
    let mix = |hash: u64, word: u32| {
        (hash.rotate_left(29) ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    (words.chain([ports]).fold(0, mix) >> 32) as u32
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
