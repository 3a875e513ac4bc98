//! Statements into a roster. Each line is a claim, and is also read as the answer to a guest.

#![no_main]

use libfuzzer_sys::fuzz_target;
use serde_json::json;
use vswitch_fuzz::network::{NETWORK, founded, key, sign};
use vswitch_link::identity::Credentials;
use vswitch_overlay::membership::{Member, Roster, Statement, Verdict};

fuzz_target!(|text: &str| {
    let mut roster = NETWORK.roster.clone();
    for line in NETWORK.expand(text).lines() {
        merge(&mut roster, line);
        open(line);
    }
    let mut restored = Roster::new(NETWORK.founder.network, NETWORK.founder.key.public());
    restored.restore(roster.all().flat_map(Member::statements).cloned());
    assert_eq!((restored.digest(), restored.size()), (roster.digest(), roster.size()));
    assert_eq!(roster.size(), roster.members().count());
});

fn merge(roster: &mut Roster, claim: &str) {
    let unsigned = json!({ "claim": claim, "signature": "A".repeat(86) });
    let Ok(unsigned) = serde_json::from_value::<Statement>(unsigned) else { return };
    assert_ne!(roster.merge(&unsigned), Ok(true));

    let newcomer = Credentials { key: key("new"), ..NETWORK.members[0].clone() };
    let mut nodes = NETWORK.members.iter().chain([&NETWORK.founder, &newcomer]);
    let Some(issuer) = nodes.find(|node| node.id() == unsigned.issuer()) else { return };
    let signed = sign(issuer, claim);
    let statement: Statement = serde_json::from_value(signed.clone()).unwrap();
    assert_eq!(json!(statement), signed);

    let before = roster.digest();
    if roster.merge(&statement) != Ok(true) {
        assert_eq!(roster.digest(), before);
    }
    assert_ne!(roster.merge(&statement), Ok(true), "the same news would go round for ever");
}

fn open(answer: &str) {
    match serde_json::from_str::<Verdict>(answer) {
        Ok(Ok(grant)) => {
            if let Ok((credentials, roster)) = grant.open(&NETWORK.token, key("new"), founded()) {
                assert!(roster.active(credentials.id()).is_some());
            }
        }
        Ok(Err(refusal)) => assert!(!refusal.to_string().contains(char::is_control)),
        Err(_) => {}
    }
}
