//! From a hash to the number of an item that is kept elsewhere.
//!
//! A slot is four bytes, an item's number below a few bits of its hash, so that the index of a large
//! cache still fits near the processor. Nothing is ever taken out.

use vswitch_packet::vector::prefetch;

const NUMBER_BITS: u32 = 20;
const NUMBER_MASK: u32 = (1 << NUMBER_BITS) - 1;
/// Item numbers are below this.
pub(super) const MAX_ITEMS: usize = 1 << NUMBER_BITS;
/// With this many slots for each item, most searches end at the first.
const SLOTS_PER_ITEM: usize = 4;

pub(super) struct Index {
    /// Its length is a power of two. Zero is a free slot.
    slots: Vec<u32>,
}

impl Default for Index {
    fn default() -> Index {
        Index { slots: vec![0; 64] }
    }
}

/// Never zero.
#[inline(always)]
fn tag(hash: u64) -> u32 {
    (hash >> 32) as u32 & !NUMBER_MASK | 1 << NUMBER_BITS
}

impl Index {
    #[inline(always)]
    fn wrap(&self, place: usize) -> usize {
        place & (self.slots.len() - 1)
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.slots[self.wrap(hash as usize)]);
    }

    /// What `check` makes of the first item with this hash that it accepts.
    #[inline(always)]
    pub fn find<T>(&self, hash: u64, mut check: impl FnMut(usize) -> Option<T>) -> Option<T> {
        let mut place = hash as usize;
        loop {
            let slot = self.slots[self.wrap(place)];
            let number = slot ^ tag(hash);
            if number <= NUMBER_MASK
                && let Some(found) = check(number as usize)
            {
                return Some(found);
            }
            if slot == 0 {
                return None;
            }
            place = place.wrapping_add(1);
        }
    }

    /// Adds an item. Those with lower numbers are all there.
    pub fn push(&mut self, number: usize, hash_of: impl Fn(usize) -> u64) {
        let mut first = number;
        if number * SLOTS_PER_ITEM >= self.slots.len() {
            (self.slots, first) = (vec![0; self.slots.len() * 2], 0);
        }
        for number in first..=number {
            let hash = hash_of(number);
            let mut place = self.wrap(hash as usize);
            while self.slots[place] != 0 {
                place = self.wrap(place + 1);
            }
            self.slots[place] = tag(hash) | number as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_of_one_hash_are_all_found_as_it_grows() {
        let hash_of = |number: usize| (number as u64 / 3).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut index = Index::default();
        (0..1000).for_each(|number| index.push(number, hash_of));
        let find = |wanted| index.find(hash_of(wanted), |it| (it == wanted).then_some(it));
        assert!((0..1000).all(|number| find(number) == Some(number)));
        assert_eq!(find(1000), None);
    }
}
