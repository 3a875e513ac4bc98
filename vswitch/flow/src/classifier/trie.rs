//! A persistent trie of the rules that share one mask.
//!
//! A rule's path is its match's words, then its priority inverted, read a nibble at a time from the
//! top. A branch stands only where paths part, and has a child for each nibble that occurs there.
//! Rules that differ only in priority thus hang together, with the highest first.
//!
//! Branches are shared between versions of a table, and copied when one version changes them.

use std::mem;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::Rule;
use crate::key::Key;
use crate::pattern::{Pattern, WordMask};

#[derive(Clone)]
pub(super) enum Node {
    Leaf(Arc<Rule>),
    Branch(Arc<Branch>),
}

#[derive(Clone)]
pub(super) struct Branch {
    fork: Place,
    /// A bit for each nibble that has a child.
    present: u16,
    /// The highest priority below.
    top: u16,
    /// Whether a rule below has a time-out.
    timed: bool,
    /// The words of some path below, up to the fork's. Before the fork, all paths below agree.
    stem: SmallVec<[u64; 4]>,
    /// Two or more, by rising nibble.
    children: Vec<Node>,
}

/// The position of a nibble in a path, counted from the start.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place(u16);

impl Place {
    /// Where two runs of words first differ.
    #[inline]
    fn of_difference(pairs: impl Iterator<Item = (u64, u64)>) -> Option<Place> {
        let (word, bits) = pairs.map(|(a, b)| a ^ b).enumerate().find(|&(_, bits)| bits != 0)?;
        Some(Place(word as u16 * 16 + bits.leading_zeros() as u16 / 4))
    }

    fn word(self) -> usize {
        usize::from(self.0 / 16)
    }

    fn shift(self) -> u16 {
        60 - self.0 % 16 * 4
    }

    /// The bit that stands for the nibble that `word` has here.
    fn bit(self, word: u64) -> u16 {
        1 << (word >> self.shift() & 0xf)
    }
}

/// What identifies a rule within its subtable.
#[derive(Clone, Copy)]
pub(super) struct Path<'a> {
    values: &'a [u64],
    priority: u16,
}

impl<'a> Path<'a> {
    pub fn new(pattern: &'a Pattern, priority: u16) -> Path<'a> {
        Path { values: &pattern.values, priority }
    }

    fn of(rule: &'a Rule) -> Path<'a> {
        Path::new(&rule.pattern, rule.priority())
    }

    fn words(self) -> impl Iterator<Item = u64> {
        (0..=self.values.len()).map(move |word| self.word(word))
    }

    fn word(self, word: usize) -> u64 {
        self.values.get(word).copied().unwrap_or(u64::from(!self.priority))
    }

    fn bit(self, place: Place) -> u16 {
        place.bit(self.word(place.word()))
    }
}

impl Branch {
    /// Where the child for `bit` is, or would go.
    #[inline]
    fn rank(&self, bit: u16) -> usize {
        (self.present & (bit - 1)).count_ones() as usize
    }

    #[inline]
    fn child(&self, bit: u16) -> Option<&Node> {
        (self.present & bit != 0).then(|| &self.children[self.rank(bit)])
    }

    /// Where `words` leave the paths below, if that is before the fork.
    #[inline]
    fn departure(&self, words: impl Iterator<Item = u64>) -> Option<Place> {
        Place::of_difference(self.stem.iter().copied().zip(words)).filter(|&at| at < self.fork)
    }

    fn insert(&mut self, rule: Arc<Rule>) -> Option<Arc<Rule>> {
        self.top = self.top.max(rule.priority());
        self.timed |= !rule.is_permanent();
        let bit = Path::of(&rule).bit(self.fork);
        let rank = self.rank(bit);
        if self.present & bit == 0 {
            self.present |= bit;
            self.children.insert(rank, Node::Leaf(rule));
            return None;
        }
        self.children[rank].insert(rule).inspect(|_| self.summarise())
    }

    /// Works out `top` and `timed` afresh, after a rule has left.
    fn summarise(&mut self) {
        self.timed = self.timed && self.children.iter().any(Node::is_timed);
        if !self.children.iter().any(|child| child.top() == self.top) {
            self.top = self.children.iter().map(Node::top).max().unwrap_or(0);
        }
    }
}

impl Node {
    /// The highest priority here or below.
    pub fn top(&self) -> u16 {
        match self {
            Node::Leaf(rule) => rule.priority(),
            Node::Branch(branch) => branch.top,
        }
    }

    /// Whether a rule here or below has a time-out.
    pub fn is_timed(&self) -> bool {
        match self {
            Node::Leaf(rule) => !rule.is_permanent(),
            Node::Branch(branch) => branch.timed,
        }
    }

    /// The best rule that matches `key`. Adds to `consulted` all of `shape` if there is one, and
    /// else as much as it takes to show that there is none.
    #[inline]
    pub fn search(&self, shape: &[WordMask], key: &Key, consulted: &mut Key) -> Option<&Arc<Rule>> {
        let found = self.descend(shape, key);
        let whole_words = found.map_or_else(Place::word, |_| shape.len());
        shape[..whole_words].iter().for_each(|mask| consulted[mask.word] |= mask.bits);
        if let Err(place) = found {
            let mask = shape[whole_words];
            consulted[mask.word] |= mask.bits & u64::MAX << place.shift();
        }
        found.ok()
    }

    /// Fails with the place where `key` leaves the last path.
    #[inline]
    fn descend(&self, shape: &[WordMask], key: &Key) -> Result<&Arc<Rule>, Place> {
        let words = || shape.iter().map(|mask| key[mask.word] & mask.bits);
        let mut node = self;
        loop {
            let branch = match node {
                Node::Branch(branch) => branch,
                Node::Leaf(rule) => {
                    let pairs = rule.pattern.values.iter().copied().zip(words());
                    return Place::of_difference(pairs).map_or(Ok(rule), Err);
                }
            };
            if let Some(place) = branch.departure(words()) {
                return Err(place);
            }
            node = match shape.get(branch.fork.word()) {
                Some(mask) => {
                    branch.child(branch.fork.bit(key[mask.word] & mask.bits)).ok_or(branch.fork)?
                }
                None => &branch.children[0],
            };
        }
    }

    pub fn get(&self, path: Path) -> Option<&Arc<Rule>> {
        match self {
            Node::Leaf(rule) => Path::of(rule).words().eq(path.words()).then_some(rule),
            Node::Branch(branch) => branch.child(path.bit(branch.fork))?.get(path),
        }
    }

    /// Returns the rule that had the same path.
    pub fn insert(&mut self, rule: Arc<Rule>) -> Option<Arc<Rule>> {
        let words = Path::of(&rule).words();
        let (fork, own_word) = match self {
            Node::Leaf(own) => match Place::of_difference(Path::of(own).words().zip(words)) {
                Some(fork) => (fork, Path::of(own).word(fork.word())),
                None => return Some(mem::replace(own, rule)),
            },
            Node::Branch(branch) => match branch.departure(words) {
                Some(fork) => (fork, branch.stem[fork.word()]),
                None => return Arc::make_mut(branch).insert(rule),
            },
        };
        let mut branch = Branch {
            fork,
            present: fork.bit(own_word),
            top: self.top(),
            timed: self.is_timed(),
            stem: Path::of(&rule).words().take(fork.word() + 1).collect(),
            children: Vec::with_capacity(2),
        };
        branch.children.push(self.clone());
        branch.insert(rule);
        *self = Node::Branch(Arc::new(branch));
        None
    }

    /// Takes out the rule at `path`, which is there. Returns true if that is this very node, which
    /// its owner then has to drop.
    pub fn remove(&mut self, path: Path) -> bool {
        let Node::Branch(branch) = self else { return true };
        let branch = Arc::make_mut(branch);
        let bit = path.bit(branch.fork);
        let rank = branch.rank(bit);
        if branch.children[rank].remove(path) {
            branch.present &= !bit;
            branch.children.remove(rank);
        }
        match branch.children.as_slice() {
            [only] => *self = only.clone(),
            _ => branch.summarise(),
        }
        false
    }

    /// The same for two nodes exactly if they are one.
    pub fn address(&self) -> *const () {
        match self {
            Node::Leaf(rule) => Arc::as_ptr(rule).cast(),
            Node::Branch(branch) => Arc::as_ptr(branch).cast(),
        }
    }

    /// What the two hold for each nibble at the earlier of their forks, unless both are leaves.
    pub fn align<'a>(
        &'a self,
        other: &'a Node,
    ) -> Option<impl Iterator<Item = (Option<&'a Node>, Option<&'a Node>)>> {
        let forks = [self, other].into_iter().filter_map(|node| match node {
            Node::Leaf(_) => None,
            Node::Branch(branch) => Some(branch.fork),
        });
        let fork = forks.min()?;
        Some((0..16).map(move |it| (self.part(fork, 1 << it), other.part(fork, 1 << it))))
    }

    /// What it holds of the paths that have `bit` at `place`, which is not past its fork.
    fn part(&self, place: Place, bit: u16) -> Option<&Node> {
        match self {
            Node::Branch(branch) if branch.fork == place => branch.child(bit),
            Node::Branch(branch) => (place.bit(branch.stem[place.word()]) == bit).then_some(self),
            Node::Leaf(rule) => (Path::of(rule).bit(place) == bit).then_some(self),
        }
    }

    /// The rules here and below, leaving out the nodes that are not `wanted`.
    pub fn rules(&self, wanted: fn(&Node) -> bool) -> impl Iterator<Item = &Arc<Rule>> {
        let mut pending = SmallVec::<[&Node; 8]>::from_slice(&[self]);
        std::iter::from_fn(move || {
            loop {
                match pending.pop()? {
                    node if !wanted(node) => {}
                    Node::Leaf(rule) => return Some(rule),
                    Node::Branch(branch) => pending.extend(branch.children.iter().rev()),
                }
            }
        })
    }
}
