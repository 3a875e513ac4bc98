//! A cable that delays, loses, reorders and limits frames, on any kernel that has TAP devices.
//!
//! ```text
//!        ┌──▶ line ───┐
//! a ── TAP            TAP ── b
//!        └─── line ◀──┘
//! ```
//!
//! The devices offer no offloads, so the kernel segments first, and each frame of the wire's own
//! size takes its own chances.

mod line;
mod pump;

use std::sync::Arc;

use tun_tap::{Iface, Mode};

use crate::Host;
use crate::error::{During, Result};
use line::Line;
pub use line::{Conditions, Rate, Tally};
use pump::Pump;

/// Deep enough that the kernel drops nothing, uncounted, while a pump waits for a core.
const DEVICE_QUEUE_FRAMES: usize = 16_384;

/// An emulated cable. Dropping it removes both of its devices.
#[derive(Debug)]
#[must_use = "dropping the emulator unplugs the cable"]
pub struct Emulator {
    /// From the first host to the second, and back.
    pumps: [Pump; 2],
}

impl Emulator {
    /// Joins two hosts by new devices of the given names, and brings both up.
    ///
    /// Each direction has `conditions`. The seed fixes which frames, by their order, are unlucky.
    pub fn new(
        a: (&Host, &str),
        b: (&Host, &str),
        conditions: Conditions,
        seed: u64,
    ) -> Result<Self> {
        let (a, b) = (plug(a.0, a.1)?, plug(b.0, b.1)?);
        let pump = |from, to, seed| {
            Pump::start(from, Line::new(conditions, seed), to).during("start the link emulator")
        };
        Ok(Self { pumps: [pump(a.clone(), b.clone(), seed)?, pump(b, a, !seed)?] })
    }

    /// Changes both directions, for frames that enter from now on.
    pub fn set(&self, conditions: Conditions) {
        self.set_each(conditions, conditions);
    }

    /// Changes the way from the first host to the second, and the way back, separately.
    pub fn set_each(&self, out: Conditions, back: Conditions) {
        for (pump, conditions) in self.pumps.iter().zip([out, back]) {
            pump.line.lock().conditions = conditions;
        }
    }

    /// The counts so far, from the first host to the second, and back.
    pub fn tallies(&self) -> [Tally; 2] {
        self.pumps.each_ref().map(|pump| pump.line.lock().tally)
    }
}

fn plug(host: &Host, device: &str) -> Result<Arc<Iface>> {
    let tap = host
        .enter(|| Iface::without_packet_info(device, Mode::Tap))?
        .during(format!("make the device {device} through /dev/net/tun"))?;
    tap.set_non_blocking().during("make a TAP device non-blocking")?;
    host.sh(&format!("ip link set dev {device} txqueuelen {DEVICE_QUEUE_FRAMES} up"))?;
    Ok(Arc::new(tap))
}
