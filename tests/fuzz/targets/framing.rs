//! Frames into datagrams, over a path that loses, reorders or alters them, and back.

#![no_main]

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::Input;
use vswitch_fuzz::frames::{self, fit, on_wire};
use vswitch_link::framing::{EGRESS, Packer, Unpacker};
use vswitch_link::{Intake, Label, Parcel};
use vswitch_packet::{DropCounts, MAX_FRAME, Pool, Segmenter};

fuzz_target!(|bytes: &[u8]| {
    let input = &mut Input(bytes);
    let (sent, mut datagrams) = pack(input);
    let sent = segments(&sent);
    assert!(segments(&unpack(&datagrams, 0, 0)) == sent, "a clean path changed something");

    let gap_ms = input.byte().into();
    let altered = disturb(&mut datagrams, input);
    let received = unpack(&datagrams, gap_ms, 0);
    assert_eq!(received, unpack(&datagrams, gap_ms, 0xff), "a buffer's old bytes were delivered");
    for Parcel { frame, .. } in &received {
        assert!(frame.offload.gso.is_none() || Segmenter::new(frame).is_ok());
    }
    if !altered {
        let (received, known) = (segments(&received), BTreeSet::from_iter(&sent));
        assert!(received.len() <= sent.len() && received.iter().all(|it| known.contains(it)));
    }
});

fn pack(input: &mut Input) -> (Vec<Parcel>, Vec<Vec<u8>>) {
    let (mut packer, mut pool, mut sent) = (Packer::default(), Pool::default(), Vec::new());
    for number in 0..input.byte() % 4 {
        let label =
            Label::new(&vec![number; usize::from(input.byte()) % (Label::MAX + 1)]).unwrap();
        for frame in fit(EGRESS, frames::receive(input).into_iter().collect()) {
            let parcel = Parcel { label, frame };
            sent.extend(packer.push(parcel.clone(), &mut pool).ok().map(|()| parcel));
        }
    }
    let (size, mut datagrams) = (1000 + usize::from(input.word() % 8000), Vec::new());
    while !packer.is_empty() {
        let mut datagram = BytesMut::new();
        packer.pack(size, &mut datagram, &mut pool);
        assert!((1..=size).contains(&datagram.len()));
        datagrams.push(datagram.to_vec());
    }
    (sent, datagrams)
}

/// Says whether it did more than a path can do to datagrams that are authenticated.
fn disturb(datagrams: &mut Vec<Vec<u8>>, input: &mut Input) -> bool {
    let mut altered = false;
    while !input.is_empty() {
        let (kind, len) = (input.byte() % 4, datagrams.len());
        let at = usize::from(input.byte()) % (len + 1);
        match kind {
            0 if at < len => drop(datagrams.remove(at)),
            1 if at < len => datagrams.swap(at, usize::from(input.byte()) % len),
            2 if at < len => input.damage(&mut datagrams[at]),
            3 => datagrams.insert(at, input.bytes().to_vec()),
            _ => {}
        }
        altered |= kind >= 2;
    }
    altered
}

/// Unpacks into buffers that start full of the byte `stale`.
fn unpack(datagrams: &[Vec<u8>], gap_ms: u64, stale: u8) -> Vec<Parcel> {
    let (mut pool, mut parcels, mut drops) = (Pool::default(), Vec::new(), DropCounts::default());
    for mut frame in [0, 0, MAX_FRAME, MAX_FRAME].map(|len| pool.take(len)) {
        frame.tailroom().fill(stale);
        pool.give(frame);
    }
    let out = &mut Intake { parcels: &mut parcels, pool: &mut pool, drops: &mut drops };
    let (mut unpacker, mut now) = (Unpacker::default(), Instant::now());
    for datagram in datagrams {
        unpacker.unpack(datagram, now, out);
        now += Duration::from_millis(gap_ms);
        unpacker.expire(now, out);
    }
    unpacker.expire(now + Duration::from_secs(1), out);
    assert_eq!(unpacker.deadline(), None, "something is held for ever");
    parcels
}

/// The label and the bytes of each segment.
fn segments(parcels: &[Parcel]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut segments = Vec::new();
    for Parcel { label, frame } in parcels {
        segments.extend(on_wire(frame).iter().map(|segment| (label.to_vec(), segment.to_vec())));
    }
    segments
}
