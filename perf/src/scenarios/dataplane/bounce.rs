//! A PoP in the middle of a path, whose uplink replays steered frames and discards what it sends back.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use vswitch_lab::{PopSite, Signal, workload};
use vswitch_packet::Mac;
use vswitch_packet::build::Packet;

use super::load::{GATEWAY, Load};
use super::meter::FORWARDED;
use super::replay::{WORKLOADS, stand};
use crate::metric::Target::TimesBestPeer;
use crate::series::{Case, Series, SetUp};
use crate::subjects::Subject;
use crate::subjects::forwarder::{INPUT, Job, Replayer, Tape};
use crate::trial::Trial;

/// The series.
pub const SERIES: Series = Series {
    name: "bounce",
    about: "64-byte frames of 65,000 steered flows, bounced on one core",
    cases: &[Case::new(
        "bounce",
        Load { rules, ..GATEWAY },
        &[FORWARDED.aiming(TimesBestPeer(2.0))],
    )],
    set_up,
    ..WORKLOADS
};

/// The paper's two tables for a PoP in the middle, with its Table II's local IDs.
fn rules() -> String {
    "table=0,udp,nw_src=172.16.1.254,nw_dst=172.16.2.254,actions=goto_table:2
     table=2,udp,nw_src=172.16.1.254,nw_dst=172.16.2.254,udp_src=2,actions=\
     mod_dl_src:02:00:00:00:02:fe,mod_dl_dst:02:00:00:00:02:01,\
     mod_nw_src:172.16.2.254,mod_nw_dst:172.16.3.254,mod_tp_src:1,in_port\n"
        .to_owned()
}

/// One frame of each flow, as it comes from the first PoP with this local ID.
fn frames(job: &Job, destination_mac: Mac, label: u16) -> Vec<Vec<u8>> {
    let end = |site, port| SocketAddr::from(([172, 16, site, 254], port));
    let frame = |id| Packet {
        destination_mac,
        source: end(1, label),
        destination: end(2, id),
        ..Packet::udp4()
    };
    (1..=job.flows as u16).map(|id| frame(id).frame(&[0; 22]).to_vec()).collect()
}

fn set_up(subject: &Subject, load: &'static Load) -> Option<SetUp> {
    let (is_vswitch, start) = (subject.role.is_vswitch(), subject.replay?);
    Some(Box::new(move |trial| {
        let job = load.job(trial)?;
        let switch = if is_vswitch {
            middle_pop(trial, &job)?
        } else {
            let tape = Tape {
                frames: frames(&job, Packet::udp4().destination_mac, 2),
                outputs: Vec::new(),
            };
            start(trial, &trial.lab.host("switch")?, &job, &tape)?
        };
        stand(switch, load, job.flows, None)
    }))
}

/// Three real PoPs set the policy up. The two at the ends are then stopped, and the circuit lasts
/// for five minutes without them.
fn middle_pop(trial: &Trial, job: &Job) -> Result<Box<dyn Replayer>> {
    let mut sites = PopSite::many(
        trial.lab,
        trial.vswitch,
        3,
        &format!("--cores {} --poll busy", job.cores[0]),
    )?;
    let (first, middle) = (&sites[0].switch, &sites[1].switch);
    first.cli("policy add lab --path s1,s2,s3")?;
    let label = first.json("policy list lab")?["policies"][0]["local_id"]
        .as_u64()
        .context("no local ID")?;
    let mac =
        middle.json("pop list lab")?[1]["own"]["mac"].as_str().and_then(|mac| mac.parse().ok());
    let capture = workload::capture(frames(job, mac.context("no MAC")?, label as u16));
    [&sites[0], &sites[2]]
        .iter()
        .try_for_each(|end| end.switch.process().signal(Signal::SIGSTOP))?;
    let port = json!({"bridge": "br0", "port": INPUT, "type": "replay", "path": trial.lab.write("in.pcap", capture)?});
    let steps = json!([
        {"method": "port.add", "params": port},
        {"method": "pop.set", "params": {"network": "lab", "uplink": INPUT}},
    ]);
    middle.ask("batch", json!({"steps": steps}))?;
    ensure!(middle.drops("steer_unknown")? == 0, "it does not know the policy");
    Ok(Box::new(sites.swap_remove(1).switch))
}
