//! The pairs of a queue and a core that `--pin` takes.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_ports::MAX_QUEUES;
use vswitch_workers::Pins;

fuzz_target!(|text: &str| {
    let Ok(pins) = text.parse::<Pins>() else { return };
    assert!(pins.0.keys().all(|&queue| queue < MAX_QUEUES));
    assert_eq!(pins.0.len(), text.matches(':').count());
    assert_eq!(pins.pairs().join(",").parse(), Ok(pins));
});
