//! Why a link is relayed.

use super::{Pilot, birthday};
use crate::Offer;

/// What stands between a link and a direct path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The first tries have not ended.
    Trying,
    /// A direct path takes small packets, and not those that QUIC needs.
    Narrow,
    /// A direct path has lately failed, in one direction or both.
    Failed,
    /// No one has seen a UDP packet from this node.
    BlockedHere,
    /// No one has seen one from the peer.
    BlockedThere,
    /// Both NATs pick ports at random.
    BothRandomize,
    /// One does, and this node has birthday searches off.
    SearchOffHere,
    /// One does, and the peer has them off.
    SearchOffThere,
    /// One does, and a search is under way or due.
    Searching,
    /// One does, and the last search found nothing.
    SearchFailed,
    /// Probes to all its addresses go unanswered.
    NoAnswer,
}

impl Pilot {
    pub fn obstacle(&self, ours: &Offer) -> Option<Obstacle> {
        let theirs = &self.theirs;
        let direct = || self.paths.spares.iter().filter(|path| !path.is_relayed());
        let is_unseen = |offer: &Offer| offer.hidden && offer.public.is_empty();
        let needs_search = birthday::suits(ours, theirs);
        let reasons = [
            (direct().any(|path| path.is_narrow), Obstacle::Narrow),
            (direct().any(|path| path.confirmed_at.is_some()), Obstacle::Failed),
            (is_unseen(ours), Obstacle::BlockedHere),
            (is_unseen(theirs), Obstacle::BlockedThere),
            (ours.randomizes && theirs.randomizes, Obstacle::BothRandomize),
            (needs_search && !ours.searches, Obstacle::SearchOffHere),
            (needs_search && !theirs.searches, Obstacle::SearchOffThere),
            (needs_search && self.search.has_failed(), Obstacle::SearchFailed),
            (needs_search, Obstacle::Searching),
            (self.punch.is_first_try(), Obstacle::Trying),
        ];
        let first = reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason));
        self.paths.current.is_relayed().then_some(first.unwrap_or(Obstacle::NoAnswer))
    }
}
