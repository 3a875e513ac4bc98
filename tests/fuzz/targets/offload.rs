//! A frame's layout and virtio-net header, and cutting and joining segments.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::Input;
use vswitch_fuzz::frames::{self, fit, has_sound_checksums, on_wire};
use vswitch_packet::layout::{ETHERNET_LEN, ethertype, protocol, read16, write16};
use vswitch_packet::{BATCH, Checksum, Egress, Frame, Layout, Segmenter, checksum, vnet};

fuzz_target!(|bytes: &[u8]| {
    let input = &mut Input(bytes);
    let Some(frame) = frames::receive(input) else { return };
    header_reads_back(&frame);
    let mut segments = on_wire(&frame);
    let Ok(layout) = Layout::parse(&frame) else { return };
    assert!([ETHERNET_LEN, layout.l3, layout.l4, layout.end, frame.len()].is_sorted());
    for segment in &segments {
        // Otherwise a rule would judge one packet, and the port would send another.
        let after = Layout::parse(segment).expect("a segment is well formed");
        assert_eq!(Layout { end: layout.end, ..after }, layout);
        assert_eq!(after.flow_hash(segment), layout.flow_hash(&frame));
        assert_eq!(segment[..layout.l3], frame[..layout.l3]);
    }
    if frame.offload.gso.is_some() {
        segments_add_up(&frame, &layout, &segments);
    }
    segments.truncate(BATCH);
    if let Some(segment) = segments.get_mut(usize::from(input.byte())) {
        input.damage(segment);
        mend_checksums(segment, input.byte());
    }
    joining_can_be_undone(segments);
});

fn header_reads_back(frame: &Frame) {
    let mut copy = Frame::new(frame);
    vnet::apply(&vnet::describe(frame), &mut copy).expect("our own header is accepted");
    if frame.offload.checksum == Checksum::Valid {
        copy.offload.checksum = Checksum::Valid;
    }
    assert_eq!(copy, *frame);
}

fn segments_add_up(frame: &Frame, layout: &Layout, segments: &[Frame]) {
    let segmenter = Segmenter::new(frame).expect("an accepted super-frame can be cut");
    let payloads = segments.iter().map(|segment| &segment[segmenter.header_len()..]);
    assert!(payloads.eq(frame[segmenter.header_len()..].chunks(segmenter.mss())));
    let Checksum::Pending { start, offset } = frame.offload.checksum else { unreachable!() };
    let seed = read16(frame, usize::from(start + offset));
    if segmenter.is_tunnelled() || seed == checksum::pseudo_header(frame, layout) {
        assert!(segments.iter().all(|segment| has_sound_checksums(segment)));
    }
}

/// Lets damage get past the checksums, to the comparison of headers.
fn mend_checksums(frame: &mut Frame, which: u8) {
    let Ok(layout) = Layout::parse(frame) else { return };
    if which & 1 != 0 && layout.ethertype == ethertype::IPV4 {
        checksum::seal_ipv4(&mut frame[layout.l3..layout.l4]);
    }
    let field = layout.l4 + checksum::TCP_FIELD;
    if which & 2 != 0 && layout.protocol == protocol::TCP && field + 2 <= layout.end {
        let seed = checksum::pseudo_header(frame, &layout);
        write16(frame, field, seed);
        let sum = checksum::sum(&frame[layout.l4..layout.end]);
        write16(frame, field, !sum);
    }
}

fn joining_can_be_undone(segments: Vec<Frame>) {
    let joined = fit(Egress { coalesce: true, ..Egress::ANYTHING }, segments.clone());
    let again = fit(Egress::PLAIN, joined);
    assert!(again.into_iter().map(with_one_zero).eq(segments.into_iter().map(with_one_zero)));
}

/// A checksum of zero has two spellings, and joining may exchange them.
fn with_one_zero(mut frame: Frame) -> Vec<u8> {
    if let Ok(Layout { l3, l4, .. }) = Layout::parse(&frame) {
        for at in [l3 + checksum::IPV4_FIELD, l4 + checksum::TCP_FIELD] {
            if frame.get(at..at + 2) == Some(&[0xff; 2]) {
                write16(&mut frame, at, 0);
            }
        }
    }
    frame.to_vec()
}
