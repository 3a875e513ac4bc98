//! The delay and loss of one link, from the probes that keep its path.

use serde::{Deserialize, Serialize};
use vswitch_link::{LinkId, Route, Sounding};

/// How many echoes the averages span.
const SPAN: u32 = 8;
/// An outage counts as no more than so many lost probes, since it is dealt with as an outage.
const MAX_LOST_AT_ONCE: u8 = 3;

/// What a node tells others about a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u32, u32, u8)", into = "(u32, u32, u8)")]
pub struct Quality {
    /// Half its round trip, or 0 if that is not known.
    pub delay_us: u32,
    /// How much that differs from one echo to the next.
    pub jitter_us: u32,
    pub loss_percent: u8,
}

impl From<(u32, u32, u8)> for Quality {
    fn from((delay_us, jitter_us, loss_percent): (u32, u32, u8)) -> Quality {
        Quality { delay_us, jitter_us, loss_percent }
    }
}

impl From<Quality> for (u32, u32, u8) {
    fn from(quality: Quality) -> (u32, u32, u8) {
        (quality.delay_us, quality.jitter_us, quality.loss_percent)
    }
}

impl Quality {
    /// What each percent of loss is worth in delay.
    const LOSS_US: u64 = 5000;

    pub fn is_measured(self) -> bool {
        self.delay_us > 0
    }

    /// The delay, with the loss counted as more of it.
    pub fn cost_us(self) -> u64 {
        u64::from(self.delay_us) + Quality::LOSS_US * u64::from(self.loss_percent)
    }

    /// How far off that may be. Loss is judged from few probes.
    pub fn doubt_us(self) -> u64 {
        u64::from(self.jitter_us) + Quality::LOSS_US * u64::from(self.loss_percent) / 2
    }
}

#[derive(Default)]
struct Echoes {
    count: u32,
    /// The last three delays, the newest first. Their median hides a single stall of either host.
    recent: [u32; 3],
    delay_us: f64,
    jitter_us: f64,
    /// A bit for each of the last 64 probes that was lost.
    losses: u64,
}

pub struct Gauge {
    pub link: LinkId,
    /// Its path has failed, though the link has not yet timed out.
    pub is_dark: bool,
    route: Route,
    echoes: Echoes,
}

fn median(mut three: [u32; 3]) -> f64 {
    three.sort_unstable();
    three[1].into()
}

impl Gauge {
    pub fn new(link: LinkId, route: Route) -> Gauge {
        Gauge { link, is_dark: false, route, echoes: Echoes::default() }
    }

    /// Starts anew if the link has taken another path.
    pub fn follow(&mut self, route: Route) {
        if std::mem::replace(&mut self.route, route) != route {
            self.echoes = Echoes::default();
        }
    }

    pub fn note(&mut self, sounding: Sounding) {
        self.is_dark = sounding == Sounding::Silence;
        let Sounding::Echo { rtt, lost } = sounding else { return };
        let Echoes { count, recent, delay_us, jitter_us, losses } = &mut self.echoes;
        let lost = lost.min(MAX_LOST_AT_ONCE);
        *losses = (*losses << lost | ((1 << lost) - 1)) << 1;

        let sample = u32::try_from(rtt.as_micros() / 2).unwrap_or(u32::MAX).max(1);
        let before = if *count == 0 { [sample; 3] } else { *recent };
        (*recent, *count) = ([sample, before[0], before[1]], count.saturating_add(1));
        // The first medians are of fewer than three echoes, and each replaces the last.
        let weight = 1.0 / f64::from(count.saturating_sub(2).clamp(1, SPAN));
        *delay_us += weight * (median(*recent) - *delay_us);
        // A lasting change of delay is one step, and so is not taken for jitter.
        let step = sample.abs_diff(before[0]).min(before[0].abs_diff(before[1]));
        *jitter_us += weight * (2.0 * f64::from(step) - *jitter_us);
    }

    /// A first idea of its delay.
    pub fn delay_us(&self) -> Option<u64> {
        (self.echoes.count > 0).then_some(self.echoes.delay_us as u64)
    }

    /// What can be told to others, with `added_us` of delay that probes do not meet.
    pub fn quality(&self, added_us: u32) -> Quality {
        let Echoes { count, delay_us, jitter_us, losses, .. } = self.echoes;
        match count {
            ..3 => Quality::default(),
            _ => Quality {
                delay_us: (delay_us as u32).saturating_add(added_us).max(1),
                jitter_us: jitter_us as u32,
                // One lost probe says next to nothing.
                loss_percent: (losses.count_ones().saturating_sub(1) * 100 / 64) as u8,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn after(echoes: &[(u64, u8)]) -> Quality {
        let route = Route::to(([192, 0, 2, 1], 1).into());
        let mut gauge = Gauge::new(LinkId { worker: 0, serial: 0 }, route);
        for &(ms, lost) in echoes {
            gauge.note(Sounding::Echo { rtt: Duration::from_millis(ms), lost });
        }
        gauge.quality(0)
    }

    #[test]
    fn one_late_or_lost_probe_changes_neither_delay_nor_loss() {
        let quality = after(&[(20, 0), (20, 0), (20, 0), (900, 0), (20, 1), (20, 0)]);
        assert_eq!((quality.delay_us, quality.loss_percent), (10_000, 0));
    }

    #[test]
    fn steady_loss_is_measured_and_two_echoes_are_too_few() {
        let echoes: Vec<_> = (0..90).map(|echo| (20, u8::from(echo % 3 == 0))).collect();
        assert_eq!(after(&echoes).loss_percent, 23);
        assert!(!after(&echoes[..2]).is_measured());
    }
}
