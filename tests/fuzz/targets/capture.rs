//! A pcap or pcapng file for a `replay` port.

#![no_main]

use std::fs;

use libfuzzer_sys::fuzz_target;
use tempfile::NamedTempFile;
use vswitch_packet::{BATCH, DropCounts, Pool};
use vswitch_ports::{Device, Replay, Source};

const WORKERS: usize = 2;

fuzz_target!(|bytes: &[u8]| {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let Ok(replay) = Replay::open(file.path(), WORKERS) else { return };
    let mut frames = Vec::new();
    for queue in 0..replay.queues() {
        let Source::Polled(mut player) = replay.source(queue) else { panic!("it is not polled") };
        let before = frames.len();
        player.receive(&mut frames, &mut Pool::default(), &mut DropCounts::default());
        assert!((1..=BATCH).contains(&(frames.len() - before)));
    }
    assert!(!frames.is_empty());
    frames.dedup();
    for frame in frames.iter().filter(|frame| !frame.is_empty()) {
        assert!(bytes.windows(frame.len()).any(|stretch| *stretch == **frame));
    }
});
