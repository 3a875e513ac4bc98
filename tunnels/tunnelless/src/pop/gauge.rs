//! Delay, jitter and loss, from when probes were sent and when they came.

use std::collections::VecDeque;

/// How many answers the offset between two clocks is judged from.
const READINGS: usize = 8;

/// What is known of a path, in the direction that it runs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figures {
    /// The median delay.
    pub delay_ms: Option<f64>,
    /// The mean difference between the delays of two probes in a row.
    pub jitter_ms: Option<f64>,
    /// The share of probes that were lost, from 0 to 1.
    pub loss: f64,
    /// The most bits a second that it carried, counting IP headers.
    pub throughput: Option<f64>,
}

/// One probe.
#[derive(Clone, Copy)]
pub struct Sample {
    pub sequence: u64,
    pub sent_us: u64,
    /// By the last PoP's clock, with the bytes that had come by then.
    pub arrival: Option<(u64, u64)>,
}

/// Notes a probe's arrival among `samples`, which are in order. Says whether that was news.
pub fn note_arrival(samples: &mut VecDeque<Sample>, sequence: u64, arrival: (u64, u64)) -> bool {
    let place = samples.binary_search_by_key(&sequence, |sample| sample.sequence);
    place.is_ok_and(|place| {
        samples[place].arrival.is_none() && samples[place].arrival.replace(arrival).is_none()
    })
}

impl Figures {
    /// Those of probes that have had their time, given how far the last PoP's clock is ahead.
    pub(super) fn of(samples: impl Iterator<Item = Sample>, offset_us: Option<f64>) -> Figures {
        let transits: Vec<_> =
            samples.map(|it| Some(it.arrival?.0 as f64 - it.sent_us as f64)).collect();
        let mut came: Vec<_> = transits.iter().copied().flatten().collect();
        let steps = came.windows(2).map(|pair| (pair[1] - pair[0]).abs());
        let jitter_ms =
            (came.len() > 1).then(|| steps.sum::<f64>() / (came.len() - 1) as f64 / 1e3);
        came.sort_by(f64::total_cmp);
        let delay_ms = came
            .get(came.len() / 2)
            .zip(offset_us)
            .map(|(us, offset)| (us - offset).max(0.0) / 1e3);
        let loss = (transits.len() - came.len()) as f64 / transits.len().max(1) as f64;
        Figures { delay_ms, jitter_ms, loss, throughput: None }
    }
}

/// Another PoP's clock, read as NTP does. That takes the link between the two to be as quick each way,
/// and any error is the same for all paths to that PoP.
#[derive(Default)]
pub struct Clock {
    run: u64,
    /// Each with its round trip.
    offsets: VecDeque<(u64, f64)>,
}

impl Clock {
    pub fn note(&mut self, run: u64, (sent_us, at_us): (u64, u64), now_us: u64) {
        if std::mem::replace(&mut self.run, run) != run {
            self.offsets.clear();
        }
        let round_trip = now_us.saturating_sub(sent_us);
        self.offsets
            .push_front((round_trip, at_us as f64 - sent_us as f64 - round_trip as f64 / 2.0));
        self.offsets.truncate(READINGS);
    }

    pub fn offset_us(&self) -> Option<f64> {
        self.offsets.iter().min_by_key(|reading| reading.0).map(|reading| reading.1)
    }
}
