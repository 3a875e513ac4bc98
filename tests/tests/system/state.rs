//! What was acknowledged is kept.

use std::fs;

use serde_json::json;
use vswitch_lab::{Lab, Result, Switch, Traffic, observe_for};

use crate::rigs::*;

fn configuration(switch: &Switch) -> Result<String> {
    let mut ports = switch.json("port list")?;
    for port in ports.as_array_mut().unwrap() {
        let is_setting =
            |name: &str| !["rx_", "tx_", "state"].iter().any(|it| name.starts_with(it));
        port.as_object_mut().unwrap().retain(|name, _| is_setting(name));
    }
    let reports = ["bridge list --json", "flow list br0", "flow list br1", "net list --json"];
    Ok(reports.map(|it| switch.cli(it)).into_iter().collect::<Result<String>>()?
        + &ports.to_string())
}

#[test]
fn after_kill_9_everything_comes_back_and_traffic_resumes() -> Result<()> {
    let mut rig = Bridged::new()?;
    rig.switch.configure(
        "bridge add br1 --fail-mode secure --datapath-id abc
         bridge set br1 --mac-ageing 17
         port add br1 t0 --type tap --tag 4 --mtu 9000 --offloads off
         port add br1 sink --type null --number 77 --trunks 5,6
         flow add br1 table=9,cookie=7,udp6,tp_dst=0x100/0xff00,actions=sink
         flow add br0 priority=5,udp,actions=drop
         net create lab --name me --subnet 10.77.0.0/24
         net set lab --successors 3
         port add br1 vni9 --type overlay --network lab --vni 9",
    )?;
    let before = configuration(&rig.switch)?;
    rig.switch.cli("flow add br1 hard_timeout=600,actions=drop")?;
    rig.switch.restart()?;
    assert_eq!(configuration(&rig.switch)?, before);
    Traffic::new(&rig.a, &rig.b, "10.0.0.2:80")?.tcp(MIB).map(drop)
}

#[test]
fn a_kill_at_any_moment_loses_nothing_that_was_acknowledged() -> Result<()> {
    let (_lab, mut switch) = lone_switch()?;
    switch.cli("bridge add br0 --fail-mode secure")?;
    let (mut chance, mut stored) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..12 {
        let mut control = switch.control()?;
        let mut add_pair = |n: usize| {
            let rule = |table| format!("table={table},reg0={n},actions=drop");
            let step = |it| json!({"method": "flow.add", "params": {"bridge": "br0", "rule": it}});
            control.call("batch", json!({"steps": [step(rule(0)), step(rule(1))]})).is_ok()
        };
        let acknowledged = std::thread::scope(|scope| {
            let writer = scope.spawn(|| (stored..).find(|&n| !add_pair(n)).unwrap());
            observe_for(std::time::Duration::from_micros(chance.u64(..60_000))).unwrap();
            switch.kill();
            writer.join().unwrap()
        });
        switch.restart()?;
        let rules = switch.cli("flow list br0")?.lines().count();
        assert!(
            [2 * acknowledged, 2 * acknowledged + 2].contains(&rules),
            "{rules}, {acknowledged}"
        );
        stored = rules / 2;
    }
    assert!(stored > 0);
    Ok(())
}

#[test]
fn a_host_interface_keeps_its_mac_and_addresses_across_a_restart() -> Result<()> {
    let mut rig = Bridged::new()?;
    rig.middle.address("br0", "10.0.0.9/24")?;
    let mac = rig.middle.mac("br0")?;
    for is_killed in [false, true] {
        if !is_killed {
            rig.switch.terminate()?;
        }
        rig.switch.restart()?;
        assert_eq!(rig.middle.mac("br0")?, mac);
        rig.a.reach("10.0.0.9")?;
    }
    // As after a reboot.
    rig.switch.terminate()?;
    rig.middle.sh("ip link del br0")?;
    rig.switch.restart()?;
    assert_eq!(rig.middle.mac("br0")?, mac);
    Ok(())
}

#[test]
fn a_full_disk_fails_the_command_and_keeps_the_old_state() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("middle")?;
    host.sh("mkdir middle-state; mount -t tmpfs -o size=24m tmpfs middle-state")?;
    let mut switch = Switch::start(&host)?;
    switch.configure("bridge add br0 \n flow add br0 udp,actions=drop")?;
    let before = switch.cli("flow list br0")?;
    lab.write("rules", (0..50_000).map(|n| format!("reg0={n},actions=1\n")).collect::<String>())?;
    host.attempt("head -c 30000000 /dev/zero > middle-state/filler")?;
    for restarts in [false, true, false] {
        assert_says!(
            switch.refusal("flow replace br0 rules")?,
            "the disk is full",
            "nothing has changed"
        );
        if restarts {
            switch.restart()?;
        }
        assert_eq!(switch.cli("flow list br0")?, before);
    }
    host.sh("rm middle-state/filler")?;
    switch.cli("flow replace br0 rules")?;
    switch.restart()?;
    assert_eq!(switch.json("bridge list")?[0]["rules"], 50_000);
    Ok(())
}

#[test]
fn a_damaged_file_is_refused_by_name_and_left_untouched() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    switch.configure("bridge add br0 \n flow add br0 udp,tp_dst=4321,actions=drop")?;
    switch.terminate()?;
    let path = switch.launch().state_dir.join("state.db");
    let good = fs::read(&path).unwrap();
    let mut altered = good.clone();
    for at in (0..good.len()).filter(|&at| good[at..].starts_with(b"=4321")) {
        altered[at + 1] = b'5';
    }
    for damaged in [altered, good[..good.len() / 2].to_vec(), b"notes".to_vec()] {
        fs::write(&path, &damaged).unwrap();
        let daemon = switch.launch().spawn()?;
        assert!(!daemon.wait()?.success());
        assert_says!(daemon.log(), "state.db", "damaged");
        assert!(fs::read(&path).unwrap() == damaged);
    }
    Ok(())
}
