//! Adding, changing, listing and deleting PoPs and policies.

use serde_json::json;
use vswitch_lab::{Lab, Result};

use super::*;
use crate::rigs::*;

#[test]
fn a_bad_policy_or_pop_is_refused_with_the_reason_and_changes_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 4)?;
    let switch = &sites[0].switch;
    sites[3].switch.cli("pop del lab")?;
    sites[1]
        .switch
        .cli("pop set lab --address 172.16.2.254 --gateway 172.16.2.1 --subnet 172.16.2.0/24")?;
    add(&sites[0], "--dport 80 --path s1,s2,s3")?;
    let before = until("the changes to be heard of", || {
        let pops = switch.json("pop list lab")?;
        Ok((items(&pops).len() == 3 && items(&pops[1]["addresses"]).len() == 1).then_some(pops))
    })?;
    for (command, reason) in [
        ("policy add lab --path s1,s9,s3", r#"no member "s9""#),
        ("policy add lab --path s1,s4,s3", "s4 is not a PoP"),
        ("policy add lab --path s1,s2,s1,s3", "s1 is in the path twice"),
        ("policy add lab --path s1", "PoPs in a path must be from 2"),
        (
            "policy add lab --src 172.16.2.0/24 --path s1,s2,s3",
            "does not belong to s1, the first PoP",
        ),
        (
            "policy add lab --dst 172.16.0.0/16 --path s1,s2,s3",
            "does not belong to s3, the last PoP",
        ),
        ("policy add lab --dst 172.16.1.0/24 --path s2,s3", "does not belong to s3"),
        ("policy add lab --dst fd00:3::/64 --path s1,s2,s3", "s2 has no IPv6 address"),
        ("policy add lab --src 172.16.1.8 --dst ::/0 --path s1,s3", "not of one version of IP"),
        ("policy add lab --src 172.16.1.8/24 --path s1,s3", "host bits"),
        ("policy add lab --proto icmp --path s1,s3", "icmp"),
        ("policy add lab --metric loss --path s1,s3", "metric applies only"),
        ("policy add lab --path auto", "belongs to several PoPs"),
        ("policy add lab --dport 80 --path s1,s3", "s1:1 is for the same flows"),
        ("policy set lab 1 --path s2,s3", "keeps its first PoP"),
        ("policy del lab s1:7", "no policy"),
        ("policy del lab seven", "not a policy's ID"),
        ("path measure lab --path s1,s3 --max-rate 5", "max_rate applies only"),
        ("path del lab --path s1,s3", "no schedule"),
        ("pop add lab --bridge br0 --uplink wan --address 10.0.0.2 --gateway 10.0.0.1", "already"),
        ("pop set lab --address 172.16.2.254,fd00:1::254", "an address of the PoP s2"),
        ("pop set lab --gateway 172.16.1.1", "needs one IPv6 gateway"),
        ("pop set lab --address 172.16.1.1,fd00:1::254", "given twice"),
        ("pop set lab --uplink br0", "does not lead to a router"),
        ("pop set lab --uplink eth9", "no port"),
        ("pop del lab", "policies start at this PoP"),
        ("port del br0 wan", "is the uplink of a PoP"),
        ("bridge del br0", "is the uplink of a PoP"),
    ] {
        assert_says!(switch.refusal(command)?, reason);
    }
    assert_eq!(switch.json("pop list lab")?, before);
    assert_eq!(items(&switch.json("policy list lab")?["policies"]).len(), 1);
    Ok(())
}

#[test]
fn a_policy_is_changed_at_its_first_pop_or_at_an_admin_and_outlives_both() -> Result<()> {
    let lab = Lab::new()?;
    let mut sites = sites(&lab, 3)?;
    let id = add(&sites[0], "--proto tcp --dport 80 --path s2,s3")?;
    assert_eq!((&*id, &*add(&sites[1], "--path s2,s1,s3")?), ("s2:1", "s2:2"));
    for command in [
        "policy add lab --dport 7 --path s2,s3",
        "policy del lab s2:1",
        "path measure lab --path s2,s3",
    ] {
        assert_says!(sites[2].switch.refusal(command)?, "s3 is no admin");
    }
    sites[0].switch.cli("policy set lab s2:1 --dport any --sport 9 --priority 5")?;
    sites[1].switch.cli("policy del lab 2")?;
    assert_says!(
        sites[2].switch.cli("policy list lab")?,
        "s2:1",
        "port 9",
        "tcp",
        "s2,s3",
        "in-force"
    );

    sites[0].switch.kill();
    sites[1].switch.restart()?;
    let policy = until_state(&sites[1], "in-force")?;
    let fields = ["sport", "dport", "priority"].map(|field| &policy[field]);
    assert_eq!(fields, [&json!(9), &json!(null), &json!(5)]);
    assert_eq!(add(&sites[1], "--path s2,s3")?, "s2:3");
    sites[1].switch.cli("net leave lab")?;
    sites[1].switch.restart()
}

#[test]
fn a_batch_is_all_or_nothing_here_or_at_another_pop_and_a_priority_beats_a_prefix() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    let step = |port: u16, path: [&str; 2]| json!({"method": "policy.add", "params": {"network": "lab", "dport": port, "path": path}});
    let mut control = sites[0].switch.control()?;
    for path in [["s1", "s3"], ["s2", "s3"]] {
        let steps: Vec<_> = (1..=4000).map(|port| step(port, path)).collect();
        let spoilt = [&steps[..], &steps[..1]].concat();
        assert_eq!(control.call("batch", json!({"steps": spoilt}))?["error"]["data"]["step"], 4000);
        assert_eq!(items(&control.call("batch", json!({"steps": steps}))?["result"]).len(), 4000);
    }
    let mixed = json!({"steps": [step(5000, ["s2", "s3"]), {"method": "bridge.add", "params": {"bridge": "br9"}}]});
    assert_says!(control.call("batch", mixed)?.to_string(), "can hold nothing else");
    let all = sites[2].switch.json("policy list lab")?["policies"].take();
    assert_eq!(items(&all).iter().filter(|policy| policy["state"] == "in-force").count(), 8000);

    let trace = "trace br0 in_port=lan,udp,nw_src=172.16.1.8,nw_dst=172.16.3.8,udp_dst=7";
    assert_says!(sites[0].switch.cli(trace)?, "s1:7 steers");
    add(&sites[0], "--dst 172.16.3.8 --path s1,s2,s3")?;
    assert_says!(sites[0].switch.cli(trace)?, "s1:4001 steers");
    sites[0].switch.cli("policy set lab 7 --priority 1")?;
    assert_says!(sites[0].switch.cli(trace)?, "s1:7 steers");
    sites[0].switch.cli("pop del lab --force")?;
    assert!(!sites[0].switch.cli(trace)?.contains("policy"));
    Ok(())
}
