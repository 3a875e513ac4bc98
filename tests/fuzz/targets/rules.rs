//! A file of rules in any encoding. Each line is also read as a selector and as a trace's flow.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_flow::text::decode;
use vswitch_flow::{Bridge, Probe, Rule, Selector, parse_rules, trace};
use vswitch_fuzz::bridge;

fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = decode(bytes) else { return };
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(decode(&[&[0xff, 0xfe], &utf16[..]].concat()).as_ref(), Ok(&text));

    let bridge = bridge::with_rules(&text);
    for rule in parse_rules(&text, &bridge.ports) {
        match rule {
            Ok(rule) => reads_back(&rule, &bridge),
            Err(error) => assert!(error.line().is_some() && !error.to_string().is_empty()),
        }
    }
    for rule in bridge.table.iter() {
        let selector = Selector::parse(&rule.to_string(), &bridge.ports, false).unwrap();
        assert!(matches!(&bridge.table.select(&selector)[..], [only] if only.same_as(rule)));
    }
    for line in text.lines() {
        selects(line, &bridge);
        if let Ok(probe) = Probe::parse(line, &bridge.ports) {
            let trace = trace(&bridge, &probe, 0);
            assert_eq!(trace.outputs.is_empty(), trace.dropped.is_some());
        }
    }
});

/// The state file holds rules as they print.
fn reads_back(rule: &Rule, bridge: &Bridge) {
    let printed = rule.to_string();
    let again = Rule::parse(&printed, &bridge.ports);
    let again = again.unwrap_or_else(|error| panic!("{printed}: {error}"));
    assert!(again.same_as(rule), "{printed} reads back as {again}");
    assert_eq!(again.to_string(), printed);
}

fn selects(line: &str, bridge: &Bridge) {
    let [loose, strict] = [false, true].map(|strict| {
        Selector::parse(line, &bridge.ports, strict).map(|selector| bridge.table.select(&selector))
    });
    if let (Ok(loose), Ok(strict)) = (loose, strict) {
        assert!(strict.iter().all(|rule| loose.iter().any(|other| other.id() == rule.id())));
    }
}
