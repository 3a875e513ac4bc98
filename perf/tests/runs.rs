//! The program runs each way of measuring from end to end. No figure is held to a bound.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;
use vswitch_lab::workload::{self, Flows};

fn run(folder: &Path, arguments: &str) -> Output {
    let common = "--subjects vswitch --rounds 1 --json --output .";
    let mut command = Command::new(env!("CARGO_BIN_EXE_vswitch-perf"));
    command.args(common.split(' ').chain(arguments.split(' '))).current_dir(folder);
    command.output().unwrap()
}

/// The scenarios of a run that has to succeed.
fn report(folder: &Path, arguments: &str) -> Value {
    let output = run(folder, arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["scenarios"].take()
}

fn median(scenario: &Value, key: &str) -> f64 {
    let metrics = scenario["metrics"].as_array().unwrap();
    let metric = metrics.iter().find(|it| it["key"] == key).unwrap();
    metric["subjects"][0]["median"].as_f64().unwrap()
}

fn own_workload(rules: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let capture = workload::capture(Flows::Destinations(1).frames(&[64]));
    fs::write(folder.path().join("capture"), capture).unwrap();
    fs::write(folder.path().join("rules"), rules).unwrap();
    folder
}

#[test]
fn a_users_own_rules_decide_what_is_forwarded() {
    for (rules, forwards) in [("udp,actions=output:7", true), ("udp,actions=drop", false)] {
        let arguments = "--rules rules --capture capture --outputs 7 --seconds 0.2";
        let own = &report(own_workload(rules).path(), arguments)[0];
        assert!(median(own, "received") > 0.0);
        assert_eq!(median(own, "forwarded") > 0.0, forwards);
    }
}

#[test]
fn a_fault_in_a_users_rules_fails_the_run_and_is_named() {
    let output = run(own_workload("udp,actions=frob").path(), "--rules rules --capture capture");
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("frob"));
}

#[test]
fn the_generators_frames_come_back_and_are_timed() {
    let folder = tempfile::tempdir().unwrap();
    let scenarios = report(folder.path(), "loss-free latency --cases wire --seconds 0.05");
    assert!(median(&scenarios[0], "loss_free") < median(&scenarios[0], "saturated"));
    let delays = ["p50", "p99", "p99_9", "p100"].map(|key| median(&scenarios[1], key));
    assert!(delays[0] > 0.0 && delays.is_sorted(), "{delays:?}");
}

#[test]
fn small_frames_are_counted_beyond_the_tunnel() {
    let folder = tempfile::tempdir().unwrap();
    assert!(median(&report(folder.path(), "tunnel-frames --seconds 1")[0], "delivered") > 0.0);
}
