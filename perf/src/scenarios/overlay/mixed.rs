//! E5: nodes with different settings make one network, which then stays as it is.

use anyhow::Result;
use vswitch_lab::{Cluster, Traffic, observe_for};

use super::{all_hops, mean, product_only};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const NEW_LINKS: Metric = Metric::cost("new_links", "made at rest", "links").aiming(Absolute(0.0));
const HOPS: Metric = Metric::cost("hops", "mean path", "hops");

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "mixed",
    about: "32 nodes with four kinds of settings, at rest and then under ARP and TCP (E5)",
    seconds: Some(10),
    tools: &[],
    metrics: &[NEW_LINKS, HOPS],
    procedure: |subject| product_only(subject, run),
};

const KINDS: [&str; 4] = ["--successors 1 --demand-up 0", "--long-links 1", "--demand-up 0", ""];

fn run(trial: &Trial) -> Result<Sample> {
    let mut cluster = Cluster::new(trial.lab, trial.vswitch)?;
    KINDS.into_iter().try_for_each(|settings| cluster.grow(8, settings))?;
    cluster.settle()?;
    let link_ends = || -> usize {
        let logs = cluster.nodes.iter().map(|node| node.switch.process().log());
        logs.map(|log| log.matches("linked with").count()).sum()
    };
    let before = link_ends();
    observe_for(trial.length)?;
    let (new_links, hops) = ((link_ends() - before).div_ceil(2), all_hops(&cluster)?);
    // Each pair of kinds.
    for from in cluster.nodes.iter().step_by(8) {
        for to in cluster.nodes.iter().skip(1).step_by(8) {
            Traffic::new(&from.host, &to.host, &format!("{}:80", to.address))?.tcp(1 << 20)?;
        }
    }
    Ok(Sample::default().with(NEW_LINKS, new_links as f64).with(HOPS, mean(&hops)))
}
