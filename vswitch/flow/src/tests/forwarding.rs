//! The pipeline, the cache, `NORMAL` and traces.

use vswitch_packet::build::Packet;

use super::*;

#[test]
fn each_frame_that_goes_nowhere_has_one_reason() {
    for (rules, reason) in [
        ("", DropReason::TableMiss),
        ("actions=goto_table:9", DropReason::TableMiss),
        ("actions=drop", DropReason::Rule),
        ("actions=mod_nw_ttl:9", DropReason::Rule),
        ("actions=1", DropReason::SamePort),
        ("actions=9", DropReason::NoSuchPort),
        ("actions=dec_ttl,2", DropReason::TtlExpired),
        ("actions=2,resubmit(,0)", DropReason::ResubmitLimit),
        (&format!("actions={}", "flood,".repeat(300)), DropReason::OutputLimit),
        (&format!("actions={}2", "push_vlan:0x8100,".repeat(10)), DropReason::CannotRewrite),
    ] {
        assert_eq!(Bench::new(rules).route("in_port=1,ip,nw_ttl=1"), Err(reason), "{rules}");
    }
    let fates = Bench::new("actions=2").send(PortNo(1), Frame::new(&[0; 13]));
    assert_eq!(fates.dropped, [DropReason::TruncatedEthernet]);
}

#[test]
fn outputs_and_jumps_go_where_they_say() {
    let cases: [(&str, &[u32]); 7] = [
        ("actions=flood,in_port,local", &[2, 3, 4, 0, 1, 0]),
        ("actions=load:0->NXM_OF_IN_PORT[],1", &[1]),
        ("actions=resubmit(,7),2", &[2]),
        ("actions=2,goto_table:7", &[2]),
        ("in_port=1,actions=resubmit:3,4\nin_port=3,actions=in_port", &[1, 4]),
        ("actions=set_field:5->reg9,resubmit(,1)\ntable=1,reg9=1/1,actions=3", &[3]),
        ("ip,actions=2\nin_port=1,actions=3", &[2]),
    ];
    for (rules, indexes) in cases {
        assert_eq!(Bench::new(rules).route("in_port=1,ip").unwrap(), indexes, "{rules}");
    }
}

#[test]
fn resubmits_are_bounded_in_depth_and_in_all() {
    let chain = |len: usize, fan: usize| {
        let link =
            |n| format!("table={n},actions={}\n", format!("resubmit(,{}),", n + 1).repeat(fan));
        let rules = (0..len).map(link).collect::<String>() + &format!("table={len},actions=9");
        Bench::new(&rules).route("in_port=1").unwrap_err()
    };
    assert_eq!(chain(MAX_DEPTH, 1), DropReason::NoSuchPort);
    assert_eq!(chain(MAX_DEPTH + 1, 1), DropReason::ResubmitLimit);
    assert_eq!(chain(60, 2), DropReason::ResubmitLimit);
}

#[test]
fn the_last_output_takes_the_frame_itself() {
    for rules in ["actions=2,3,dec_ttl", "actions=NORMAL"] {
        let frame = Packet::udp4().frame(b"");
        let address = frame.as_ptr();
        let fates = Bench::new(rules).send(PortNo(1), frame);
        assert_eq!(fates.sent.last().unwrap().1.as_ptr(), address);
    }
}

fn udp_to(address: u32) -> Frame {
    let destination = (std::net::Ipv4Addr::from_bits(address), 53).into();
    Packet { destination, ..Packet::udp4() }.frame(b"")
}

#[test]
fn flows_share_an_entry_if_the_rules_cannot_tell_them_apart() {
    let mut bench = Bench::new(
        "priority=3,tcp,nw_dst=10.0.0.7,actions=drop
         priority=2,udp,nw_src=172.16.0.0/12,nw_dst=10.0.0.9,actions=drop
         priority=1,ip,nw_dst=10.0.0.0/8,actions=dec_ttl,2",
    );
    (0..1000).for_each(|n| _ = bench.send(PortNo(1), udp_to(0x0a00_0000 + n)));
    assert_eq!(bench.datapath.stats(), CacheStats { hits: 999, misses: 1, entries: 1 });
}

#[test]
fn no_count_is_lost_to_a_full_cache_or_its_restart() {
    // Each table has a rule for each value of one nibble, so every address has a fate of its own.
    let mut bench = Bench::new("table=5,actions=2");
    for (table, nibble) in (0..5).flat_map(|table| (0..16).map(move |nibble| (table, nibble))) {
        let [value, mask] =
            [nibble, 0xf].map(|it| std::net::Ipv4Addr::from_bits(it << (table * 4)));
        let next = table + 1;
        bench.add(rule(&format!(
            "table={table},ip,nw_dst={value}/{mask},actions=goto_table:{next}"
        )));
    }
    let mut send = |addresses: std::ops::Range<u32>| {
        addresses.for_each(|n| assert_eq!(bench.send(PortNo(1), udp_to(n)).sent.len(), 1));
        bench.datapath.stats()
    };
    assert_eq!(send(0..150_000), CacheStats { hits: 0, misses: 150_000, entries: 1 << 17 });
    assert_eq!(send(0..1000).hits, 1000);
    assert_eq!(send(150_000..263_145).entries, 1000);
    bench.datapath.release();
    let counted = &bench.select("table=5", false)[0];
    assert_eq!((counted.packets(), counted.bytes()), (264_145, 264_145 * 42));
    assert_eq!(Arc::strong_count(counted), 2);
}

#[test]
fn a_change_of_rules_costs_only_the_entries_that_it_could_touch() {
    let route = |n: u32| rule(&format!("priority=5,ip,nw_dst=10.0.0.{n},actions=2"));
    let mut bench = Bench::new("");
    (0..100).for_each(|n| bench.add(route(n)));
    let misses = |bench: &mut Bench| {
        let before = bench.datapath.stats().misses;
        (0..100).for_each(|n| _ = bench.send(PortNo(1), udp_to(0x0a00_0000 + n)));
        bench.datapath.stats().misses - before
    };
    assert_eq!(misses(&mut bench), 100);
    for (added, expected) in [
        ("priority=9,ip,nw_dst=11.0.0.0/8,actions=3", 0),
        ("priority=4,ip,actions=3", 0),
        ("table=1,priority=9,actions=3", 0),
        ("priority=9,ip,nw_dst=10.0.0.16/30,actions=3", 4),
        ("priority=5,ip,nw_dst=10.0.0.7,actions=3", 1),
    ] {
        bench.add(rule(added));
        assert_eq!(misses(&mut bench), expected, "{added}");
    }
    bench.bridge.table.remove(&route(50));
    bench.bridge.version += 1;
    assert_eq!(misses(&mut bench), 1);
    assert_eq!(bench.route("in_port=1,ip,nw_dst=10.0.0.50"), Ok(vec![3]));
}

#[test]
fn a_new_rule_takes_the_frames_that_an_earlier_table_rewrites_to_match_it() {
    let mut bench = Bench::new(
        "ip,nw_dst=10.0.0.1,actions=mod_nw_dst:10.9.9.9,goto_table:1
         table=1,priority=1,actions=2",
    );
    assert_eq!(bench.route("in_port=1,ip,nw_dst=10.0.0.1"), Ok(vec![2]));
    bench.add(rule("table=1,priority=2,ip,nw_dst=10.9.9.9,actions=3"));
    assert_eq!(bench.route("in_port=1,ip,nw_dst=10.0.0.1"), Ok(vec![3]));
}

#[test]
fn normal_learns_and_ages_on_cache_hits() {
    let mut bench = Bench::new("actions=NORMAL");
    let flow =
        |port, from, to| format!("in_port={port},dl_src=2:0:0:0:0:{from},dl_dst=2:0:0:0:0:{to}");
    assert_eq!(bench.route(&flow(3, 1, 2)), Ok(vec![1, 2, 4]));
    assert_eq!(bench.route(&flow(4, 2, 1)), Ok(vec![3]));
    assert_eq!(bench.route(&flow(3, 1, 2)), Ok(vec![4]));
    assert_eq!(bench.route(&flow(3, 5, 1)), Err(DropReason::SamePort));
    assert_eq!(bench.route(&flow(1, 6, 1)), Ok(vec![2]));
    assert_eq!(bench.route(&(flow(1, 6, 1) + ",dl_vlan=20")), Ok(vec![0]));
    assert_eq!(bench.route(&(flow(1, 6, 1) + ",dl_vlan=30")), Err(DropReason::NoFloodPort));
    assert_eq!(bench.route(&(flow(2, 6, 1) + ",dl_vlan=20")), Err(DropReason::VlanNotAllowed));
    bench.now_ms = 301_000;
    assert_eq!(bench.route(&flow(3, 1, 2)), Ok(vec![1, 2, 4]));
    assert_eq!(bench.route(&flow(4, 2, 1)), Ok(vec![3]));
    assert_eq!(bench.datapath.stats().misses, 4);
}

#[test]
fn a_trace_tells_each_step_and_changes_nothing() {
    let bench = Bench::new(
        "ip,reg1=7,actions=resubmit(,5),dec_ttl,goto_table:1
         table=1,actions=mod_tp_dst:8080,NORMAL",
    );
    let trace = trace(&bench.bridge, &probe("in_port=eth3,reg1=7,tcp,tp_dst=80"), 0);
    assert_eq!(trace.flow, "tcp,reg1=0x7,in_port=3,nw_ttl=64,tp_dst=80");
    let steps: Vec<_> = (trace.steps.iter())
        .map(|step| (step.depth, step.table, step.rule.is_some(), step.notes.join("; ")))
        .collect();
    let last = "mod_tp_dst:8080 (tp_dst 80 -> 8080); \
        NORMAL (in VLAN 10, 00:00:00:00:00:00 is not learned, so flood)";
    let first = "resubmit(,5); dec_ttl (nw_ttl 64 -> 63); goto_table:1";
    assert_eq!(
        steps,
        [(0, 0, true, first.into()), (1, 5, false, "".into()), (0, 1, true, last.into())]
    );
    let outputs: Vec<_> = trace.outputs.iter().map(|it| (it.port.0, it.flow.as_str())).collect();
    let (tagged, plain) =
        ("tcp,dl_vlan=10,dl_vlan_pcp=0,nw_ttl=63,tp_dst=8080", "tcp,nw_ttl=63,tp_dst=8080");
    assert_eq!((outputs, trace.dropped), (vec![(1, tagged), (2, tagged), (4, plain)], None));
    assert_eq!(bench.bridge.macs.entries(0), []);
    assert!(bench.bridge.table.iter().all(|rule| rule.packets() == 0));
}
