//! `vswitch run`: workers, engines, poll modes, starting and stopping.

use std::net::UdpSocket;
use std::time::Duration;

use vswitch_lab::{Lab, Launch, Result, Switch, Traffic, binary, until};

use crate::rigs::*;

#[test]
fn io_uring_carries_traffic() -> Result<()> {
    let Bridged { a, b, switch, .. } = &Bridged::new()?;
    assert_eq!(switch.json("status")?["workers"][0]["engine"], "io_uring");
    Traffic::new(a, b, "10.0.0.2:80")?.tcp(32 * MIB).map(drop)
}

#[test]
fn where_io_uring_is_blocked_workers_fall_back_and_status_says_so() -> Result<()> {
    let blocker = "strace -f --seccomp-bpf -o /dev/null -e io_uring_setup \
                   -e inject=io_uring_setup:error=EPERM";
    let Bridged { a, b, switch, .. } = &Bridged::around(|lab, middle| {
        Launch::new(middle, &wrapped_binary(lab, blocker)?).start()
    })?;
    assert_eq!(switch.json("status")?["workers"][0]["engine"], "epoll");
    assert_says!(switch.cli("status")?, "io_uring cannot be used", "not permitted");
    Traffic::new(a, b, "10.0.0.2:80")?.tcp(32 * MIB).map(drop)
}

#[test]
fn each_worker_is_pinned_to_its_core() -> Result<()> {
    let cores = two_cores();
    let Bridged { middle, switch, .. } = &Bridged::with(&format!("--cores {cores}"))?;
    let pinned = middle.sh(&format!(
        "for task in /proc/{}/task/*; do
            grep -q worker- $task/comm || continue
            awk '/Cpus_allowed_list/ {{print $2}}' $task/status
        done | sort -n | paste -sd,",
        switch.process().pid()
    ))?;
    assert_eq!(pinned.trim(), cores);
    Ok(())
}

#[test]
fn flows_are_spread_over_workers_and_each_stays_in_order() -> Result<()> {
    let Bridged { a, b, switch, .. } = &Bridged::with(&format!("--cores {}", two_cores()))?;
    let served = || -> Result<Vec<u64>> {
        let workers = switch.json("counters")?["workers"].take();
        Ok(items(&workers).iter().map(|worker| number(&worker["cache_hits"])).collect())
    };
    for port in 5000..5024 {
        let arrived = Traffic::new(a, b, &format!("10.0.0.2:{port}"))?.udp(300, 200)?;
        assert!(arrived.len() > 100 && arrived.is_sorted(), "{arrived:?}");
    }
    assert!(served()?.iter().all(|&frames| frames > 100), "{:?}", served()?);
    Ok(())
}

#[test]
fn a_busy_worker_spins_and_an_adaptive_one_sleeps() -> Result<()> {
    let (busy, adaptive) = (Bridged::with("--cores none --poll busy")?, Bridged::with("")?);
    assert_eq!(busy.switch.json("status")?["poll"], "busy");
    let spun = busy.switch.process().cpu_time()?;
    until("the busy worker to spin", || {
        Ok((busy.switch.process().cpu_time()? > spun + Duration::from_millis(200)).then_some(()))
    })?;
    assert!(cpu_in_a_second(adaptive.switch.process())? < Duration::from_millis(50));
    Ok(())
}

#[test]
fn a_sleeping_worker_does_not_spin_even_for_steady_traffic() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::with("--cores none --poll sleep")?;
    assert_eq!(switch.json("status")?["poll"], "sleep");
    a.start("ping -i0.003 -c3000 10.0.0.2")?.until_logged("icmp_seq=100 ")?;
    assert!(cpu_in_a_second(switch.process())? < Duration::from_millis(250));
    Ok(())
}

#[test]
fn sigterm_stops_it_cleanly_and_gives_ports_back() -> Result<()> {
    let Bridged { a, middle, switch, .. } = &Bridged::new()?;
    assert!(switch.terminate()?.success());
    assert!(!switch.launch().run_dir.join("ctl.sock").exists());
    assert_says!(switch.refusal("status")?, "vswitch run");
    middle.address("p1", "10.0.0.9/24")?;
    a.reach("10.0.0.9")
}

#[test]
fn a_second_daemon_on_either_folder_is_refused() -> Result<()> {
    let (lab, first) = lone_switch()?;
    let same = first.launch().clone();
    let same_state = Launch { run_dir: lab.dir().join("run"), ..same.clone() };
    let same_run = Launch { state_dir: lab.dir().join("state"), ..same.clone() };
    for launch in [same, same_state, same_run] {
        let second = launch.spawn()?;
        assert!(!second.wait()?.success());
        assert_says!(second.log(), "another");
    }
    first.cli("bridge add br0").map(drop)
}

#[test]
fn settings_that_cannot_be_carried_out_are_refused_by_name() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    switch.cli("bridge add br0")?;
    for (command, name) in [
        ("run --config x", "--config"),
        ("run --ovs-dir x", "--ovs-dir"),
        ("run --cores 1-0", "--cores"),
        ("bridge add br1 --controller tcp:127.0.0.1", "controller"),
        ("port add br0 x --type vxlan", "vxlan"),
        ("port add br0 x --type null --path /x", "path"),
        ("port add br0 x --type null --mtu 9000", "mtu"),
        ("net create lab --pool 10.9.0.0/24", "pool"),
        ("flow add br0 'ip,actions=ct(commit)'", "ct"),
    ] {
        assert_says!(switch.refusal(command)?, name);
    }
    Ok(())
}

#[test]
fn a_core_that_does_not_exist_is_named() -> Result<()> {
    let lab = Lab::new()?;
    let launch = Launch::new(&lab.host("middle")?, &binary()?);
    let daemon = Launch { arguments: "--cores 1023".into(), ..launch }.spawn()?;
    assert!(!daemon.wait()?.success());
    assert_says!(daemon.log(), "core 1023");
    Ok(())
}

#[test]
fn a_network_whose_port_is_taken_at_start_waits_for_it() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("middle")?;
    let mut switch = Switch::start(&host)?;
    switch.cli("net create lab --listen 127.0.0.1:7000")?;
    switch.terminate()?;
    let squatter = host.enter(|| UdpSocket::bind("127.0.0.1:7000"))?.unwrap();
    switch.restart()?;
    assert_says!(switch.cli("status")?, "the port is in use");
    drop(squatter);
    until("the warning to go", || {
        Ok(items(&switch.json("status")?["warnings"]).is_empty().then_some(()))
    })
}
