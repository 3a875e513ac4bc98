//! A pcap or pcapng file for a `replay` port.

#![no_main]

use std::fs;

use libfuzzer_sys::fuzz_target;
use tempfile::NamedTempFile;
use vswitch_packet::{BATCH, Pool};
use vswitch_ports::{Device, Replay};

const WORKERS: usize = 2;

fuzz_target!(|bytes: &[u8]| {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let Ok(replay) = Replay::open(file.path(), WORKERS) else { return };
    let mut frames = Vec::new();
    for worker in 0..WORKERS {
        let (mut queue, before) = (replay.queue(worker), frames.len());
        queue.receive(&mut frames, &mut Pool::default());
        assert_eq!(frames.len() - before, if queue.is_polled() { BATCH } else { 0 });
    }
    assert!(!frames.is_empty());
    frames.dedup();
    for frame in frames.iter().filter(|frame| !frame.is_empty()) {
        assert!(bytes.windows(frame.len()).any(|stretch| *stretch == **frame));
    }
});
