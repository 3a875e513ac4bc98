//! Several workers: who reads which queue, how that changes, and what `vswitch workers` says.

use std::net::SocketAddr;
use std::time::Duration;

use serde_json::{Value, json};
use vswitch_lab::{Lab, Launch, Result, Switch, Wire, allowed_cores, observe_for, until, workload};
use vswitch_packet::build::Packet;

use crate::rigs::*;

/// Long enough for the loads to settle after a change, and for a worker to report a further period.
const BALANCING_ROUND: Duration = Duration::from_millis(3500);

fn core(worker: usize) -> usize {
    allowed_cores().unwrap()[worker]
}

fn two_workers() -> String {
    format!("--cores {}", two_cores())
}

/// A port's queues in order, as `vswitch workers` has them, each with the index of its `worker`.
fn queues(switch: &Switch, port: &str) -> Result<Vec<Value>> {
    let mut found = Vec::new();
    for (index, worker) in items(&switch.ask("workers", json!({}))?).iter().enumerate() {
        for mut queue in items(&worker["queues"]).iter().filter(|it| it["port"] == port).cloned() {
            queue["worker"] = index.into();
            found.push(queue);
        }
    }
    found.sort_by_key(|queue| number(&queue["queue"]));
    Ok(found)
}

/// One field of each queue of a port.
fn each(switch: &Switch, port: &str, field: &str) -> Result<Vec<Value>> {
    Ok(queues(switch, port)?.iter().map(|queue| queue[field].clone()).collect())
}

/// Two workers, and these replay ports with one queue each, which keep the first worker busy.
fn loaded_on_one_side(ports: &[&str]) -> Result<(Lab, Switch)> {
    let lab = Lab::new()?;
    let switch = Switch::start_with(&lab.host("middle")?, &two_workers())?;
    switch.configure(
        "bridge add br0 --fail-mode secure
         port add br0 sink --type null
         flow add br0 udp,actions=output:sink",
    )?;
    let capture = lab.write("one.pcap", workload::capture([broadcast("load")]))?;
    for port in ports {
        let (path, core) = (capture.display(), core(0));
        switch.cli(&format!("port add br0 {port} --type replay --path {path} --pin 0:{core}"))?;
    }
    Ok((lab, switch))
}

#[test]
fn the_queues_of_a_port_are_spread_over_the_workers_and_go_with_it() -> Result<()> {
    let Bridged { switch, lab: _lab, .. } = Bridged::with(&two_workers())?;
    switch.cli("port add br0 t0 --type tap")?;
    for port in ["br0", "p1", "p2", "t0"] {
        let readers = each(&switch, port, "worker")?;
        assert!(readers == [0, 1] || readers == [1, 0], "{port}: {readers:?}");
    }
    switch.cli("port del br0 p1")?;
    assert!(queues(&switch, "p1")?.is_empty());
    assert_eq!(each(&switch, "p2", "moves")?, [0, 0]);
    Ok(())
}

#[test]
fn pinned_queues_stay_on_a_strained_worker_and_one_that_is_freed_moves() -> Result<()> {
    let (_lab, switch) = loaded_on_one_side(&["r0", "r1"])?;
    observe_for(BALANCING_ROUND)?;
    assert_eq!([each(&switch, "r0", "moves")?, each(&switch, "r1", "moves")?], [[0], [0]]);
    switch.cli("port set br0 r1 --pin")?;
    until("frames from r1 on the second worker", || {
        let queue = queues(&switch, "r1")?.remove(0);
        Ok((queue["worker"] == 1 && queue["frames_per_second"] != 0.0).then_some(()))
    })?;
    assert_eq!(each(&switch, "r0", "worker")?, [0]);
    switch.process().until_logged("queue 0 of r1 moves to worker 1")
}

#[test]
fn an_uneven_load_is_evened_once_even_on_a_core_that_is_shared() -> Result<()> {
    let (_lab, switch) = loaded_on_one_side(&["r0", "r1"])?;
    // With this beside it, the first worker gets half of its core at most.
    let spin = format!("taskset -c {} sh -c 'while :; do :; done'", core(0));
    let rival = switch.launch().host.start(&spin)?;
    switch.configure("port set br0 r0 --pin \n port set br0 r1 --pin")?;
    until("the queues to part", || {
        Ok((each(&switch, "r0", "worker")? != each(&switch, "r1", "worker")?).then_some(()))
    })?;
    rival.check_running()?;
    rival.kill();
    observe_for(BALANCING_ROUND)?;
    let moves = [each(&switch, "r0", "moves")?, each(&switch, "r1", "moves")?];
    assert_eq!(moves.iter().flatten().map(number).sum::<u64>(), 1);
    Ok(())
}

#[test]
fn pins_take_effect_at_once_and_survive_a_crash() -> Result<()> {
    let Bridged { a, mut switch, lab: _lab, .. } = Bridged::with(&two_workers())?;
    let pins = [format!("0:{}", core(1)), format!("1:{}", core(1))];
    switch.cli(&format!("port set br0 p1 --pin {}", pins.join(",")))?;
    for is_restarted in [false, true] {
        if is_restarted {
            switch.restart()?;
        }
        assert_eq!(each(&switch, "p1", "worker")?, [1, 1]);
        assert_eq!(each(&switch, "p1", "pinned")?, [true, true]);
        assert_eq!(each(&switch, "p2", "pinned")?, [false, false]);
        assert_eq!(switch.json("port show br0 p1")?["pin"], json!(pins));
        a.reach("10.0.0.2")?;
    }
    switch.cli("port set br0 p1 --pin")?;
    switch.restart()?;
    assert_eq!(each(&switch, "p1", "pinned")?, [false, false]);
    Ok(())
}

#[test]
fn pins_that_a_restart_leaves_without_a_worker_or_a_queue_are_warned_of() -> Result<()> {
    let Bridged { a, switch, lab: _lab, .. } = Bridged::with(&two_workers())?;
    switch.cli(&format!("port set br0 p1 --pin 0:{}", core(1)))?;
    switch.cli(&format!("port set br0 p2 --pin 1:{}", core(0)))?;
    switch.terminate()?;
    let arguments = format!("--cores {}", core(0));
    let switch = Launch { arguments, ..switch.launch().clone() }.start()?;
    let no_worker = format!("queue 0 of p1 is pinned to core {}, which has no worker", core(1));
    assert_says!(switch.cli("status")?, &*no_worker, "queue 1 of p2 cannot be pinned");
    assert_eq!(each(&switch, "p1", "pinned")?, [false]);
    a.reach("10.0.0.2")?;
    // They are in the way of no other change.
    switch.configure("port set br0 p1 --tag 5 \n port set br0 p2 --tag 5")?;
    switch.configure("port set br0 p1 --pin \n port set br0 p2 --pin")?;
    assert!(!switch.cli("status")?.contains("pinned"));
    Ok(())
}

#[test]
fn bad_pins_are_refused_by_name_and_change_nothing() -> Result<()> {
    let Bridged { middle, switch, lab, .. } = Bridged::with(&two_workers())?;
    let (core, capture) = (core(0), lab.write("one.pcap", workload::capture([broadcast("one")]))?);
    switch.cli(&format!("port set br0 p1 --pin 1:{core}"))?;
    let replay = format!("add br0 r0 --type replay --path {}", capture.display());
    let guest = format!("add br0 v0 --type vhost-user --path {}/v0", lab.dir().display());
    for (command, cause) in [
        ("set br0 p1 --pin 0:4000".to_owned(), "core 4000, which has no worker"),
        ("set br0 p1 --pin first".to_owned(), r#""first" is not QUEUE:CORE"#),
        (format!("set br0 p1 --pin 0:{core},0:{core}"), "queue 0 is named twice"),
        (format!("set br0 p1 --pin 2:{core}"), "queue 2 of p1 cannot be pinned: the port has 2"),
        (format!("add br0 t0 --type tap --pin 2:{core}"), "queue 2 of t0 cannot be pinned"),
        (format!("{replay} --pin 1:{core}"), "queue 1 of r0 cannot be pinned: the port has 1"),
        (format!("{guest} --queues 4 --pin 4:{core}"), "queue 4 of v0 cannot be pinned"),
        (format!("add br0 n0 --type null --pin 0:{core}"), "ports that have receive queues"),
    ] {
        assert_says!(switch.refusal(&format!("port {command}"))?, cause);
    }
    assert_eq!(switch.json("port show br0 p1")?["pin"], json!([format!("1:{core}")]));
    assert_eq!(items(&switch.json("port list br0")?).len(), 3);
    middle.sh("! ip link show t0").map(drop)
}

/// Moves the two queues of `p1` back and forth while numbered frames are on their way from `a` to
/// `b`, and checks that each flow arrives whole and in order.
pub fn check_order_across_moves(Bridged { a, b, switch, .. }: &Bridged) -> Result<()> {
    const MOVES: usize = 40;
    const FLOWS: u32 = 8;
    const BURST: u32 = 256;
    let (near, far) = (Wire::open(a, "eth0")?, Wire::open(b, "eth0")?);
    let move_queues = || {
        (0..=MOVES).try_for_each(|turn| {
            let pin = [0, 1].map(|queue| format!("{queue}:{}", core((turn + queue) % 2)));
            switch.ask("port.set", json!({"bridge": "br0", "port": "p1", "pin": pin})).map(drop)
        })
    };
    let send = |serial: u32| {
        let source = SocketAddr::from(([192, 0, 2, 1], 1000 + (serial % FLOWS) as u16));
        let payload = [&serial.to_be_bytes()[..], b"numbered"].concat();
        near.send(&Packet { source, ..Packet::udp4() }.frame(&payload))
    };
    let mut due: Vec<_> = (0..FLOWS).collect();
    std::thread::scope(|scope| {
        let (mover, mut sent) = (scope.spawn(move_queues), 0);
        while !mover.is_finished() {
            (sent..sent + BURST).try_for_each(send)?;
            sent += BURST;
            for _ in 0..BURST {
                let frame = far.expect(marked("numbered"))?.bytes;
                let serial = u32::from_be_bytes(frame[42..46].try_into().unwrap());
                let due = &mut due[(serial % FLOWS) as usize];
                assert_eq!(serial, *due, "a frame was lost or overtaken");
                *due += FLOWS;
            }
        }
        mover.join().unwrap()
    })?;
    assert!(due[0] > 0, "no frame was sent");
    assert!(each(switch, "p1", "moves")?.iter().all(|moves| number(moves) >= MOVES as u64));
    Ok(())
}

#[test]
fn no_frame_is_lost_or_overtaken_when_its_queue_moves() -> Result<()> {
    for engine in ["auto", "epoll"] {
        check_order_across_moves(&Bridged::with(&format!("{} --io {engine}", two_workers()))?)?;
    }
    Ok(())
}

#[test]
fn the_report_tells_a_busy_worker_from_an_idle_one() -> Result<()> {
    let (_lab, switch) = loaded_on_one_side(&["r0"])?;
    let figure = |it: &Value, name: &str| it[name].as_f64().unwrap_or_else(|| panic!("{it}"));
    let report = until("one busy worker and one idle", || {
        let report = switch.json("workers")?;
        let is_ready = figure(&report[0], "busy") > 0.5 && report[1]["frames_per_second"] == 0.0;
        Ok(is_ready.then_some(report))
    })?;
    let (busy, idle) = (&report[0], &report[1]);
    assert_eq!([&busy["core"], &idle["core"]], [core(0), core(1)]);
    for name in ["frames_per_second", "ns_per_frame", "cache_entries"] {
        assert!(figure(busy, name) > 0.0, "{name} in {busy}");
    }
    // Not every kernel reports a clock rate.
    let knows_rate = std::fs::read_to_string("/proc/cpuinfo").unwrap().contains("cpu MHz");
    assert!(!knows_rate || figure(busy, "cycles_per_frame") > 0.0, "{busy}");
    assert!(figure(busy, "busy") <= 1.0 && figure(busy, "cache_hit_rate") > 0.5, "{busy}");
    // A replay port always has a full batch.
    let batches: Vec<_> = items(&busy["batches"]).iter().map(number).collect();
    assert!(batches.len() == 7 && batches[6] > batches[..6].iter().sum(), "{busy}");
    assert!(figure(busy, "mean_batch") > 32.0, "{busy}");
    let queue = items(&busy["queues"]).iter().find(|queue| queue["port"] == "r0").unwrap();
    assert!(figure(queue, "busy") > 0.9 * figure(busy, "busy"), "{busy}");
    assert_eq!(idle["busy"], 0.0);
    assert!(idle["cycles_per_frame"].is_null() && idle["mean_batch"].is_null(), "{idle}");

    let text = switch.cli("workers")?;
    assert_says!(text, "BUSY", "CYCLES/FRAME", "BATCH", "CACHE-HITS", "PINNED", "MOVES");
    let rows: Vec<Vec<_>> = text.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(rows[1][..2], ["0", &core(0).to_string()], "{text}");
    assert!(rows[1][3].ends_with('%') && rows[1][3] != "0.0%", "{text}");
    let queue = rows.iter().find(|row| row.get(1) == Some(&"r0")).unwrap();
    assert_eq!([queue[0], queue[2], queue[5], queue[6]], ["0", "0", "yes", "0"], "{text}");
    Ok(())
}

#[test]
fn a_worker_runs_on_its_core_and_knows_that_cores_node() -> Result<()> {
    let (_lab, switch) = loaded_on_one_side(&[])?;
    let (host, pid) = (&switch.launch().host, switch.process().pid());
    for (index, worker) in items(&switch.json("workers")?).iter().enumerate() {
        let core = core(index);
        let status =
            host.sh(&format!("cat $(grep -lw worker-{index} /proc/{pid}/task/*/status)"))?;
        assert_says!(status, &*format!("Cpus_allowed_list:\t{core}\n"));
        let entries = host.sh(&format!("ls /sys/devices/system/cpu/cpu{core}"))?;
        let node = entries.lines().find_map(|name| name.strip_prefix("node")?.parse().ok());
        assert_eq!(worker["numa_node"].as_u64(), node);
    }
    Ok(())
}
