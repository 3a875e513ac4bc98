//! What a learning bridge decides about one frame.

use vswitch_packet::layout::{TAG_AT, TAG_LEN, ethertype, read16, write16};
use vswitch_packet::{DropReason, Frame, Mac};

use crate::vlan::VID_MASK;
use crate::{MacTable, VlanMode};

/// A frame that a learning bridge has admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// The VLAN that it belongs to.
    pub vlan: u16,
    /// Its Ethernet source.
    pub source: Mac,
    /// Its Ethernet destination.
    pub destination: Mac,
    /// The control information of the outer tag that it came with.
    tci: Option<u16>,
}

impl Arrival {
    /// Admits a frame that came in by a port in `mode`, or says why not.
    #[inline]
    pub fn admit(frame: &[u8], mode: &VlanMode) -> Result<Arrival, DropReason> {
        let (destination, source) = Mac::of_frame(frame).ok_or(DropReason::TruncatedEthernet)?;
        let tagged = frame.len() >= TAG_AT + TAG_LEN
            && matches!(read16(frame, TAG_AT), ethertype::VLAN | ethertype::QINQ);
        let tci = tagged.then(|| read16(frame, TAG_AT + 2));
        let vlan = mode.admit(tci.unwrap_or(0) & VID_MASK).ok_or(DropReason::VlanNotAllowed)?;
        // IEEE 802.1Q keeps 01:80:c2:00:00:00 to :0f for protocols that span a single link.
        if destination.to_bits() & !0xf == 0x0180_c200_0000 {
            return Err(DropReason::ReservedMac);
        }
        if source.is_multicast() {
            return Err(DropReason::BadSourceMac);
        }
        Ok(Arrival { vlan, source, destination, tci })
    }

    /// Records that the frame's source is behind `port`.
    #[inline]
    pub fn learn(&self, macs: &MacTable, port: u64, now_secs: u32) {
        macs.learn(self.vlan, self.source, port, now_secs);
    }

    /// The port that the destination is behind. Without one, the frame is to be flooded.
    #[inline]
    pub fn locate(&self, macs: &MacTable, now_secs: u32) -> Option<u64> {
        if self.destination.is_multicast() {
            return None;
        }
        macs.lookup(self.vlan, self.destination, now_secs)
    }

    /// Tags or untags the admitted frame, or a copy of it, to leave by a port in `mode`. A tag that
    /// stays keeps its type and its priority.
    #[inline]
    pub fn retag(&self, frame: &mut Frame, mode: &VlanMode) {
        let leaves_tagged = self.vlan != 0 && matches!(mode, VlanMode::Trunk(_));
        match (self.tci, leaves_tagged) {
            (None, false) => {}
            (None, true) => {
                let tag = [ethertype::VLAN, self.vlan].map(u16::to_be_bytes);
                frame.insert(TAG_AT, tag.as_flattened());
            }
            (Some(_), false) => frame.remove(TAG_AT, TAG_LEN),
            (Some(tci), true) => write16(frame, TAG_AT + 2, tci & !VID_MASK | self.vlan),
        }
    }
}

#[cfg(test)]
mod tests {
    use vswitch_packet::build::Packet;

    use super::*;

    fn tagged(tag: &[u8]) -> Frame {
        let mut frame = Packet::udp4().pending(b"x");
        frame.insert(TAG_AT, tag);
        frame
    }

    #[test]
    fn tags_follow_the_modes_of_both_ports() {
        let (access, trunk) = (VlanMode::access(5), VlanMode::default());
        let cases: [(&VlanMode, &[u8], &VlanMode, &[u8]); 6] = [
            (&access, &[], &trunk, &[0x81, 0, 0, 5]),
            (&access, &[0x81, 0, 0xa0, 0], &trunk, &[0x81, 0, 0xa0, 5]),
            (&access, &[], &access, &[]),
            (&trunk, &[0x81, 0, 0, 5], &access, &[]),
            (&trunk, &[0x88, 0xa8, 0x30, 9], &trunk, &[0x88, 0xa8, 0x30, 9]),
            (&trunk, &[], &trunk, &[]),
        ];
        for (from, before, to, after) in cases {
            let mut frame = tagged(before);
            Arrival::admit(&frame, from).unwrap().retag(&mut frame, to);
            assert_eq!(frame, tagged(after));
        }
    }

    #[test]
    fn each_refusal_has_its_reason() {
        let admit = |packet: Packet| Arrival::admit(&packet.frame(b""), &VlanMode::default());
        let to =
            |last| Packet { destination_mac: Mac([1, 0x80, 0xc2, 0, 0, last]), ..Packet::udp4() };
        assert_eq!(admit(to(0x0e)), Err(DropReason::ReservedMac));
        assert!(admit(to(0x10)).is_ok());
        let from_group = Packet { source_mac: Mac::BROADCAST, ..Packet::udp4() };
        assert_eq!(admit(from_group), Err(DropReason::BadSourceMac));
        let foreign = Arrival::admit(&tagged(&[0x81, 0, 0, 6]), &VlanMode::access(5));
        assert_eq!(foreign, Err(DropReason::VlanNotAllowed));
    }
}
