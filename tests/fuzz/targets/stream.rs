//! A link's control stream: its messages and what is left over make up the bytes that came.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_link::split_messages;

fuzz_target!(|bytes: &[u8]| {
    let Some((&read_len, bytes)) = bytes.split_first() else { return };
    let (mut inbox, mut again) = (Vec::new(), Vec::new());
    for read in bytes.chunks(1 + usize::from(read_len)) {
        inbox.extend(read);
        let Ok(messages) = split_messages(&mut inbox) else { return };
        for message in messages {
            again.extend((message.len() as u32).to_be_bytes());
            again.extend(message);
        }
    }
    assert_eq!([again, inbox].concat(), bytes);
});
