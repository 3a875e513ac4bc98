//! The address and the control messages that the kernel delivers beside a datagram.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::Input;
use vswitch_ports::io::Ancillary;

fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let name = input.bytes();
    if let Some(arrival) = Ancillary::parse(name, input.0).arrival(input.0.len()) {
        assert!(arrival.stride > 0);
        assert_eq!(arrival.from.ip(), arrival.from.ip().to_canonical());
    }
});
