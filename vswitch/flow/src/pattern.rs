//! What a rule matches: a roomy form to build and print, and a compact one to keep.

use std::sync::Arc;

use crate::field::Field;
use crate::key::{Key, WORDS};

/// A value and a mask for every field. The value has no bits outside the mask.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Match {
    pub value: Key,
    pub mask: Key,
}

impl Match {
    /// Asks also that the bits of `field` in `mask` equal those of `value`. Returns false, and
    /// changes nothing, if that contradicts what is asked already.
    pub fn require(&mut self, field: Field, value: u128, mask: u128) -> bool {
        let agrees = (self.value.get(field) ^ value) & self.mask.get(field) & mask == 0;
        if agrees {
            self.value.set(field, value, mask);
            self.mask.set(field, mask, mask);
        }
        agrees
    }
}

/// Some bits of one word of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WordMask {
    pub word: usize,
    pub bits: u64,
}

/// The words of a mask that are not zero, in order. Rules of one shape share it.
pub(crate) type Shape = Arc<[WordMask]>;

/// A [`Match`] without its empty words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    pub shape: Shape,
    /// One for each word of the shape.
    pub values: Box<[u64]>,
}

impl Pattern {
    /// Compacts `dense`, sharing the shape `like` if it is the same.
    pub fn new(dense: &Match, like: Option<&Shape>) -> Pattern {
        let words = (0..WORDS)
            .map(|word| WordMask { word, bits: dense.mask[word] })
            .filter(|mask| mask.bits != 0);
        let shape = match like {
            Some(shape) if words.clone().eq(shape.iter().copied()) => shape.clone(),
            _ => words.collect(),
        };
        Pattern { values: shape.iter().map(|mask| dense.value[mask.word]).collect(), shape }
    }

    pub fn expand(&self) -> Match {
        let mut dense = Match::default();
        for (mask, &value) in self.shape.iter().zip(&self.values) {
            (dense.value[mask.word], dense.mask[mask.word]) = (value, mask.bits);
        }
        dense
    }

    /// Whether this asks for all that `wider` asks for, and perhaps more.
    pub fn narrows(&self, wider: &Pattern) -> bool {
        wider.shape.iter().zip(&wider.values).all(|(wide, &wanted)| {
            self.shape.iter().zip(&self.values).any(|(own, &value)| {
                own.word == wide.word && wide.bits & !own.bits == 0 && value & wide.bits == wanted
            })
        })
    }
}
