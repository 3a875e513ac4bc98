//! The entries that share one mask.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use smallvec::SmallVec;
use vswitch_packet::BATCH;
use vswitch_packet::vector::prefetch;

use super::fates::FateId;
use super::index::Index;
use crate::PortNo;
use crate::columns::{Column, Columns, Rows};
use crate::key::{FRAME_WORDS, Key};
use crate::pattern::Match;

/// With more entries than this, a look-up would wait for memory.
const FEW: usize = 1024;
/// In place of an entry's fate, once a change of rules has put that in doubt.
const STRUCK: u64 = u64::MAX;

pub(super) struct Layer {
    terms: Vec<Term>,
    /// End to end, each its fate and then a value for each term.
    entries: Vec<u64>,
    len: usize,
    index: Index,
    /// The ports that it has entries for, modulo 64.
    ports: u64,
    pub hits: u64,
}

/// A word of the mask that is not zero.
#[derive(Clone, Copy)]
struct Term {
    word: usize,
    bits: u64,
    /// Random, so that a sender cannot aim at one place in the index.
    salt: u64,
}

impl Term {
    /// A value's part in a hash: the product of its salted halves, as in UMAC's NH (RFC 4418).
    /// Every kind of vector unit has that multiplication.
    #[inline(always)]
    fn digest(&self, value: u64) -> u64 {
        let salted = (value & self.bits).wrapping_add(self.salt);
        (salted >> 32) * (salted & 0xffff_ffff)
    }
}

/// Spreads a sum of digests over all bits.
#[inline(always)]
fn spread(sum: u64) -> u64 {
    let product = u128::from(sum ^ sum >> 32) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

#[inline(always)]
fn hash(terms: &[Term], values: impl Iterator<Item = u64>) -> u64 {
    spread(terms.iter().zip(values).fold(0, |sum, (term, it)| sum.wrapping_add(term.digest(it))))
}

/// The sums of digests of at least the first `len` rows.
#[inline(always)]
fn digest_rows(terms: &[Term], columns: &Columns, len: usize, sums: &mut Column) {
    const LANES: usize = 8;
    for (group, sums) in sums.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        if group * LANES >= len {
            break;
        }
        *sums = [0; LANES];
        for term in terms {
            let values = &columns.column(term.word).as_chunks::<LANES>().0[group];
            for lane in 0..LANES {
                sums[lane] = sums[lane].wrapping_add(term.digest(values[lane]));
            }
        }
    }
}

/// One of the `rows`, if the mask cannot tell them apart. Frames tend to come in trains.
#[inline(always)]
fn stand_in(terms: &[Term], columns: &Columns, rows: Rows) -> Option<usize> {
    let (first, end) = ({ rows }.next()?, rows.end());
    let agrees = |term: &Term| {
        let values = &columns.column(term.word)[first..end];
        let differing = |all, value: &u64| all | (value ^ values[0]) & term.bits;
        // The last row alone tells most mixed batches.
        differing(0, &values[values.len() - 1]) == 0 && values.iter().fold(0, differing) == 0
    };
    terms.iter().rev().all(agrees).then_some(first)
}

fn port_bit(port: PortNo) -> u64 {
    1 << (port.0 % 64)
}

impl Layer {
    pub fn new(mask: &Key) -> Layer {
        let salts = RandomState::default();
        let terms =
            FRAME_WORDS.map(|word| Term { word, bits: mask[word], salt: salts.hash_one(word) });
        let terms = terms.filter(|term| term.bits != 0).collect();
        Layer { terms, entries: Vec::new(), len: 0, index: Index::default(), ports: 0, hits: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes that its entries take.
    pub fn size(&self) -> usize {
        size_of_val(self.entries.as_slice())
    }

    #[inline(always)]
    pub fn may_serve(&self, in_port: PortNo) -> bool {
        self.ports & port_bit(in_port) != 0
    }

    /// How many bits only `needed` has, and how many only the mask has.
    pub fn distance(&self, needed: &Key) -> (u32, u32) {
        let count = |bits: fn(u64, u64) -> u64| -> u32 {
            self.terms.iter().map(|term| bits(term.bits, needed[term.word]).count_ones()).sum()
        };
        let wanted: u32 = FRAME_WORDS.map(|word| needed[word].count_ones()).sum();
        (wanted - count(|own, needed| own & needed), count(|own, needed| own & !needed))
    }

    /// An empty layer whose mask also has the bits of `needed`.
    pub fn widened(&self, needed: &Key) -> Layer {
        let mut union = needed.clone();
        self.terms.iter().for_each(|term| union[term.word] |= term.bits);
        Layer::new(&union)
    }

    /// Looks up the `wanted` rows, notes the fates of those that it has, and returns the others.
    #[inline(always)]
    pub fn find_rows(&self, columns: &Columns, wanted: Rows, fates: &mut [FateId; BATCH]) -> Rows {
        // Each common length of mask gets code of its own, without loops over the words.
        match self.terms.as_slice() {
            &[a] => self.find_by(&[a], columns, wanted, fates),
            &[a, b] => self.find_by(&[a, b], columns, wanted, fates),
            &[a, b, c] => self.find_by(&[a, b, c], columns, wanted, fates),
            &[a, b, c, d] => self.find_by(&[a, b, c, d], columns, wanted, fates),
            terms => self.find_by(terms, columns, wanted, fates),
        }
    }

    #[inline(always)]
    fn find_by(
        &self,
        terms: &[Term],
        columns: &Columns,
        wanted: Rows,
        fates: &mut [FateId; BATCH],
    ) -> Rows {
        if let Some(row) = stand_in(terms, columns, wanted) {
            let key = |word| columns.column(word)[row];
            let found = self.search(terms, hash(terms, terms.iter().map(|it| key(it.word))), key);
            let Some((_, fate)) = found.filter(|&(_, fate)| fate != STRUCK) else { return wanted };
            wanted.fill(fates, FateId(fate as u32));
            return Rows::default();
        }
        let mut sums = [0; BATCH];
        digest_rows(terms, columns, wanted.end(), &mut sums);
        // From a key to its entry is a chain of loads, each waiting for the one before. Taking one
        // link at a time for the whole batch lets the processor wait for many frames at once.
        if self.len > FEW {
            for row in wanted {
                self.index.prefetch(spread(sums[row]));
            }
            for row in wanted {
                if let Some(number) = self.index.find(spread(sums[row]), Some) {
                    let entry = self.entry(terms, number);
                    prefetch(&entry[0]);
                    prefetch(&entry[terms.len()]);
                }
            }
        }
        let mut left = wanted;
        for row in wanted {
            let found = self.search(terms, spread(sums[row]), |word| columns.column(word)[row]);
            if let Some((_, fate)) = found
                && fate != STRUCK
            {
                fates[row] = FateId(fate as u32);
                left.remove(row);
            }
        }
        left
    }

    #[inline(always)]
    fn entry(&self, terms: &[Term], number: usize) -> &[u64] {
        &self.entries[number * (terms.len() + 1)..][..terms.len() + 1]
    }

    /// The number and the fate of the entry for a key.
    #[inline(always)]
    fn search(
        &self,
        terms: &[Term],
        hash: u64,
        key: impl Fn(usize) -> u64,
    ) -> Option<(usize, u64)> {
        self.index.find(
            hash,
            #[inline(always)]
            |number| {
                let entry = self.entry(terms, number);
                let pairs = terms.iter().zip(&entry[1..]);
                let differing =
                    pairs.fold(0, |all, (term, it)| all | key(term.word) & term.bits ^ it);
                (differing == 0).then_some((number, entry[0]))
            },
        )
    }

    fn search_key(&self, key: &Key) -> Option<(usize, u64)> {
        let hash = hash(&self.terms, self.terms.iter().map(|term| key[term.word]));
        self.search(&self.terms, hash, |word| key[word])
    }

    pub fn find(&self, key: &Key) -> Option<FateId> {
        self.search_key(key).filter(|&(_, fate)| fate != STRUCK).map(|(_, it)| FateId(it as u32))
    }

    pub fn insert(&mut self, key: &Key, fate: FateId) {
        let stride = self.terms.len() + 1;
        if let Some((struck, _)) = self.search_key(key) {
            self.entries[struck * stride] = fate.0.into();
            return;
        }
        let Layer { terms, entries, index, .. } = self;
        entries.push(fate.0.into());
        entries.extend(terms.iter().map(|term| key[term.word] & term.bits));
        index.push(self.len, |number| hash(terms, entries[number * stride + 1..].iter().copied()));
        self.len += 1;
        self.ports |= port_bit(key.in_port());
    }

    /// Strikes out the entries that have a flow within `region`, and a fate that `is_doubtful`.
    pub fn strike(&mut self, region: &Match, is_doubtful: impl Fn(FateId) -> bool) {
        let tests = (1..).zip(&self.terms).map(|(at, term)| {
            let bits = term.bits & region.mask[term.word];
            (at, bits, region.value[term.word] & bits)
        });
        let tests: SmallVec<[(usize, u64, u64); 16]> = tests.collect();
        // The word with the most bits to go by rules out nearly all entries by itself.
        let Some(&sieve) = tests.iter().max_by_key(|(_, bits, _)| bits.count_ones()) else {
            return;
        };
        for entry in self.entries.chunks_exact_mut(tests.len() + 1) {
            let passes = |&(at, bits, value): &(usize, u64, u64)| entry[at] & bits == value;
            if passes(&sieve)
                && tests.iter().all(passes)
                && entry[0] != STRUCK
                && is_doubtful(FateId(entry[0] as u32))
            {
                entry[0] = STRUCK;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use vswitch_packet::build::Packet;
    use vswitch_packet::{DropReason, vector};

    use super::*;

    #[test]
    fn vector_hashes_are_those_of_the_portable_code() {
        let frame = |port: u16| {
            let mut packet = [Packet::tcp6, Packet::udp4][usize::from(port % 2)]();
            packet.source.set_port(port * 1031);
            packet.frame(&[0; 20])
        };
        let (frames, mut columns): (Vec<_>, _) = ((0..61).map(frame).collect(), Columns::default());
        columns.read(PortNo(1), &frames, &mut [Err(DropReason::Rule); BATCH]);
        let mut mask = Key::default();
        FRAME_WORDS.for_each(|word| mask[word] = !(0xf << word));
        let terms = Layer::new(&mask).terms;

        let (mut portable, mut wide) = ([0; BATCH], [0; BATCH]);
        digest_rows(&terms, &columns, frames.len(), &mut portable);
        vector::widest(
            #[inline(always)]
            || digest_rows(&terms, &columns, frames.len(), &mut wide),
        );
        assert_eq!(portable, wide);
        for (row, &sum) in wide[..frames.len()].iter().enumerate() {
            assert_eq!(spread(sum), hash(&terms, terms.iter().map(|it| columns.key(row)[it.word])));
        }
    }
}
