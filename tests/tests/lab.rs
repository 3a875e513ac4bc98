//! The lab's own instruments, checked with no switch between the hosts.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::Duration;
use std::{panic, thread};

use serde_json::json;
use vswitch_lab::{
    Conditions, Control, Emulator, Error, Host, Lab, Ping, Rate, Traffic, Wire, quote,
};

const MS: Duration = Duration::from_millis(1);

fn cabled(lab: &Lab) -> [Host; 2] {
    let [a, b] = lab.hosts(["a", "b"]).unwrap();
    a.cable("eth0", &b, "eth0").unwrap();
    addressed([a, b])
}

fn emulated(lab: &Lab) -> ([Host; 2], Emulator) {
    let [a, b] = lab.hosts(["a", "b"]).unwrap();
    let link = Emulator::new((&a, "eth0"), (&b, "eth0"), Conditions::default(), 1).unwrap();
    (addressed([a, b]), link)
}

fn addressed(hosts: [Host; 2]) -> [Host; 2] {
    for (host, n) in hosts.iter().zip(1..) {
        host.address("eth0", &format!("10.0.0.{n}/24")).unwrap();
        host.address("eth0", &format!("fd00::{n}/64")).unwrap();
    }
    hosts[0].reach("10.0.0.2").unwrap();
    hosts
}

#[test]
fn a_new_host_sees_only_its_loopback() {
    let lab = Lab::new().unwrap();
    let host = lab.host("a").unwrap();
    assert_eq!(host.sh("ip -o link show up | wc -l; ip route").unwrap(), "1\n");
    assert_eq!(host.sh("ls /sys/class/net | grep -x -e lo -e 'eth.*'").unwrap(), "lo\n");
}

#[test]
fn a_command_that_fails_or_hangs_says_so() {
    let lab = Lab::new().unwrap();
    let host = lab.host("a").unwrap();
    let failure = host.sh(&format!("echo {} >&2; false", quote("it's broken"))).unwrap_err();
    assert!(failure.to_string().ends_with("exit status: 1: it's broken"), "{failure}");
    assert!(matches!(host.sh_within(MS, "sleep 600"), Err(Error::Timeout { .. })));
}

#[test]
fn a_panic_leaves_no_process_and_no_folder() {
    let lab = Lab::new().unwrap();
    let sleeper = lab.host("a").unwrap().start("sh -c 'echo up; exec sleep 600'").unwrap();
    sleeper.until_logged("up").unwrap();
    assert!(sleeper.resident_mib().unwrap() > 0.0 && sleeper.cpu_time().unwrap() > Duration::ZERO);
    let folder = lab.dir().to_owned();
    let failing_test = thread::spawn(move || {
        let _lab = lab;
        panic::resume_unwind(Box::new(()))
    });
    assert!(failing_test.join().is_err());
    assert!(!folder.exists() && !Path::new(&format!("/proc/{}", sleeper.pid())).exists());
}

#[test]
fn ping_tcp_and_udp_cross_a_cable() {
    let lab = Lab::new().unwrap();
    let [a, b] = cabled(&lab);
    let sized = |payload| Ping { count: 1, payload, whole: true, ..Ping::default() };
    assert_eq!(sized(1472).send(&a, "10.0.0.2").unwrap().len(), 1);
    assert_eq!(sized(1473).send(&a, "10.0.0.2").unwrap().len(), 0);
    for target in ["10.0.0.2:5000", "[fd00::2]:5000"] {
        let traffic = Traffic::new(&a, &b, target).unwrap();
        traffic.tcp(3_000_000).unwrap();
        assert_eq!(traffic.udp(50, 1400).unwrap().len(), 50);
    }
}

#[test]
fn captured_frames_keep_their_vlan_tags() {
    let lab = Lab::new().unwrap();
    let [a, b] = cabled(&lab);
    let [near, far] = [&a, &b].map(|host| Wire::open(host, "eth0").unwrap());
    for tags in [&[][..], &[0x81, 0, 0x20, 7], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7]] {
        let frame = [&[2; 12], tags, &[0x88, 0xb5], &[9; 46]].concat();
        near.send(&frame).unwrap();
        assert_eq!(far.expect(|frame| frame.starts_with(&[2; 12])).unwrap().bytes, frame);
    }
}

#[test]
fn a_call_keeps_the_notifications_that_come_before_its_response() {
    let lab = Lab::new().unwrap();
    let path = lab.dir().join("ctl.sock");
    let listener = UnixListener::bind(&path).unwrap();
    let mut control = Control::connect(&path).unwrap();
    thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).read_line(&mut String::new()).unwrap();
        stream.write_all(b"{\"method\":\"event\"}\n{\"id\":1,\"result\":7}\n").unwrap();
    });
    assert_eq!(control.call("status", json!({})).unwrap()["result"], 7);
    assert_eq!(control.receive().unwrap(), Some(json!({"method": "event"})));
    assert_eq!(control.receive().unwrap(), None);
}

#[test]
fn the_emulator_delays_both_directions() {
    let lab = Lab::new().unwrap();
    let ([a, _], link) = emulated(&lab);
    link.set(Conditions { delay: 10 * MS, ..Conditions::default() });
    let shortest = Ping::default().send(&a, "10.0.0.2").unwrap().into_iter().min();
    assert!(shortest >= Some(20 * MS), "{shortest:?}");
}

#[test]
fn the_emulator_loses_and_reorders_and_tcp_survives_it() {
    let lab = Lab::new().unwrap();
    let ([a, b], link) = emulated(&lab);
    let traffic = Traffic::new(&a, &b, "10.0.0.2:5000").unwrap();
    let poor = Conditions { loss: 0.1, reorder: 0.1, reorder_by: 2 * MS, ..Conditions::default() };
    link.set_each(poor, Conditions::default());
    let numbers = traffic.udp(300, 100).unwrap();
    assert!((240..295).contains(&numbers.len()) && !numbers.is_sorted(), "{numbers:?}");
    traffic.tcp(200_000).unwrap();
    let [out, back] = link.tallies();
    assert!(out.lost > 0 && out.reordered > 0 && back.lost == 0);

    link.set(Conditions::default());
    let numbers = traffic.udp(200, 100).unwrap();
    assert!(numbers.into_iter().eq(0..200));
}

#[test]
fn the_emulator_is_no_faster_than_its_rate() {
    let lab = Lab::new().unwrap();
    let ([a, b], link) = emulated(&lab);
    let rate = Some(Rate { bits_per_second: 40_000_000, queue_bytes: 100_000 });
    link.set(Conditions { rate, ..Conditions::default() });
    assert!(Traffic::new(&a, &b, "10.0.0.2:5000").unwrap().tcp(1_000_000).unwrap() >= 200 * MS);
}
