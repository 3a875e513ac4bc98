//! Where a node may be found, and its ID.

#![no_main]

use libfuzzer_sys::fuzz_target;
use serde_json::json;
use vswitch_link::NodeId;
use vswitch_overlay::Contact;

fuzz_target!(|text: &str| {
    let contact = text.parse::<Contact>().ok();
    assert_eq!(serde_json::from_value(json!(text)).ok(), contact);
    if let Some(contact) = contact {
        assert_eq!(contact.to_string(), text);
        // A token gives its length in one byte, and it goes to logs as it is.
        assert!(text.len() <= 255 && text.bytes().all(|byte| byte.is_ascii_graphic()));
        if let Some(address) = contact.address() {
            assert_eq!(address.to_string().parse(), Ok(Contact::from(address)));
        }
    }
    if let Ok(id) = text.parse::<NodeId>() {
        assert_eq!(id.to_string().parse(), Ok(id));
    }
});
