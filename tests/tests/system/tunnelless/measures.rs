//! Measuring paths, and choosing among them.

use std::time::Duration;

use serde_json::json;
use vswitch_lab::{Conditions, Lab, Rate, Result};

use super::*;
use crate::rigs::*;

fn slow(ms: u64) -> Conditions {
    Conditions { delay: Duration::from_millis(ms), ..Conditions::default() }
}

#[test]
fn a_measurement_finds_the_delay_loss_and_throughput_of_the_path_that_it_names() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    let cable = sites[1].impair(&sites[2], slow(100))?;
    let measure = |options: &str, field: &str| -> Result<f64> {
        Ok(sites[0].switch.json(&format!("path measure lab {options}"))?[field].as_f64().unwrap())
    };
    assert!(measure("--path s1,s3", "delay_ms")? < 50.0);
    assert!((90.0..190.0).contains(&measure("--path s1,s2,s3 --ipv6", "delay_ms")?));
    assert!((90.0..190.0).contains(&measure("--path s2,s3", "delay_ms")?));

    cable.set_each(Conditions { loss: 0.2, ..slow(1) }, slow(1));
    assert!((0.1..0.3).contains(&measure("--path s1,s2,s3 --count 400 --interval 2", "loss")?));
    cable.set(Conditions {
        rate: Some(Rate { bits_per_second: 10_000_000, queue_bytes: 100_000 }),
        ..slow(1)
    });
    assert!((5.0..14.0).contains(&measure("--path s1,s2,s3 --throughput", "throughput_mbps")?));
    assert_says!(sites[0].switch.cli("path list lab")?, "s1,s2,s3 (IPv6)", "Mbit/s");
    Ok(())
}

#[test]
fn filling_a_path_to_measure_it_leaves_its_policies_in_force() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    let rate = Some(Rate { bits_per_second: 4_000_000, queue_bytes: 2_000_000 });
    let _deep_queue = sites[1].impair(&sites[2], Conditions { rate, ..slow(100) })?;
    add(&sites[0], "--path s1,s2,s3")?;
    let mut events = sites[0].switch.control()?;
    events.call("subscribe", json!({"events": ["policy", "path"]}))?;
    sites[0].switch.cli("path measure lab --path s1,s2,s3 --throughput")?;
    assert_eq!(event(&mut events, |_| true)?["event"], "path");
    assert_eq!(policy(&sites[0])?["state"], "in-force");
    Ok(())
}

#[test]
fn a_schedule_goes_on_after_a_restart_until_it_is_deleted() -> Result<()> {
    let lab = Lab::new()?;
    let mut sites = sites(&lab, 2)?;
    assert_says!(sites[0].switch.cli("path measure lab --path s1,s2 --count 5 --every 1")?, "0.0%");
    sites[0].switch.restart()?;
    let mut events = subscribed(&sites[0].switch, "path")?;
    for _ in 0..2 {
        let figures = event(&mut events, |it| it["loss"] == 0.0)?;
        assert_eq!((&figures["path"], &figures["every"]), (&json!(["s1", "s2"]), &json!(1)));
    }
    assert_eq!(sites[1].switch.json("path list lab --pop s1")?[0]["every"], 1);
    sites[0].switch.cli("path del lab --path s1,s2")?;
    assert!(items(&sites[0].switch.json("path list lab")?).iter().all(|it| it["every"].is_null()));
    Ok(())
}

#[test]
fn auto_keeps_a_policy_on_the_best_path_for_its_metric() -> Result<()> {
    let lab = Lab::new()?;
    let mut sites = sites(&lab, 3)?;
    let _slow = sites[0].impair(&sites[2], slow(60))?;
    add(&sites[0], "--src 172.16.1.0/24 --dst 172.16.3.0/24 --path auto")?;
    add(&sites[0], "--dport 53 --path s1,auto,s3 --metric loss")?;
    let until_paths = |site: &PopSite, paths: Value| {
        until("the best paths", || {
            let all = site.switch.json("policy list lab --pop s1")?["policies"].take();
            let working = items(&all).iter().filter(|it| it["state"] == "in-force");
            Ok((json!(working.map(|it| &it["path"]).collect::<Vec<_>>()) == paths).then_some(()))
        })
    };
    until_paths(&sites[0], json!([["s1", "s2", "s3"], ["s1", "s3"]]))?;
    let (near, far, taps) =
        (udp(&sites[0].host, "172.16.1.8:5")?, udp(&sites[2].host, "172.16.3.8:6")?, taps(&sites)?);
    assert_carried(&near, &far, b"quick");
    taps[1].expect(marked("quick"))?;
    sites.remove(1).switch.kill();
    until_paths(&sites[0], json!([["s1", "s3"], ["s1", "s3"]]))?;
    assert_carried(&near, &far, b"slow");
    Ok(())
}

#[test]
fn auto_leaves_a_path_that_is_narrow_and_loses_packets_by_either_metric() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    let narrow = |bits_per_second| Conditions {
        rate: Some(Rate { bits_per_second, queue_bytes: 100_000 }),
        ..slow(1)
    };
    let direct = sites[0].impair(&sites[2], narrow(2_000_000))?;
    let _wider = sites[1].impair(&sites[2], narrow(16_000_000))?;
    add(&sites[0], "--path s1,auto,s3 --metric throughput")?;
    let until_relayed = |place: usize| {
        until("the other path", || {
            let all = sites[0].switch.json("policy list lab --pop s1")?["policies"].take();
            Ok((all[place]["path"] == json!(["s1", "s2", "s3"])).then_some(()))
        })
    };
    until_relayed(0)?;
    add(&sites[0], "--dport 53 --path s1,auto,s3 --metric loss")?;
    direct.set_each(Conditions { loss: 0.15, ..slow(1) }, slow(1));
    until_relayed(1)
}
