//! The text of a STUN or a TURN server.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_nat::discovery::{Server, TurnServer};

fuzz_target!(|text: &str| {
    if let Ok(server) = text.parse::<Server>() {
        assert_eq!(format!("stun:{server}").parse(), Ok(server));
    }
    if let Ok(turn) = text.parse::<TurnServer>() {
        let stored = serde_json::to_string(&turn).unwrap();
        assert_eq!(serde_json::from_str::<TurnServer>(&stored).unwrap(), turn);
        let (account, place) = text.rsplit_once('@').unwrap();
        let other = format!("{}:another@{place}", account.rsplit_once(':').unwrap().0);
        assert_eq!(other.parse::<TurnServer>().unwrap().to_string(), turn.to_string());
    }
});
