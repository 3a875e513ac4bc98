//! The rate limit and the added delay that a network can put on every link, as the X-Bone does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use vswitch_link::{LinkId, NodeId, Parcel};
use vswitch_packet::{DropCounts, DropReason, Pool};

/// A frame waits at most this long for the rate, or as long as these bytes take if that is longer.
const QUEUE: (Duration, u64) = (Duration::from_millis(50), 128 << 10);
/// The most buffer memory that one worker holds back for one network.
const MAX_HELD: usize = 256 << 20;

/// What a network asks of its links. Workers share it.
#[derive(Debug, Default)]
pub struct Shaping {
    bytes_per_second: Option<u64>,
    delay: Duration,
    /// For each link, its member, and when the frames for that one so far will have left, in ns.
    queues: HashMap<LinkId, (NodeId, Arc<AtomicU64>)>,
}

impl Shaping {
    /// Shapes these links. Those with one member share a queue, which goes on from `older`.
    pub fn new(
        (bytes_per_second, delay): (Option<u64>, Duration),
        links: impl Iterator<Item = (LinkId, NodeId)>,
        older: Option<&Shaping>,
    ) -> Shaping {
        let older = older.filter(|older| older.bytes_per_second == bytes_per_second);
        let mut by_member: HashMap<_, _> =
            older.into_iter().flat_map(|older| older.queues.values().cloned()).collect();
        let queue = |(link, member)| (link, (member, by_member.entry(member).or_default().clone()));
        Shaping { bytes_per_second, delay, queues: links.map(queue).collect() }
    }

    /// When a frame may leave, unless the queue is full.
    fn departure(&self, link: LinkId, len: usize, now: Duration) -> Option<Duration> {
        let (Some(rate), Some((_, queue))) = (self.bytes_per_second, self.queues.get(&link)) else {
            return Some(now + self.delay);
        };
        let time_for = |bytes: u64| bytes * 1_000_000_000 / rate.max(1);
        let (now, room) = (now.as_nanos() as u64, time_for(QUEUE.1).max(QUEUE.0.as_nanos() as u64));
        let book = |end: u64| (end <= now + room).then(|| end.max(now) + time_for(len as u64));
        let start = queue.fetch_update(Relaxed, Relaxed, book).ok()?.max(now);
        Some(Duration::from_nanos(start) + self.delay)
    }
}

/// The parcels that one worker holds back. Times count from a start that all workers share.
#[derive(Default)]
pub struct Shaper {
    /// By time of departure, then in the order that they came.
    held: BTreeMap<(Duration, u64), (LinkId, Parcel)>,
    count: u64,
    footprint: usize,
}

impl Shaper {
    /// Takes in `parcels`, and puts in their place those that may leave now.
    #[inline]
    pub fn shape(
        &mut self,
        shaping: Option<&Shaping>,
        parcels: &mut Vec<(LinkId, Parcel)>,
        now: Duration,
        (pool, drops): (&mut Pool, &mut DropCounts),
    ) {
        if let Some(shaping) = shaping {
            for (link, parcel) in parcels.drain(..) {
                let departure = match self.footprint {
                    ..MAX_HELD => shaping.departure(link, parcel.frame.len(), now),
                    _ => None,
                };
                self.hold(departure, (link, parcel), pool, drops);
            }
        }
        while let Some(first) = self.held.first_entry().filter(|first| first.key().0 <= now) {
            self.footprint -= first.get().1.frame.footprint();
            parcels.push(first.remove());
        }
    }

    fn hold(
        &mut self,
        departure: Option<Duration>,
        (link, Parcel { label, frame }): (LinkId, Parcel),
        pool: &mut Pool,
        drops: &mut DropCounts,
    ) {
        let Some(departure) = departure else {
            drops.add(DropReason::LinkRateLimit, 1);
            return pool.give(frame);
        };
        let frame = pool.shrink(frame);
        (self.count, self.footprint) = (self.count + 1, self.footprint + frame.footprint());
        self.held.insert((departure, self.count), (link, Parcel { label, frame }));
    }

    /// When the next parcel may leave.
    pub fn deadline(&self) -> Option<Duration> {
        self.held.keys().next().map(|(departure, _)| *departure)
    }
}

#[cfg(test)]
mod tests {
    use vswitch_packet::Frame;

    use super::*;
    use crate::Header;

    const MS: Duration = Duration::from_millis(1);

    /// Offers a kilobyte to each of `links` at time 0. Gives the times that they leave, and the drops.
    fn departures(terms: (Option<u64>, Duration), links: &[u32]) -> (Vec<Duration>, u64) {
        let link = |serial| LinkId { worker: 0, serial };
        let members = [(1, 1), (2, 1), (3, 2)].map(|(serial, id)| (link(serial), NodeId(id)));
        let shaping = Shaping::new(terms, members.into_iter(), None);
        let parcel = || Parcel { label: Header::default().label(), frame: Frame::new(&[0; 1000]) };
        let mut parcels = links.iter().map(|&serial| (link(serial), parcel())).collect();
        let (mut shaper, mut pool, mut drops) = <(Shaper, Pool, DropCounts)>::default();
        let (mut times, mut next) = (Vec::new(), Some(Duration::ZERO));
        while let Some(now) = next {
            shaper.shape(Some(&shaping), &mut parcels, now, (&mut pool, &mut drops));
            times.extend(parcels.drain(..).map(|_| now));
            next = shaper.deadline();
        }
        assert_eq!(shaper.footprint, 0);
        (times, drops.get(DropReason::LinkRateLimit))
    }

    #[test]
    fn the_links_with_one_member_share_its_rate_and_all_are_delayed() {
        let (times, _) = departures((Some(1_000_000), 7 * MS), &[1, 2, 1, 3]);
        assert_eq!(times, [7 * MS, 7 * MS, 8 * MS, 9 * MS]);
        assert_eq!(departures((None, 7 * MS), &[1, 1]).0, [7 * MS; 2]);
    }

    #[test]
    fn what_would_wait_over_fifty_milliseconds_is_dropped() {
        let (times, dropped) = departures((Some(10_000_000), Duration::ZERO), &[1; 600]);
        assert_eq!((times.len(), times[500], dropped), (501, 50 * MS, 99));
    }
}
