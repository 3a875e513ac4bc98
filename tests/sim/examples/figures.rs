//! Prints every measurement, with the time that it took. The only argument is a seed.

use std::fmt::Debug;
use std::num::ParseIntError;
use std::time::Instant;

use vswitch_overlay::Tuning;
use vswitch_sim::measure;

fn show<T: Debug>(title: &str, run: impl FnOnce() -> T) {
    let start = Instant::now();
    let figures = run();
    println!("{title} ({:.1?}): {figures:.2?}", start.elapsed());
}

fn main() -> Result<(), ParseIntError> {
    let seed = std::env::args().nth(1).map_or(Ok(1), |text| text.parse())?;
    show("E1, 1,000 nodes", || measure::flood(seed, 1000, 20));
    for (name, successors) in [("E3", 1), ("E4", 2)] {
        let tuning = Tuning { successors, long_links: Some(2), ..Tuning::default() };
        let title = format!("{name}, 256 nodes, {successors} killed");
        show(&title, || measure::repair_ms(seed, 256, tuning, successors));
    }
    show("E6, 128 nodes", || measure::on_demand(seed, 128, 100));
    show("E8, 256 nodes", || measure::churn(seed, 256, 8));
    show("E9, 225 nodes", || measure::beside_tree(seed, 225, None, 300));
    for nodes in [16, 64, 256, 1024, 4096] {
        show(&format!("Upkeep, {nodes} nodes"), || measure::upkeep(seed, nodes));
    }
    show("E7, 128 nodes that join by token", || measure::hops_after_joining(seed, 128, None));
    for nodes in [128, 1000, 10_000] {
        show(&format!("E7, {nodes} nodes"), || measure::hops(seed, nodes, None));
    }
    Ok(())
}
