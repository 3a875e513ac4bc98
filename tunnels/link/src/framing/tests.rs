use std::time::{Duration, Instant};

use bytes::BytesMut;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use vswitch_packet::build::Packet;
use vswitch_packet::{DropCounts, DropReason, Pool};

use super::*;

fn parcel(frame: Frame) -> Parcel {
    Parcel { label: Label::new(&[9; 28]).unwrap(), frame }
}

fn payload(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251) as u8).collect()
}

fn pack(frames: &[Frame], mut size: impl FnMut() -> usize) -> Vec<BytesMut> {
    let (mut packer, pool, mut datagrams) = (Packer::default(), &mut Pool::default(), Vec::new());
    frames.iter().for_each(|frame| packer.push(parcel(frame.clone()), pool).unwrap());
    while !packer.is_empty() {
        let (mut datagram, size) = (BytesMut::new(), size());
        packer.pack(size, &mut datagram, pool);
        assert!(!datagram.is_empty() && datagram.len() <= size);
        datagrams.push(datagram);
    }
    datagrams
}

fn unpack(datagrams: &[impl AsRef<[u8]>]) -> (Vec<Frame>, DropCounts) {
    let (mut unpacker, now) = (Unpacker::default(), Instant::now());
    let (mut parcels, mut drops) = (Vec::new(), DropCounts::default());
    let out = &mut Intake { parcels: &mut parcels, pool: &mut Pool::default(), drops: &mut drops };
    datagrams.iter().for_each(|datagram| unpacker.unpack(datagram.as_ref(), now, out));
    unpacker.expire(now + Duration::from_secs(1), out);
    assert_eq!(unpacker.deadline(), None);
    (parcels.into_iter().map(|parcel| parcel.frame).collect(), drops)
}

/// The frames that a host on a plain wire would see.
fn on_the_wire(mut frames: Vec<Frame>) -> Vec<Vec<u8>> {
    let mut fitted = Vec::new();
    Egress::PLAIN.fit(&mut frames, &mut fitted, &mut Pool::default(), &mut DropCounts::default());
    fitted.iter().map(|frame| frame.to_vec()).collect()
}

#[test]
fn records_have_the_documented_bytes() {
    let (mut packer, pool, mut out) = (Packer::default(), &mut Pool::default(), BytesMut::new());
    for frame in [&b"abc"[..], b"defghijklmnopqrstuvwxyz"] {
        let label = Label::new(b"L").unwrap();
        packer.push(Parcel { label, frame: Frame::new(frame) }, pool).unwrap();
    }
    packer.pack(23, &mut out, pool);
    assert_eq!(out.split(), b"\x01\0\x03\x01Labc\x03\0\x02\0\0\0\0\0\0\0\x17\x01Lde"[..]);
    packer.pack(100, &mut out, pool);
    assert_eq!(out, b"\x02\0\x15\0\0\0\0\0\x02\0\x17fghijklmnopqrstuvwxyz"[..]);
}

#[test]
fn a_super_frame_crosses_whole_in_datagrams_of_one_size() {
    let frames = [Packet::tcp4().super_frame(&payload(65_000), 1448)];
    let datagrams = pack(&frames, || 1400);
    assert_eq!(datagrams.len(), 48);
    assert!(datagrams[..47].iter().all(|datagram| datagram.len() == 1400));
    assert_eq!(unpack(&datagrams), (frames.to_vec(), DropCounts::default()));
}

#[test]
fn any_one_lost_datagram_costs_at_most_two_segments() {
    let frames = vec![Packet::tcp6().super_frame(&payload(64_000), 1428)];
    let (datagrams, sent) = (pack(&frames, || 1400), on_the_wire(frames));
    for lost in 0..datagrams.len() {
        let (frames, drops) = unpack(&[&datagrams[..lost], &datagrams[lost + 1..]].concat());
        assert!(frames.len() <= 2, "the rest stays in super-frames");
        let got = on_the_wire(frames);
        let gap = got.iter().zip(&sent).take_while(|(got, sent)| got == sent).count();
        let missing = sent.len() - got.len();
        assert!((1..=2).contains(&missing), "datagram {lost} cost {missing} segments");
        assert_eq!(got[gap..], sent[gap + missing..]);
        assert_eq!(drops.get(DropReason::LinkIncomplete), 1);
    }
}

#[test]
fn segments_do_not_wait_long_for_a_lost_tail() {
    let datagrams = pack(&[Packet::tcp4().super_frame(&payload(5000), 1000)], || 1400);
    let (mut unpacker, now, mut parcels) = (Unpacker::default(), Instant::now(), Vec::new());
    let out = &mut Intake {
        parcels: &mut parcels,
        pool: &mut Pool::default(),
        drops: &mut DropCounts::default(),
    };
    datagrams[..2].iter().for_each(|datagram| unpacker.unpack(datagram, now, out));
    assert_eq!((out.parcels.len(), unpacker.deadline()), (0, Some(now + Duration::from_millis(1))));
    unpacker.expire(now + Duration::from_millis(1), out);
    assert_eq!(parcels, [parcel(Packet::tcp4().super_frame(&payload(2000), 1000))]);
}

#[test]
fn the_queue_is_bounded_and_says_so() {
    let (mut packer, pool) = (Packer::default(), &mut Pool::default());
    let frame = Packet::tcp4().super_frame(&payload(65_000), 1448);
    let refusal = (0..200).find_map(|_| packer.push(parcel(frame.clone()), pool).err());
    assert_eq!(refusal, Some(DropReason::LinkQueueFull));
}

fn any_frames() -> impl Strategy<Value = Vec<Frame>> {
    let frame = prop_oneof![
        (0..200usize).prop_map(|len| Packet::udp4().frame(&payload(len))),
        (0..9000usize).prop_map(|len| Packet::tcp6().pending(&payload(len))),
        (1500..65_000usize, 500..1460u16)
            .prop_map(|(len, mss)| Packet::tcp4().super_frame(&payload(len), mss)),
        (1500..20_000usize).prop_map(|len| Packet::udp6().super_frame(&payload(len), 1200)),
    ];
    prop::collection::vec(frame, 1..12)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn frames_cross_unchanged_while_the_datagram_size_varies(
        frames in any_frames(),
        sizes in prop::collection::vec(1000..9000usize, 1..5),
    ) {
        let mut sizes = sizes.into_iter().cycle();
        let datagrams = pack(&frames, || sizes.next().unwrap());
        prop_assert_eq!(unpack(&datagrams), (frames, DropCounts::default()));
    }

    #[test]
    fn in_any_order_each_segment_is_delivered_once(
        (frames, datagrams) in any_frames().prop_flat_map(|frames| {
            (Just(frames.clone()), Just(pack(&frames, || 1162)).prop_shuffle())
        }),
    ) {
        let (got, drops) = unpack(&datagrams);
        let (mut got, mut sent) = (on_the_wire(got), on_the_wire(frames));
        got.sort();
        sent.sort();
        prop_assert!(got == sent);
        prop_assert_eq!(drops.total(), 0);
    }

    #[test]
    fn damaged_records_give_only_frames_that_ports_can_take(
        frames in any_frames(),
        damage in prop::collection::vec((any::<usize>(), 0..110usize, any::<u8>()), 1..20),
    ) {
        let mut datagrams = pack(&frames, || 1400);
        let count = datagrams.len();
        for (which, at, byte) in damage {
            datagrams[which % count].get_mut(at).into_iter().for_each(|old| *old = byte);
        }
        let (mut got, mut drops) = (unpack(&datagrams).0, DropCounts::default());
        Egress::PLAIN.fit(&mut got, &mut Vec::new(), &mut Pool::default(), &mut drops);
        prop_assert_eq!(drops.total(), 0);
    }
}
