//! Who gets in, and who is put out.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::json;
use vswitch_lab::{Lab, Node, Ping, Result, Wire, observe_for, until};

use crate::rigs::*;

fn until_standing(node: &Node, of: &str, standing: &str) -> Result<()> {
    until(&format!("{} to hold {of} {standing}", node.name), || {
        Ok((node.peer(of)?["standing"] == standing).then_some(()))
    })
}

#[test]
fn used_expired_and_altered_tokens_are_each_refused_with_a_reason() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 1, "")?;
    (0..3).try_for_each(|_| cluster.add_machine().map(drop))?;
    let [founder, first, second, late] = [0, 1, 2, 3].map(|at| &cluster.nodes[at].switch);
    let brief = founder.cli("net invite lab --expires 1")?;
    let twice = founder.cli("net invite lab --uses 2")?;
    for member in [first, second] {
        member.cli(&format!("net join {}", twice.trim()))?;
    }
    let mut altered = cluster.token()?;
    altered.replace_range(60..61, if &altered[60..61] == "A" { "B" } else { "A" });
    observe_for(Duration::from_secs(2))?;
    for (token, reason) in [(&twice, "used"), (&brief, "expired"), (&altered, "altered")] {
        assert_says!(late.refusal(&format!("net join {}", token.trim()))?, reason);
    }
    assert_eq!(late.json("bridge list")?, json!([]));
    assert_eq!(cluster.nodes[0].network()?["members"], 3);
    Ok(())
}

#[test]
fn a_token_stays_used_across_a_restart() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 1, "")?;
    let join = format!("net join {}", cluster.token()?);
    let [first, second] = [cluster.add_machine()?, cluster.add_machine()?];
    cluster.nodes[first].switch.cli(&join)?;
    cluster.nodes[0].switch.restart()?;
    assert_says!(cluster.nodes[second].switch.refusal(&join)?, "used");
    Ok(())
}

#[test]
fn a_member_of_another_network_is_refused_and_a_thousand_tries_log_a_few_lines() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 1, "")?;
    cluster.add_machine()?;
    let [ours, other] = [&cluster.nodes[0], &cluster.nodes[1]];
    other.switch.cli("net create lab --name other")?;
    // Locators make it call, with the certificate of its own network.
    let steps: Vec<_> = (1..=100)
        .map(|n| {
            ours.host.sh(&format!("ip addr add 10.98.0.{}/24 dev eth0", 100 + n)).unwrap();
            let (id, address) = (format!("0x{n}"), format!("10.98.0.{}", 100 + n));
            let params = json!({"network": "lab", "application": 1, "id": id, "address": address});
            json!({"method": "overlay.node.add", "params": params})
        })
        .collect();
    other.switch.ask("batch", json!({"steps": steps}))?;
    other.switch.until_shown("overlay node get lab 1", "not members of the same network")?;
    vswitch_lab::until_within(Duration::from_secs(90), "a thousand refusals", || {
        Ok((number(&ours.network()?["refused"]) >= 1000).then_some(()))
    })?;
    let log = ours.switch.process().log();
    assert!(log.contains("refused") && log.lines().count() < 20, "{log}");
    assert_eq!(ours.network()?["members"], 1);
    Ok(())
}

#[test]
fn a_strangers_datagrams_put_no_frame_on_the_bridge() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 2, "")?;
    let [founder, member] = [&cluster.nodes[0], &cluster.nodes[1]];
    let (outside, inside) = (Wire::open(&founder.host, "eth0")?, Wire::open(&founder.host, "lab")?);
    let sender = Wire::open(&member.host, "lab")?;
    sender.send(&broadcast("once"))?;
    inside.expect(marked("once"))?;

    let stranger = cluster.router.enter(|| UdpSocket::bind("0.0.0.0:0"))?.unwrap();
    let overheard = outside.drain()?.into_iter().filter(|it| it.bytes.len() > 42);
    for payload in overheard.map(|it| it.bytes[42..].to_vec()).chain([broadcast("once")]) {
        stranger.send_to(&payload, (&*founder.underlay, 7447)).unwrap();
    }
    sender.send(&broadcast("last"))?;
    let (before, _) = inside.capture_until(marked("last"))?;
    assert!(!before.iter().any(|frame| marked("once")(&frame.bytes)));
    Ok(())
}

#[test]
fn the_second_to_ask_for_a_name_or_an_address_is_told_so() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 2, "")?;
    let join = format!("net join {}", cluster.token()?);
    let late = cluster.add_machine()?;
    let Node { switch, host, .. } = &cluster.nodes[late];
    assert_says!(switch.refusal(&format!("{join} --name n1"))?, "n1", "taken");
    assert_says!(switch.refusal(&format!("{join} --address 10.99.0.2/24"))?, "10.99.0.2", "taken");
    assert_says!(switch.refusal(&format!("{join} --address 10.1.0.2/24"))?, "10.99.0.0/24");
    // The token is still good, and without --address the node gets a free one.
    let address = switch.json(&join)?["address"].as_str().unwrap().to_owned();
    assert!(
        address.starts_with("10.99.0.") && !["10.99.0.1/24", "10.99.0.2/24"].contains(&&*address)
    );
    host.reach("10.99.0.2")
}

#[test]
fn any_member_is_a_way_in() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 2, "")?;
    let late = cluster.add_machine()?;
    cluster.nodes[late].host.sh("ip route add unreachable 10.98.0.2")?;
    cluster.enrol(late)?;
    cluster.nodes[late].host.reach("10.99.0.2")?;
    assert_eq!(cluster.nodes[late].network()?["members"], 3);
    Ok(())
}

#[test]
fn only_admins_admit_and_revoke_and_there_can_be_several() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 3, "")?;
    let late = cluster.add_machine()?;
    let [founder, deputy] = [0, 1].map(|at| &cluster.nodes[at].switch);
    for command in ["net invite lab", "net revoke lab n2", "net promote lab n2"] {
        assert_says!(deputy.refusal(command)?, "admins are: n0");
    }
    assert_says!(founder.refusal("net leave lab")?, "only admin");
    founder.cli("net promote lab n1")?;
    deputy.until_shown("status", "admin n1")?;
    founder.kill();
    let token = deputy.cli("net invite lab")?;
    cluster.nodes[late].switch.cli(&format!("net join {}", token.trim()))?;
    cluster.nodes[late].host.reach("10.99.0.3")
}

#[test]
fn a_revocation_cuts_live_links_and_reaches_a_node_that_was_off() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 4, "")?;
    until_connected(&cluster)?;
    cluster.nodes[3].switch.terminate()?;
    cluster.nodes[0].switch.cli("net revoke lab n1")?;
    until_standing(&cluster.nodes[2], "n1", "revoked")?;
    cluster.nodes[1].switch.until_shown("status", "has been revoked")?;

    cluster.nodes[0].switch.kill();
    cluster.nodes[3].switch.restart()?;
    until_standing(&cluster.nodes[3], "n1", "revoked")?;
    cluster.nodes[1].switch.restart()?;
    for member in [2, 3].map(|at| &cluster.nodes[at]) {
        assert_eq!(Ping::default().send(&cluster.nodes[1].host, &member.address)?, []);
        assert!(!member.neighbours()?.contains("n1"));
    }
    cluster.nodes[2].host.reach(&cluster.nodes[3].address)
}

#[test]
fn a_node_that_leaves_takes_its_bridge_and_frees_its_name() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 3, "")?;
    let Node { switch, host, .. } = &cluster.nodes[1];
    assert_eq!(switch.json("net leave lab")?["announced"], true);
    assert!(!host.attempt("ip link show lab")?.status.success());
    until_standing(&cluster.nodes[0], "n1", "left")?;
    cluster.enrol(1)?;
    host.reach("10.99.0.3")
}

#[test]
fn a_departure_is_heard_even_if_the_first_copy_is_lost() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 2, "")?;
    let Node { switch, host, .. } = &cluster.nodes[1];
    cluster.router.sh("ip route add blackhole 10.98.0.2")?;
    let leave = host.start(&switch.launch().command("net leave lab"))?;
    host.until("! ip link show lab")?;
    cluster.router.sh("ip route del blackhole 10.98.0.2")?;
    assert!(leave.wait()?.success());
    until_standing(&cluster.nodes[0], "n1", "left")
}

#[test]
fn members_find_each_other_after_all_restart_with_no_admin() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 4, "")?;
    until_connected(&cluster)?;
    cluster.nodes.iter().try_for_each(|node| node.switch.terminate().map(drop))?;
    cluster.nodes[1..].iter_mut().try_for_each(|node| node.switch.restart())?;
    until_connected(&cluster)?;
    cluster.nodes[1].host.reach("10.99.0.4")
}
