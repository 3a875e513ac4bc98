//! What traffic suffers when nodes come and go.

use vswitch_overlay::Tuning;

use super::{draw_pairs, settled};

const REPAIR_LIMIT_MS: u64 = 60_000;
const REPAIR_STEP_MS: u64 = 10;

/// E3 and E4: crashes `killed` nodes that are next to each other on the ring, and returns how long
/// it is until all the others have working routes to each other, or nothing after a minute.
pub fn repair_ms(seed: u64, nodes: usize, tuning: Tuning, killed: usize) -> Option<u64> {
    let mut network = settled(seed, nodes, tuning);
    let ring = network.rings().remove(0);
    ring.iter().take(killed).for_each(|&machine| network.crash(machine));
    let pairs = network.pairs();
    (0..=REPAIR_LIMIT_MS).step_by(REPAIR_STEP_MS as usize).find(|_| {
        let works = pairs.iter().all(|&(from, to)| network.route(from, to).is_some());
        network.run_for(REPAIR_STEP_MS);
        works
    })
}

/// What became of steady flows between nodes that stayed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Churn {
    /// The frames that were sent.
    pub sent: usize,
    /// Those that never came.
    pub lost: usize,
    /// The copies that were too many.
    pub duplicates: usize,
    /// The longest that any flow lost every frame.
    pub longest_gap_ms: u64,
}

/// E8: every 15 seconds a node on the path of one of 16 flows crashes, or the last one comes back,
/// until `crashes` have done both. There must be well over 32 nodes.
pub fn churn(seed: u64, nodes: usize, crashes: usize) -> Churn {
    const FLOWS: usize = 16;
    const EVENT_MS: u64 = 15_000;
    const FRAME_MS: u64 = 50;
    let mut network = settled(seed, nodes, Tuning::default());
    let flows = draw_pairs(seed, nodes, FLOWS);
    flows.iter().for_each(|&(_, to)| _ = network.flood(to));
    let (mut frames, mut absent) = (vec![Vec::new(); FLOWS], None);
    for _ in 0..2 * crashes {
        if let Some(machine) = absent.take() {
            network.restart(machine);
        } else {
            let on_paths = flows.iter().filter_map(|&(from, to)| network.route(from, to)).flatten();
            let relays: Vec<_> = on_paths
                .filter(|&node| flows.iter().all(|&(from, to)| node != from && node != to))
                .collect();
            absent = network.rng.choice(relays);
            absent.into_iter().for_each(|machine| network.crash(machine));
        }
        for _ in 0..EVENT_MS / FRAME_MS {
            for (&(from, to), frames) in flows.iter().zip(&mut frames) {
                frames.push(network.send(from, to, 1500));
                // The answers keep the sender's entry for the host fresh, as TCP's would.
                network.send(to, from, 0);
            }
            network.run_for(FRAME_MS);
        }
    }
    network.drain();
    let mut churn = Churn::default();
    for (&(_, to), frames) in flows.iter().zip(frames) {
        let mut gap_ms = 0;
        for copies in frames.into_iter().map(|frame| network.copies(frame)[to]) {
            gap_ms = if copies == 0 { gap_ms + FRAME_MS } else { 0 };
            churn.sent += 1;
            churn.lost += usize::from(copies == 0);
            churn.duplicates += copies.saturating_sub(1);
            churn.longest_gap_ms = churn.longest_gap_ms.max(gap_ms);
        }
    }
    churn
}
