//! A client's bytes on the control socket, which mean the same however they are cut into reads.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_api::Lines;

/// Short enough for inputs to exceed.
const LIMIT: usize = 400;

fn messages(bytes: &[u8], read_len: usize) -> Vec<String> {
    let (mut lines, mut messages) = (Lines::new(LIMIT), Vec::new());
    for (read, ended) in bytes.chunks(read_len).map(|read| (read, false)).chain([(&[][..], true)]) {
        lines.fill(read).expect("a slice can be read");
        messages.extend(std::iter::from_fn(|| lines.message(ended)).map(|it| format!("{it:?}")));
        assert!(lines.buffered() <= 2 * (LIMIT + read_len));
    }
    messages
}

fuzz_target!(|bytes: &[u8]| {
    if let Some((&read_len, bytes)) = bytes.split_first() {
        assert_eq!(messages(bytes, 1 + usize::from(read_len)), messages(bytes, 1 + bytes.len()));
    }
});
