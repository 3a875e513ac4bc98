//! Fits frames to the port that they leave by.

use crate::layout::{ETHERNET_LEN, TAG_LEN};
use crate::{Checksum, DropCounts, DropReason, Frame, GsoKind, MAX_FRAME, Pool, Segmenter};
use crate::{checksum, coalesce};

/// What a port can take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Egress {
    /// Frames with a pending checksum, and TCP super-frames.
    pub offloads: bool,
    /// UDP super-frames too.
    pub udp_gso: bool,
    /// Whether it pays to join TCP segments for this port. Needs `offloads`.
    pub coalesce: bool,
    /// The most bytes after the Ethernet header and one VLAN tag, in a frame or segment.
    pub mtu: usize,
}

impl Egress {
    /// Takes only finished frames, of any length.
    pub const PLAIN: Egress =
        Egress { offloads: false, udp_gso: false, coalesce: false, mtu: MAX_FRAME };

    /// Takes every frame as it is.
    pub const ANYTHING: Egress = Egress { offloads: true, udp_gso: true, ..Egress::PLAIN };

    /// Moves `frames` to `fitted` in order, finishing, cutting and joining them as the port needs.
    pub fn fit(
        &self,
        frames: &mut Vec<Frame>,
        fitted: &mut Vec<Frame>,
        pool: &mut Pool,
        drops: &mut DropCounts,
    ) {
        if !self.coalesce && fitted.is_empty() && frames.iter().all(|it| self.takes_as_is(it)) {
            return std::mem::swap(frames, fitted);
        }
        let mut rest = frames.drain(..);
        loop {
            let joined = if self.coalesce { coalesce::join(rest.as_slice(), pool) } else { None };
            let frame = match joined {
                Some((frame, count)) => {
                    rest.by_ref().take(count).for_each(|segment| pool.give(segment));
                    frame
                }
                None => match rest.next() {
                    Some(frame) => frame,
                    None => return,
                },
            };
            if let Err(reason) = self.fit_one(frame, fitted, pool) {
                drops.add(reason, 1);
            }
        }
    }

    #[inline]
    fn longest(&self) -> usize {
        MAX_FRAME.min(ETHERNET_LEN + TAG_LEN + self.mtu)
    }

    #[inline]
    fn takes_as_is(&self, frame: &Frame) -> bool {
        frame.offload.gso.is_none()
            && frame.len() <= self.longest()
            && (self.offloads || !matches!(frame.offload.checksum, Checksum::Pending { .. }))
    }

    #[inline]
    fn fit_one(
        &self,
        mut frame: Frame,
        fitted: &mut Vec<Frame>,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        match self.must_cut(&frame) {
            Ok(None) => {
                self.finish(&mut frame);
                fitted.push(frame);
                return Ok(());
            }
            Ok(Some(segmenter)) => {
                for index in 0..segmenter.count(&frame) {
                    let mut segment = segmenter.cut(&frame, index..index + 1, pool);
                    self.finish(&mut segment);
                    fitted.push(segment);
                }
            }
            Err(reason) => {
                pool.give(frame);
                return Err(reason);
            }
        }
        pool.give(frame);
        Ok(())
    }

    /// A segment that is too long is dropped, not cut shorter: its size is the sender's choice.
    #[inline]
    fn must_cut(&self, frame: &Frame) -> Result<Option<Segmenter>, DropReason> {
        let longest = self.longest();
        let Some(gso) = frame.offload.gso else {
            return if frame.len() > longest { Err(DropReason::TooBig) } else { Ok(None) };
        };
        let segmenter = Segmenter::new(frame)?;
        if frame.len().min(segmenter.header_len() + segmenter.mss()) > longest {
            return Err(DropReason::TooBig);
        }
        let whole = self.offloads
            && (self.udp_gso || gso.kind != GsoKind::Udp)
            && !segmenter.is_tunnelled()
            && frame.len() <= MAX_FRAME;
        Ok((!whole).then_some(segmenter))
    }

    #[inline]
    fn finish(&self, frame: &mut Frame) {
        if !self.offloads {
            checksum::finish(frame);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::Packet;

    fn fit(egress: Egress, mut frames: Vec<Frame>) -> (Vec<Frame>, DropCounts) {
        let (mut fitted, mut drops) = (Vec::new(), DropCounts::default());
        egress.fit(&mut frames, &mut fitted, &mut Pool::default(), &mut drops);
        (fitted, drops)
    }

    #[test]
    fn segments_keep_the_senders_mss_on_a_port_with_a_larger_mtu() {
        let whole = Packet::tcp4().super_frame(&[1; 2500], 1000);
        let (fitted, _) = fit(Egress { mtu: 9000, ..Egress::PLAIN }, vec![whole]);
        assert_eq!(fitted.iter().map(|f| f.len() - 54).collect::<Vec<_>>(), [1000, 1000, 500]);
        assert!(fitted.iter().all(|frame| frame.offload.checksum == Checksum::Valid));
    }

    #[test]
    fn segments_longer_than_the_mtu_are_dropped_and_counted() {
        let frames =
            vec![Packet::tcp4().super_frame(&[1; 20_000], 8000), Packet::udp4().frame(&[1; 1477])];
        let (fitted, drops) = fit(Egress { mtu: 1500, ..Egress::ANYTHING }, frames);
        assert_eq!((fitted.len(), drops.get(DropReason::TooBig)), (0, 2));
    }

    #[test]
    fn cutting_and_joining_give_back_the_same_frames_in_order() {
        let frames = vec![
            Packet::udp4().frame(b"before"),
            Packet::tcp6().super_frame(&[1; 60_001], 1428),
            Packet::udp4().frame(b"after"),
        ];
        let (cut, _) = fit(Egress::PLAIN, frames.clone());
        assert_eq!(cut.len(), 45);
        assert_eq!(fit(Egress { coalesce: true, ..Egress::ANYTHING }, cut).0, frames);
    }
}
