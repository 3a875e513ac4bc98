//! The shared data plane: VNIs, several networks, and tables filled from outside.

use serde_json::json;
use vswitch_lab::{Lab, Result, Traffic, Wire, until};

use crate::rigs::*;

#[test]
fn vnis_are_isolated() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 2, "")?;
    for node in &cluster.nodes {
        attach(node, "red", "--vni 1")?;
        attach(node, "blue", "--vni 16777215")?;
    }
    let open = |at: usize| {
        ["lab", "red", "blue"].map(|it| Wire::open(&cluster.nodes[at].host, it).unwrap())
    };
    let (near, far) = (open(0), open(1));
    for round in ["first", "last"] {
        (0..3).try_for_each(|vni| near[vni].send(&broadcast(&format!("{round} {vni}"))))?;
    }
    for (vni, wire) in far.iter().enumerate() {
        let (before, _) = wire.capture_until(marked(&format!("last {vni}")))?;
        let seen =
            |it: &usize| before.iter().any(|frame| marked(&format!("first {it}"))(&frame.bytes));
        assert_eq!((0..3).filter(seen).collect::<Vec<_>>(), [vni]);
    }
    Ok(())
}

#[test]
fn a_node_can_be_in_several_networks() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 2, "")?;
    cluster.add_machine()?;
    let [_, both, other] = [0, 1, 2].map(|at| &cluster.nodes[at]);
    other.switch.cli("net create lab --name other --address 10.77.0.1/24")?;
    let join = format!("net join {}", other.switch.cli("net invite lab")?.trim());
    assert_says!(both.switch.refusal(&join)?, "called lab already");
    both.switch.cli(&format!("{join} --as second"))?;
    both.host.reach("10.77.0.1")?;
    both.host.reach("10.99.0.1")?;
    assert_eq!(cluster.nodes[0].network()?["members"], 2);
    Ok(())
}

/// A chain `0x1 ── 0x2 ── 0x3` in application 7, with the group `0xff` for floods.
#[test]
fn the_papers_operations_alone_build_an_overlay_that_outlives_a_restart() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 3, "")?;
    for (at, node) in cluster.nodes.iter().enumerate() {
        let id = |at: usize| format!("0x{}", at + 1);
        let mut script = format!(
            "overlay id set lab 7 {}
             overlay locator add lab 7 {}
             overlay route add lab 7 0xff {}\n",
            id(at),
            node.underlay,
            id(at)
        );
        for other in (0..3).filter(|&other| other != at) {
            let hop = if at.abs_diff(other) == 1 { other } else { 1 };
            let (underlay, other, hop) = (&cluster.nodes[hop].underlay, id(other), id(hop));
            script += &format!(
                "overlay node add lab 7 {hop} {underlay}
                 overlay route add lab 7 {other} {hop}
                 overlay route add lab 7 0xff {hop}\n"
            );
        }
        node.switch.configure(&script)?;
        attach(node, "chain", "--application 7 --flood-to 0xff")?;
        node.host.address("chain", &format!("10.7.0.{}/24", at + 1))?;
    }
    cluster.nodes[1].switch.restart()?;
    let [first, middle, last] = [0, 1, 2].map(|at| &cluster.nodes[at]);
    first.host.reach("10.7.0.2")?;
    first.host.reach("10.7.0.3")?;
    Traffic::new(&first.host, &last.host, "10.7.0.3:80")?.tcp(4 * MIB)?;
    assert_eq!(first.switch.json("net ping lab 0x3 --application 7 -c1")?[0]["hops"], 2);
    assert_eq!(middle.switch.cli("overlay id get lab 7")?, "0000000000000002\n");
    assert_says!(middle.switch.cli("overlay locator get lab 7")?, &*middle.underlay);
    assert_eq!(middle.switch.cli("overlay node get lab 7")?.matches("alive").count(), 2);
    assert_eq!(items(&middle.switch.json("overlay route get lab 7")?).len(), 5);

    middle.switch.configure(&format!(
        "overlay route del lab 7 0x3
         overlay node del lab 7 0x3
         overlay locator del lab 7 {}",
        middle.underlay
    ))?;
    let probe = json!({"network": "lab", "node": "0x3", "application": 7});
    until("the chain to end", || {
        Ok((first.switch.ask("net.ping", probe.clone())?["outcome"] == "no-route").then_some(()))
    })?;
    first.host.reach(&last.address)
}

#[test]
fn flows_share_locators_by_weight_and_leave_a_dead_one() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 2, "")?;
    let [near, far] = [&cluster.nodes[0], &cluster.nodes[1]];
    far.host.address("eth0", "10.98.1.3/24")?;
    far.switch.configure(
        "overlay locator add lab 0 10.98.1.2 --weight 1
         overlay locator add lab 0 10.98.1.3 --weight 3",
    )?;
    let until_alive = |count: usize| {
        until("the locators", || {
            let all = near.switch.json("overlay node get lab 0")?;
            Ok((items(&all).iter().filter(|it| it["alive"] == true).count() == count)
                .then_some(all))
        })
    };
    let send_flows = |count: u16| {
        (1000..1000 + count).try_for_each(|port| {
            let traffic = Traffic::new(&near.host, &far.host, &format!("10.99.0.2:{port}"))?;
            assert_eq!(traffic.udp(10, 1000)?, (0..10).collect::<Vec<_>>());
            Ok(())
        })
    };
    until_alive(2)?;
    near.host.reach("10.99.0.2")?;
    send_flows(200)?;
    let locators = until_alive(2)?;
    let [light, heavy] = [0, 1].map(|at| number(&locators[at]["tx_bytes"]));
    assert!(heavy > light * 3 / 2 && heavy < light * 7, "{locators}");

    cluster.router.sh("ip route add blackhole 10.98.1.3")?;
    until_alive(1)?;
    near.host.reach("10.99.0.2")?;
    send_flows(20)
}
