//! How many frames a switch forwards on cores of its own.

mod bounce;
mod churn;
mod load;
mod meter;
mod paced;
pub mod replay;
mod vhost;

pub use load::Load;

use crate::series::Series;

/// Every series, in the order of the report.
pub const ALL: &[Series] = &[
    replay::WORKLOADS,
    replay::MANY_FLOWS,
    replay::MANY_RULES,
    replay::RULE_CHANGES,
    replay::MISS,
    replay::WORKERS,
    replay::SIZES,
    replay::OWN,
    bounce::SERIES,
    vhost::WORKLOADS,
    vhost::SIZES,
    paced::LOSS_FREE_RATE,
    paced::LATENCY,
];
