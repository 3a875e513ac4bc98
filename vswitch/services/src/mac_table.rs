//! Where each station was last heard, shared by all workers.
//!
//! The table is set-associative: a keyed hash picks a set of eight slots, so that work and memory
//! are bounded and a sender cannot aim at another station's set. Sets are allocated a page at a
//! time, when first written.
//!
//! Each slot is a sequence lock. Its stamp holds a generation, which changes whenever the slot
//! changes hands, and a reader believes a key and a value only if the generation is the same before
//! and after. A writer that finds another at work in the set gives up, since the station's next
//! frame will try again. So forwarding never waits, and at worst floods a frame.
//!
//! A station is on probation until its second frame. Those on probation are evicted first, so a
//! flood of made-up sources displaces only itself, and a confirmed station is never evicted while
//! it keeps talking.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};

use foldhash::fast::RandomState;
use vswitch_packet::Mac;

const WAYS: usize = 8;
const SETS_PER_PAGE: usize = 16;

/// A confirmed station may give way to a new one after this many seconds of silence.
const QUIET_SECS: u32 = 30;

/// A bounded map from a segment and an address to a value, whose entries age out.
pub struct MacTable {
    pages: Box<[OnceLock<Box<[Set; SETS_PER_PAGE]>>]>,
    sets: u32,
    ageing_secs: u32,
    hasher: RandomState,
}

/// One station of a [`MacTable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MacEntry {
    /// Its VLAN.
    pub segment: u16,
    /// Its address.
    pub mac: Mac,
    /// Where it is.
    pub value: u64,
    /// The seconds since it was last heard.
    pub age_secs: u32,
}

#[derive(Default)]
struct Set {
    /// Side by side, so that a search reads little memory.
    keys: [AtomicU64; WAYS],
    slots: [Slot; WAYS],
    /// Held by the one thread that may change keys and values.
    claimed: AtomicBool,
}

#[derive(Default)]
struct Slot {
    stamp: AtomicU64,
    value: AtomicU64,
}

/// From the top: a slot's generation, two flags, and the second when its station was last heard.
#[derive(Clone, Copy)]
struct Stamp(u64);

impl Stamp {
    const LIVE: u64 = 1 << 32;
    const CONFIRMED: u64 = 1 << 33;
    const GENERATION_SHIFT: u32 = 34;

    fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    fn generation(self) -> u64 {
        self.0 >> Stamp::GENERATION_SHIFT
    }

    /// Workers read the clock at different moments, so a stamp may be ahead of `now_secs`.
    fn age(self, now_secs: u32) -> u32 {
        now_secs.saturating_sub(self.0 as u32)
    }

    fn heard_again(self, now_secs: u32) -> u64 {
        self.0 >> 32 << 32 | Stamp::CONFIRMED | u64::from(now_secs.max(self.0 as u32))
    }

    fn vacated(self) -> u64 {
        (self.generation() + 1) << Stamp::GENERATION_SHIFT
    }
}

/// A consistent reading of a live slot.
struct Station<'a> {
    slot: &'a Slot,
    key: u64,
    value: u64,
    stamp: Stamp,
}

impl Station<'_> {
    #[inline]
    fn refresh(&self, now_secs: u32) {
        let fresh = self.stamp.heard_again(now_secs);
        if fresh != self.stamp.0 {
            // Failure means that another thread has refreshed the slot or taken it.
            let _ = self.slot.stamp.compare_exchange(self.stamp.0, fresh, Relaxed, Relaxed);
        }
    }
}

impl Set {
    #[inline]
    fn read(&self, way: usize) -> Option<Station<'_>> {
        let slot = &self.slots[way];
        let stamp = Stamp(slot.stamp.load(Acquire));
        let (key, value) = (self.keys[way].load(Relaxed), slot.value.load(Relaxed));
        fence(Acquire);
        let steady = Stamp(slot.stamp.load(Relaxed)).generation() == stamp.generation();
        (steady && stamp.has(Stamp::LIVE)).then_some(Station { slot, key, value, stamp })
    }

    #[inline]
    fn find(&self, key: u64) -> Option<Station<'_>> {
        // All ways are compared at once: the processor cannot guess at which a search would stop.
        let is_at = |way: usize| u8::from(self.keys[way].load(Relaxed) == key);
        let mut ways = (0..WAYS).fold(0, |ways, way| ways | is_at(way) << way);
        while ways != 0 {
            match self.read(ways.trailing_zeros() as usize) {
                Some(station) if station.key == key => return Some(station),
                _ => ways &= ways - 1,
            }
        }
        None
    }

    /// The slot that is least missed: a free one, else the oldest on probation, else the quietest.
    fn victim(&self, now_secs: u32, ageing_secs: u32) -> Option<usize> {
        let rank = |way: usize| {
            let stamp = Stamp(self.slots[way].stamp.load(Relaxed));
            let age = stamp.age(now_secs);
            if !stamp.has(Stamp::LIVE) || age > ageing_secs {
                Some((0, Reverse(0), way))
            } else if !stamp.has(Stamp::CONFIRMED) {
                Some((1, Reverse(age), way))
            } else {
                (age >= QUIET_SECS).then_some((2, Reverse(age), way))
            }
        };
        (0..WAYS).filter_map(rank).min().map(|(_, _, way)| way)
    }

    /// The caller has claimed the set.
    fn occupy(&self, way: usize, key: u64, value: u64, now_secs: u32) {
        let slot = &self.slots[way];
        let vacant = Stamp(slot.stamp.load(Relaxed)).vacated();
        slot.stamp.store(vacant, Relaxed);
        fence(Release);
        self.keys[way].store(key, Relaxed);
        slot.value.store(value, Relaxed);
        slot.stamp.store(vacant | Stamp::LIVE | u64::from(now_secs), Release);
    }
}

impl MacTable {
    /// A table of `capacity` slots, rounded up to a multiple of eight, that forgets a station after
    /// `ageing_secs` of silence.
    pub fn new(capacity: usize, ageing_secs: u32) -> MacTable {
        let sets = capacity.div_ceil(WAYS).clamp(1, u32::MAX as usize);
        let pages = (0..sets.div_ceil(SETS_PER_PAGE)).map(|_| OnceLock::new()).collect();
        MacTable { pages, sets: sets as u32, ageing_secs, hasher: RandomState::default() }
    }

    /// Records that `mac` was heard at `value`. A set full of talking stations learns no more.
    #[inline]
    pub fn learn(&self, segment: u16, mac: Mac, value: u64, now_secs: u32) {
        let key = key_of(segment, mac);
        match self.find(key) {
            Some(station) if station.value == value => station.refresh(now_secs),
            _ => self.add_or_move(key, value, now_secs),
        }
    }

    #[cold]
    fn add_or_move(&self, key: u64, value: u64, now_secs: u32) {
        let (page, index) = self.place(key);
        let set = &self.pages[page].get_or_init(Box::default)[index];
        if set.claimed.swap(true, Acquire) {
            return;
        }
        if let Some(station) = set.find(key) {
            station.slot.value.store(value, Relaxed);
            station.refresh(now_secs);
        } else if let Some(way) = set.victim(now_secs, self.ageing_secs) {
            set.occupy(way, key, value, now_secs);
        }
        set.claimed.store(false, Release);
    }

    /// Where `mac` was last heard, unless that was too long ago.
    #[inline]
    pub fn lookup(&self, segment: u16, mac: Mac, now_secs: u32) -> Option<u64> {
        let station = self.find(key_of(segment, mac))?;
        (station.stamp.age(now_secs) <= self.ageing_secs).then_some(station.value)
    }

    /// Removes the stations whose value `is_gone` accepts.
    pub fn forget(&self, is_gone: impl Fn(u64) -> bool) {
        for station in self.stations().filter(|station| is_gone(station.value)) {
            // If the slot has changed hands since it was read, the station is gone already.
            let _ = station.slot.stamp.fetch_update(Relaxed, Relaxed, |stamp| {
                (Stamp(stamp).generation() == station.stamp.generation())
                    .then_some(stamp & !Stamp::LIVE)
            });
        }
    }

    /// The stations that have not aged out, by segment and then by address.
    pub fn entries(&self, now_secs: u32) -> Vec<MacEntry> {
        let entry = |station: Station| MacEntry {
            segment: (station.key >> 48) as u16,
            mac: Mac::from_bits(station.key),
            value: station.value,
            age_secs: station.stamp.age(now_secs),
        };
        let mut entries: Vec<_> =
            self.stations().map(entry).filter(|entry| entry.age_secs <= self.ageing_secs).collect();
        entries.sort_unstable_by_key(|entry| (entry.segment, entry.mac));
        entries
    }

    fn stations(&self) -> impl Iterator<Item = Station<'_>> {
        let sets = self.pages.iter().filter_map(OnceLock::get).flat_map(|page| page.iter());
        sets.flat_map(|set| (0..WAYS).filter_map(|way| set.read(way)))
    }

    #[inline]
    fn find(&self, key: u64) -> Option<Station<'_>> {
        let (page, index) = self.place(key);
        self.pages[page].get()?[index].find(key)
    }

    /// The page of a key's set, and the set's index within it.
    #[inline]
    fn place(&self, key: u64) -> (usize, usize) {
        let set = (((self.hasher.hash_one(key) >> 32) * u64::from(self.sets)) >> 32) as usize;
        (set / SETS_PER_PAGE, set % SETS_PER_PAGE)
    }
}

#[inline]
fn key_of(segment: u16, mac: Mac) -> u64 {
    u64::from(segment) << 48 | mac.to_bits()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

    #[test]
    fn a_station_is_learned_per_segment_and_moves() {
        let table = MacTable::new(64, 300);
        table.learn(1, MAC, 7, 0);
        table.learn(2, MAC, u64::MAX, 0);
        table.learn(1, MAC, 8, 0);
        let found = [0, 1, 2].map(|segment| table.lookup(segment, MAC, 0));
        assert_eq!(found, [None, Some(8), Some(u64::MAX)]);
        table.forget(|value| value == 8);
        assert_eq!(
            table.entries(5),
            [MacEntry { segment: 2, mac: MAC, value: u64::MAX, age_secs: 5 }]
        );
    }

    #[test]
    fn a_station_ages_from_when_it_was_last_heard() {
        let table = MacTable::new(64, 300);
        for now in [100, 200, 199] {
            table.learn(0, MAC, 7, now);
        }
        assert_eq!([199, 500, 501].map(|now| table.lookup(0, MAC, now)), [Some(7), Some(7), None]);
        assert_eq!(table.entries(501), []);
    }

    #[test]
    fn an_empty_table_holds_no_pages() {
        let table = MacTable::new(1 << 16, 300);
        assert_eq!(table.lookup(0, Mac::default(), 0), None);
        assert!(table.pages.iter().all(|page| page.get().is_none()));
    }

    #[test]
    fn a_flood_of_sources_stays_bounded_and_spares_those_who_talk() {
        let table = MacTable::new(8192, 300);
        let talk = |now| (0..100).for_each(|n| table.learn(0, Mac::from_bits(n), n, now));
        talk(0);
        for second in 0..100 {
            talk(second);
            for n in 0..10_000 {
                table.learn(0, Mac::from_bits(u64::from(second + 1) << 20 | n), 999, second);
            }
            assert!((0..100).all(|n| table.lookup(0, Mac::from_bits(n), second) == Some(n)));
        }
        assert!(table.entries(100).len() <= 8192);
    }

    #[test]
    fn racing_threads_never_see_another_stations_value() {
        let table = MacTable::new(8, 300);
        std::thread::scope(|scope| {
            for thread in 0..3 {
                let table = &table;
                scope.spawn(move || {
                    for turn in 0..100_000 {
                        let n = u64::from((turn + thread) % 23);
                        table.learn(0, Mac::from_bits(n), n, turn * QUIET_SECS);
                        let found = table.lookup(0, Mac::from_bits(n / 2), 0);
                        assert!(found.is_none_or(|value| value == n / 2));
                    }
                });
            }
        });
    }
}
