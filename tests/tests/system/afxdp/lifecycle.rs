//! What afxdp ports do to their interfaces, and what they refuse.

use serde_json::json;
use vswitch_lab::{Launch, Result, Wire, binary, until};

use super::*;

/// `r0 = XDP_PASS; exit`, for the host's own assembler, so that no BPF toolchain is needed.
const PASS_EVERYTHING: &str = r#"
    .section xdp, "ax"
    .globl NAME
    .type NAME, %function
NAME:
    .byte 0xb7, 0, 0, 0
    .long 2
    .byte 0x95, 0, 0, 0
    .long 0
    .size NAME, 16
"#;

/// Leaves a program with this name on `p1`, held by no process.
fn leave_program(Bridged { lab, middle, .. }: &Bridged, name: &str) -> Result<()> {
    const MACHINE_AT: usize = 18;
    const EM_BPF: u16 = 247;
    lab.write("program.s", PASS_EVERYTHING.replace("NAME", name))?;
    middle.sh("as -o program.o program.s")?;
    let mut object = std::fs::read(lab.dir().join("program.o")).unwrap();
    object[MACHINE_AT..][..2].copy_from_slice(&EM_BPF.to_ne_bytes());
    lab.write("program.o", object)?;
    middle.sh("ip link set p1 xdp object program.o section xdp")?;
    assert_says!(link(middle)?, "prog/xdp");
    Ok(())
}

fn link(host: &Host) -> Result<String> {
    host.sh("ip -details link show p1")
}

fn assert_untouched(middle: &Host) -> Result<()> {
    let link = link(middle)?;
    assert!(!link.contains("prog/xdp") && link.contains("promiscuity 0"), "{link}");
    assert_says!(middle.sh("ethtool -k p1")?, "rx-vlan-offload: on", "rx-vlan-stag-hw-parse: on");
    Ok(())
}

#[test]
fn the_interface_is_given_back_with_the_port_and_can_be_taken_again_at_once() -> Result<()> {
    with_ports("", |Bridged { a, middle, switch, .. }| {
        for _ in 0..3 {
            assert_says!(link(middle)?, "prog/xdp", "promiscuity 1");
            let features = middle.sh("ethtool -k p1")?;
            assert_says!(features, "rx-vlan-offload: off", "rx-vlan-stag-hw-parse: off");
            switch.cli("port del br0 p1")?;
            assert_untouched(middle)?;
            switch.cli("port add br0 p1 --type afxdp")?;
            assert_eq!(details(switch, "p1")?["mode"], "copy");
            a.reach("10.0.0.2")?;
        }
        switch.terminate()?;
        assert_untouched(middle)
    })
}

#[test]
fn one_batch_can_give_the_interface_to_a_port_with_other_settings() -> Result<()> {
    with_ports("", |Bridged { a, switch, .. }| {
        for (kind, mode) in [("afxdp", Some("generic")), ("system", None), ("afxdp", Some("copy"))]
        {
            let new = json!({"bridge": "br0", "port": "p1", "type": kind, "xdp_mode": mode});
            let steps = json!([
                {"method": "port.del", "params": {"bridge": "br0", "port": "p1"}},
                {"method": "port.add", "params": new},
            ]);
            switch.ask("batch", json!({"steps": steps}))?;
            let port = switch.json("port show br0 p1")?;
            assert_eq!(port["details"]["mode"].as_str(), mode, "{port}");
            a.reach("10.0.0.2")?;
        }
        assert!(!switch.process().log().contains("cannot open"), "{}", switch.process().log());
        Ok(())
    })
}

#[test]
fn an_interface_that_is_down_is_brought_up() -> Result<()> {
    with_cables("--cores none", |rig| {
        rig.middle.sh("ip link set p1 down")?;
        add_ports(rig, "")?;
        assert_eq!(details(&rig.switch, "p1")?["mode"], "copy");
        Ok(())
    })
}

#[test]
fn a_crash_leaves_no_program_and_a_restart_brings_the_ports_back() -> Result<()> {
    with_ports("--queues 2", |Bridged { a, middle, switch, .. }| {
        switch.restart()?;
        a.reach("10.0.0.2")?;
        let details = details(switch, "p1")?;
        assert_eq!([&details["mode"], &details["queues"]], ["copy", "2"]);
        switch.kill();
        middle.until("! ip link show p1 | grep xdp")?;
        middle.until("ip -details link show p1 | grep 'promiscuity 0'").map(drop)
    })
}

#[test]
fn a_stale_program_of_ours_is_replaced() -> Result<()> {
    with_cables("--cores none", |rig| {
        leave_program(rig, "vswitch_afxdp")?;
        add_ports(rig, "")?;
        rig.switch.cli("port del br0 p1")?;
        assert_untouched(&rig.middle)
    })
}

#[test]
fn another_program_is_named_and_left_alone() -> Result<()> {
    with_cables("--cores none", |rig| {
        leave_program(rig, "firewall")?;
        let before = link(&rig.middle)?;
        let refusal = rig.switch.refusal("port add br0 p1 --type afxdp")?;
        assert_says!(refusal, "another XDP program", "firewall");
        let program = |link: &str| link.split_once("prog/xdp").map(|(_, rest)| rest.to_owned());
        assert_eq!(program(&link(&rig.middle)?).unwrap(), program(&before).unwrap());
        Ok(())
    })
}

#[test]
fn a_second_switch_cannot_take_the_interface() -> Result<()> {
    with_ports("", |Bridged { a, middle, lab, .. }| {
        let (state_dir, run_dir) = (lab.dir().join("second-state"), lab.dir().join("second-run"));
        let second = Launch { state_dir, run_dir, ..Launch::new(middle, &binary()?) }.start()?;
        second.cli("bridge add br1")?;
        assert_says!(second.refusal("port add br1 p1 --type afxdp")?, "running vswitch");
        a.reach("10.0.0.2")
    })
}

#[test]
fn what_cannot_be_had_is_refused_by_name_and_changes_nothing() -> Result<()> {
    with_cables("--cores none", |Bridged { middle, switch, .. }| {
        let channels = middle.sh("ethtool -l p1")?;
        for (options, cause) in [
            ("--xdp-mode zero-copy --queues 2", "no zero-copy mode: the driver does not support"),
            ("--xdp-mode generic --busy-poll on", "no generic mode: it has no busy polling"),
            ("--queues 5", "cannot have 5 queues: the most is 4"),
            ("--mtu 40000", "MTU of 40000"),
        ] {
            assert_says!(
                switch.refusal(&format!("port add br0 p1 --type afxdp {options}"))?,
                cause
            );
            assert_untouched(middle)?;
            assert_eq!(middle.sh("ethtool -l p1")?, channels);
        }
        switch.cli("port add br0 p1 --type afxdp")?;
        assert_says!(switch.refusal("port set br0 p1 --mtu 40000")?, "MTU of 40000");
        Ok(())
    })
}

#[test]
fn a_daemon_that_may_not_load_programs_says_what_it_needs() -> Result<()> {
    with_cables("--cores none", |Bridged { middle, switch, lab, .. }| {
        switch.terminate()?;
        let wrapped = wrapped_binary(lab, "setpriv --bounding-set -bpf,-sys_admin")?;
        let switch = Launch::new(middle, &wrapped).start()?;
        assert_says!(switch.refusal("port add br0 p1 --type afxdp")?, "CAP_BPF");
        Ok(())
    })
}

#[test]
fn a_daemon_that_may_not_lock_its_buffers_says_what_it_needs() -> Result<()> {
    with_cables("--cores none", |Bridged { middle, switch, lab, .. }| {
        switch.terminate()?;
        let limited = "prlimit --memlock=4194304 setpriv --bounding-set -ipc_lock";
        let switch = Launch::new(middle, &wrapped_binary(lab, limited)?).start()?;
        assert_says!(switch.refusal("port add br0 p1 --type afxdp")?, "locked memory");
        assert_untouched(middle)
    })
}

#[test]
fn the_capabilities_in_the_manual_are_enough() -> Result<()> {
    with_cables("--cores none", |rig| {
        rig.switch.terminate()?;
        let only = "setpriv --bounding-set -all,+bpf,+net_admin,+net_raw,+ipc_lock";
        rig.switch = Launch::new(&rig.middle, &wrapped_binary(&rig.lab, only)?).start()?;
        add_ports(rig, "--busy-poll on")
    })
}

#[test]
fn a_port_follows_an_interface_that_goes_and_returns() -> Result<()> {
    with_ports("", |Bridged { a, middle, switch, .. }| {
        middle.sh("ip link del p1")?;
        switch.until_shown("port show br0 p1", "absent")?;
        cable(middle, 1, a)?;
        a.reach("10.0.0.2")
    })
}

#[test]
fn frames_for_an_interface_that_is_down_are_counted_until_it_is_up() -> Result<()> {
    with_ports("", |Bridged { a, b, middle, switch, .. }| {
        let wire = Wire::open(a, "eth0")?;
        b.sh("ip link set eth0 down")?;
        until("drops by the driver", || {
            wire.send(&broadcast("no carrier"))?;
            Ok((details(switch, "p2")?["driver_tx_dropped"] != "0").then_some(()))
        })?;
        b.sh("ip link set eth0 up")?;
        middle.sh("ip link set p2 down")?;
        until("drops by the switch", || {
            wire.send(&broadcast("down"))?;
            Ok((switch.drops("port_down")? != 0).then_some(()))
        })?;
        middle.sh("ip link set p2 up")?;
        a.reach("10.0.0.2")
    })
}
