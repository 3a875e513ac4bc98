//! A token, as text and as the bytes behind its check.

#![no_main]

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use libfuzzer_sys::fuzz_target;
use vswitch_link::identity::sha256;
use vswitch_overlay::membership::Token;

/// The fields before the names, which may hold anything.
const FIXED: [u8; 80] = [7; 80];

fuzz_target!(|bytes: &[u8]| {
    if let Ok(token) = String::from_utf8_lossy(bytes).parse::<Token>() {
        assert_eq!(token.to_string().parse(), Ok(token));
    }
    for body in [bytes, &[&FIXED, bytes].concat()] {
        let text = format!("vswitch1-{}", BASE64.encode([body, &sha256(body)[..4]].concat()));
        if let Ok(token) = text.parse::<Token>() {
            assert_eq!(token.to_string(), text);
            assert!(text[..text.len() - 1].parse::<Token>().is_err());
        }
    }
});
