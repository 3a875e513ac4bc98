//! Adding, selecting and expiring rules.

use super::*;

const RULES: &str = "
    priority=5,ip,actions=1
    priority=9,tcp,nw_dst=10.1.0.0/16,actions=2
    cookie=0x12,priority=5,ip,nw_dst=10.0.0.0/8,actions=1,2
    cookie=0x13,table=3,ip,actions=drop";

#[test]
fn selectors_choose_as_ovs_ofctl_does() {
    let bench = Bench::new(RULES);
    let cases: [(&str, bool, &[u64]); 12] = [
        ("", false, &[2, 1, 3, 4]),
        ("table=3", false, &[4]),
        ("ip,nw_dst=10.0.0.0/8", false, &[2, 3]),
        ("ip,nw_dst=10.2.0.0/16", false, &[]),
        ("priority=5", false, &[1, 3]),
        ("cookie=0x12/0xfe", false, &[3, 4]),
        ("cookie=0x12/-1", false, &[3]),
        ("out_port=eth2", false, &[2, 3]),
        ("ip", true, &[4]),
        ("priority=5,ip", true, &[1]),
        ("priority=5,ip,actions=1", false, &[1]),
        ("priority=5,ip,actions=2", false, &[]),
    ];
    for (text, strict, ids) in cases {
        let found: Vec<_> = bench.select(text, strict).iter().map(|rule| rule.id()).collect();
        assert_eq!(found, ids, "{text}");
    }
    for rule in bench.bridge.table.iter() {
        assert!(
            matches!(&bench.select(&rule.to_string(), false)[..], [it] if it.id() == rule.id())
        );
    }
    assert!(Selector::parse("idle_timeout=5", &ports(), false).is_err());
}

#[test]
fn a_change_to_a_clone_leaves_the_original_alone() {
    let original = Bench::new(RULES).bridge.table;
    let mut clone = original.clone();
    assert_eq!(clone.insert(rule("priority=5,ip,actions=4"), 7, 0).unwrap().id(), 1);
    assert_eq!(clone.remove(&rule("table=3,ip,actions=")).unwrap().id(), 4);
    assert!(clone.remove(&rule("priority=6,ip,actions=")).is_none());
    let like = rule("priority=5,ip,actions=");
    assert_eq!((clone.len(), clone.get(&like).unwrap().id()), (3, 7));
    assert_eq!((original.iter().count(), original.get(&like).unwrap().id()), (4, 1));
}

#[test]
fn traffic_puts_off_the_idle_time_out_and_not_the_hard_one() {
    let mut bench = Bench::new(
        "in_port=1,idle_timeout=2,hard_timeout=4,actions=2
         in_port=2,idle_timeout=2,actions=1
         in_port=3,actions=1",
    );
    let expired = |bench: &Bench, now_ms| -> Vec<_> {
        bench.bridge.table.expired(now_ms).iter().map(|(rule, why)| (rule.id(), *why)).collect()
    };
    assert_eq!(expired(&bench, 1999), []);
    bench.now_ms = 1500;
    bench.route("in_port=1").unwrap();
    bench.datapath.flush();
    assert_eq!(expired(&bench, 2000), [(2, Expiry::Idle)]);
    assert_eq!(expired(&bench, 4000), [(1, Expiry::Hard), (2, Expiry::Idle)]);
    bench.bridge.table.remove(&rule("in_port=1,actions="));
    assert!(bench.bridge.table.has_timeouts());
    bench.add(rule("in_port=2,actions=1"));
    assert!(!bench.bridge.table.has_timeouts());
}
