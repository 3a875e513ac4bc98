//! A frame from an AF_XDP socket, whose pending checksum and segments are told from its bytes.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::Input;
use vswitch_fuzz::frames::{self, on_wire};
use vswitch_packet::{Checksum, Frame, Layout, checksum};
use vswitch_ports::xdp::unfinished;

fuzz_target!(|bytes: &[u8]| {
    let input = &mut Input(bytes);
    let Some(sent) = frames::receive(input) else { return };
    let (mut frame, mtu) = (Frame::new(&sent), usize::from(input.word()));
    unfinished::recognise(&mut frame, mtu);
    if !matches!(frame.offload.checksum, Checksum::Pending { .. }) {
        return assert_eq!(frame.offload.gso, None);
    }
    assert_eq!(frame[..], sent[..]);
    for segment in on_wire(&frame) {
        let layout = Layout::parse(&segment).expect("a segment is well formed");
        let sum = checksum::sum(&segment[layout.l4..layout.end]);
        assert_eq!(checksum::add(checksum::pseudo_header(&segment, &layout), sum), 0xffff);
        assert!(frame.offload.gso.is_none() || layout.end - layout.l3 <= mtu);
    }
});
