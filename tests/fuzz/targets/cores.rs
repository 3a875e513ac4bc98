//! The list of cores that `--cores` takes.

#![no_main]

use std::collections::BTreeSet;

use libfuzzer_sys::fuzz_target;
use vswitch_link::MAX_WORKERS;
use vswitch_workers::Cores;

fuzz_target!(|text: &str| {
    let Ok(Cores::List(cores)) = text.parse() else { return };
    assert!((1..=MAX_WORKERS).contains(&cores.len()));
    assert_eq!(BTreeSet::from_iter(&cores).len(), cores.len());
    let printed = cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
    assert_eq!(printed.parse(), Ok(Cores::List(cores)));
});
