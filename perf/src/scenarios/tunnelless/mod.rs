//! Flows that are steered through three PoPs. The rate of one PoP alone is among the dataplane's series.

pub mod control;
pub mod traffic;

use anyhow::Result;
use vswitch_lab::PopSite;

use crate::subjects::Program;
use crate::trial::Trial;

const ROUTERS: Program = Program { name: "nft", package: "nftables" };

fn sites(trial: &Trial) -> Result<Vec<PopSite>> {
    Ok(PopSite::many(trial.lab, trial.vswitch, 3, "--cores none")?)
}
