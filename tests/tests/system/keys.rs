//! What Chord offers to programs: messages by key, and leases.

use std::collections::BTreeSet;

use serde_json::json;
use vswitch_lab::{Lab, Node, Result, quote, until};

use crate::rigs::*;

#[test]
fn a_message_reaches_the_key_s_one_owner_from_every_member_as_it_was_written() -> Result<()> {
    const TEXT: &str = "two\nlines, \"quotes\", \u{1b}[31m and ü";
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 6, "--routing chord --stabilize 200")?;
    cluster.settle()?;
    let receipt = cluster.nodes[0].switch.json("key owner lab printer")?;
    let ring: Vec<_> = cluster.ring()?.into_iter().map(|at| &cluster.nodes[at]).collect();
    let is_after =
        |node: &&&Node| node.network().unwrap()["id"].as_str() >= receipt["key"].as_str();
    let owner = ring.iter().find(is_after).unwrap_or(&ring[0]);
    assert_eq!((&receipt["owner"], &receipt["heard"]), (&json!(owner.name), &json!(false)));
    assert_says!(owner.switch.attempt("key send lab printer unheard")?.stderr, "is lost");

    let mut events = subscribed(&owner.switch, "key")?;
    for node in &cluster.nodes {
        let receipt = node.switch.json(&format!("key send lab printer {}", quote(TEXT)))?;
        assert_eq!((&receipt["owner"], &receipt["heard"]), (&json!(owner.name), &json!(true)));
        let message = event(&mut events, |_| true)?;
        let parts = ["from", "name", "text"].map(|field| message[field].as_str().unwrap());
        assert_eq!(parts, [&node.name, "printer", TEXT]);
    }

    owner.switch.kill();
    let sender = cluster.running()[0];
    until("another owner", || {
        let answer = sender.switch.attempt("key owner lab printer")?;
        Ok((answer.status.success() && !answer.stdout.contains(&owner.name)).then_some(()))
    })
}

#[test]
fn the_command_line_listens_and_the_longest_message_arrives_whole() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 2, "--vni-routing 9=chord")?;
    let [near, far] = [0, 1].map(|at| &cluster.nodes[at]);
    let listener = far.host.start(&far.switch.launch().command("key listen lab --json"))?;
    let send = format!("key send lab n1 --raw {}", "x".repeat(8192));
    until("a listener", || Ok((near.switch.json(&send)?["heard"] == true).then_some(())))?;
    let line = format!(r#""text":"{}""#, "x".repeat(8192));
    listener.until_logged(&line)?;
    assert_says!(near.switch.refusal(&format!("{send}x"))?, "at most 8192 bytes");
    assert_says!(near.switch.refusal("lease take lab guest")?, "no pool");

    near.switch.cli("net set lab --vni-routing 9=default")?;
    for command in ["key owner lab k", "key listen lab", "lease take lab guest"] {
        assert_says!(near.switch.refusal(command)?, "need routing chord");
    }
    Ok(())
}

fn take(node: &Node, clients: std::ops::Range<usize>) -> Result<Vec<String>> {
    let names: Vec<_> = clients.map(|client| format!("guest-{client}")).collect();
    let addresses = node.switch.cli(&format!("lease take lab {}", names.join(" ")))?;
    Ok(addresses.lines().map(str::to_owned).collect())
}

#[test]
fn leases_are_unique_outlive_a_crash_of_every_node_and_can_be_given_back() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network_sharing(&lab, 3, "--routing chord --pool 10.99.1.0/24")?;
    let held = [take(&cluster.nodes[1], 0..100)?, take(&cluster.nodes[2], 0..100)?];
    for node in &mut cluster.nodes {
        node.switch.restart()?;
    }
    let [first, second] = [0, 1].map(|at| &cluster.nodes[at]);
    assert_eq!(take(second, 0..100)?, held[0]);
    let all: BTreeSet<_> = take(first, 0..54)?.into_iter().chain(held.concat()).collect();
    assert_eq!(all, (1..=254).map(|host| format!("10.99.1.{host}")).collect());
    assert_says!(first.switch.refusal("lease take lab late")?, "every address");
    assert_says!(second.switch.cli("lease list lab")?, "guest-7", &*held[0][7], " confirmed");

    let mut events = subscribed(&second.switch, "lease")?;
    second.switch.cli("lease release lab guest-7")?;
    assert_eq!(event(&mut events, |it| it["change"] == "released")?["address"], *held[0][7]);
    assert_says!(second.switch.refusal("lease release lab guest-7")?, "guest-7");
    let again = until("the address to be free", || {
        let answer = first.switch.attempt("lease take lab late")?;
        Ok(answer.status.success().then_some(answer.stdout))
    })?;
    assert_eq!(again.trim(), held[0][7]);
    Ok(())
}

#[test]
fn an_address_that_was_leased_on_both_sides_of_a_partition_is_changed_on_one() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 2, "--routing chord --pool 10.99.1.0/29")?;
    let nodes = [0, 1].map(|at| &cluster.nodes[at]);
    cluster.router.sh("ip route add blackhole 10.98.1.2")?;
    until("the partition", || Ok(nodes[0].neighbours()?.is_empty().then_some(())))?;
    assert_eq!(take(nodes[0], 0..1)?, take(nodes[1], 0..1)?);
    cluster.router.sh("ip route del blackhole 10.98.1.2")?;
    until("the clash to be repaired", || {
        let [one, other] =
            nodes.map(|it| it.switch.json("lease list lab").unwrap()[0]["address"].take());
        Ok((one.is_string() && other.is_string() && one != other).then_some(()))
    })?;
    let logs = nodes.map(|node| node.switch.process().log()).concat();
    assert_eq!(logs.matches("has lost its lease of 10.99.1.1").count(), 1);
    Ok(())
}
