//! Rules, from the command line to the packets.

use serde_json::json;
use vswitch_lab::{Ping, Result, Traffic, Wire, observe_for};

use crate::rigs::*;

const CLEAN: &str =
    "table=0,priority=9,tcp,nw_dst=10.0.0.0/8,tp_dst=80,actions=dec_ttl,goto_table:1
table=1,priority=5,arp,actions=NORMAL
";

#[test]
fn a_change_is_in_force_when_its_command_returns() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::with(&format!("--cores {}", two_cores()))?;
    switch.cli("flow add br0 priority=9,icmp,actions=drop")?;
    assert_eq!(Ping::default().send(a, "10.0.0.2")?, []);
    let rule = &switch.json("flow list br0 icmp")?[0];
    assert_eq!((&rule["packets"], &rule["bytes"]), (&json!(5), &json!(5 * 98)));
    switch.cli("flow del br0 icmp")?;
    assert_eq!(Ping::default().send(a, "10.0.0.2")?.len(), 5);
    Ok(())
}

#[test]
fn changing_rules_loses_no_frame() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::new()?;
    std::thread::scope(|scope| {
        let pings = scope.spawn(|| Ping { count: 150, ..Ping::default() }.send(a, "10.0.0.2"));
        for round in (0..).take_while(|_| !pings.is_finished()) {
            let rules = format!("priority={round},actions=NORMAL");
            switch.ask("flow.replace", json!({"bridge": "br0", "rules": rules}))?;
        }
        assert_eq!(pings.join().unwrap()?.len(), 150);
        Ok(())
    })
}

#[test]
fn a_pipeline_of_tables_carries_tcp_and_trace_shows_it() -> Result<()> {
    let Bridged { a, b, switch, lab, .. } = &Bridged::new()?;
    lab.write(
        "rules",
        "in_port=p1 actions=push_vlan:0x8100,mod_vlan_vid:5,load:2->reg0,write_metadata:1,goto_table:3
         in_port=p2 actions=load:1->reg0,resubmit(,254)
         table=3 metadata=1 dl_vlan=5 actions=pop_vlan,resubmit(,254)
         table=254 reg0=1 actions=p1
         table=254 reg0=2 actions=p2",
    )?;
    switch.cli("flow replace br0 rules")?;
    Traffic::new(a, b, "10.0.0.2:80")?.tcp(8 * MIB)?;
    let counted = switch.json("flow list br0 table=3")?[0]["packets"].take();
    let trace = switch.cli("trace br0 in_port=p1,udp,tp_dst=9")?;
    assert_says!(trace, "table=0", "table=3", "table=254", "pop_vlan", "sent to p2");
    assert_says!(switch.cli("trace br0 in_port=LOCAL")?, "no rule matches", "table_miss");
    assert!(number(&counted) > 100);
    Ok(())
}

#[test]
fn endless_resubmits_end_at_the_limit() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::new()?;
    switch.cli("flow add br0 'udp,tp_dst=2000,actions=resubmit(,0),resubmit(,0)'")?;
    Wire::open(a, "eth0")?.send(&broadcast("again"))?;
    switch.until_shown("status", "1 resubmit_limit")?;
    assert_says!(switch.cli("trace br0 udp,tp_dst=2000")?, "dropped: resubmit_limit");
    a.reach("10.0.0.2")
}

#[test]
fn rules_expire_unless_traffic_keeps_them() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::new()?;
    let mut events = switch.control()?;
    events.call("subscribe", json!({"events": ["rule"]}))?;
    let pings = a.start("ping -q -i0.05 -c1000 10.0.0.2")?;
    switch.configure(
        "flow add br0 idle_timeout=2,priority=1,icmp,actions=NORMAL
         flow add br0 hard_timeout=3,priority=2,icmp,in_port=p1,actions=NORMAL",
    )?;
    assert_eq!(events.receive()?.unwrap()["params"]["reason"], "hard_timeout");
    observe_for(std::time::Duration::from_millis(500))?;
    assert_says!(switch.cli("flow list br0")?, "idle_timeout=2");
    pings.kill();
    let event = events.receive()?.unwrap()["params"].take();
    assert_eq!(event["reason"], "idle_timeout");
    assert!(number(&event["rule"]["packets"]) > 0);
    assert_eq!(switch.cli("flow list br0")?.lines().count(), 1);
    Ok(())
}

#[test]
fn files_as_editors_save_them_load_like_a_clean_one() -> Result<()> {
    let (lab, switch) = lone_switch()?;
    switch.cli("bridge add br0")?;
    let load = |bytes: &[u8]| {
        lab.write("rules", bytes)?;
        switch.configure("flow del br0 '' \n flow replace br0 rules")?;
        switch.cli("flow list br0")
    };
    let expected = load(CLEAN.as_bytes())?;
    assert_eq!(expected.lines().count(), 2);
    let untidy = format!("# café\r\n\r\n{}", CLEAN.replace(',', ", ").replace('\n', " # why\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{untidy}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let dump = "OFPST_FLOW reply (OF1.3) (xid=0x2):\n \
        cookie=0x0, duration=4.2s, table=0, n_packets=3, n_bytes=180, idle_age=1, \
        priority=9,tcp,nw_dst=10.0.0.0/8,tp_dst=80 actions=dec_ttl,goto_table:1\n \
        cookie=0x0, duration=4.2s, table=1, n_packets=0, n_bytes=0, priority=5,arp actions=NORMAL\n";
    for file in [
        format!("\u{feff}{untidy}").into_bytes(),
        untidy.chars().map(|c| c as u8).collect(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        dump.into(),
        expected.clone().into(),
        switch.cli("flow list br0 --stats")?.into(),
    ] {
        assert_eq!(load(&file)?, expected);
    }
    Ok(())
}

#[test]
fn a_wrong_line_is_named_and_nothing_changes() -> Result<()> {
    let (lab, switch) = lone_switch()?;
    switch.cli("bridge add br0")?;
    lab.write("rules", format!("{CLEAN}\nip,nw_dts=10.0.0.1,actions=drop\n"))?;
    assert_says!(switch.refusal("flow replace br0 rules")?, "rules", "line 4", "nw_dts", "nw_dst");
    assert_eq!(switch.cli("flow list br0")?, "table=0,priority=0,actions=NORMAL\n");
    Ok(())
}
