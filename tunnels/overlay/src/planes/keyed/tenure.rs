//! Which keys this node may act on as their only owner.
//!
//! Links alone can mislead: a node that has lost the link to its predecessor would take that one's
//! keys too. So the node before it must also say that this is its successor. And keys that were
//! another's a moment ago are not acted on until the holders of leases there have all renewed.

use vswitch_link::NodeId;

use super::{Context, Note};

/// How often a node tells its successor that it is that, and how long that is believed.
const TELL_MS: u64 = 2000;
const BELIEVE_MS: u64 = 4500;
/// Several of a holder's renewals.
const GRACE_MS: u64 = 8000;

#[derive(Default)]
pub struct Tenure {
    /// How far anticlockwise its keys go, if it has any.
    reach: Option<u64>,
    /// Each lesser reach that it has lately had, with when that ceases to matter.
    earlier: Vec<(Option<u64>, u64)>,
    is_confirmed: bool,
    /// The last node to call this one its successor, and when.
    follows: Option<(NodeId, u64)>,
    told: Option<(NodeId, u64)>,
}

impl Tenure {
    pub fn confirm(&mut self, predecessor: NodeId, now_ms: u64) {
        self.follows = Some((predecessor, now_ms));
    }

    /// Says whether it has lost keys.
    pub fn review(&mut self, cx: &mut Context<'_>) -> bool {
        let (now, successor) = (cx.alarm.now, cx.clockwise().next());
        if let Some(next) = successor
            && self.told.is_none_or(|(node, then)| node != next || cx.alarm.reached(then + TELL_MS))
        {
            self.told = Some((next, now));
            cx.alarm.set(now + TELL_MS);
            cx.tell(next, Note::Next {});
        }
        let before = cx.clockwise().next_back();
        let by_links = Some(before.map_or(u64::MAX, |node| node.distance_to(cx.id) - 1));
        let vouching = self.follows.filter(|(_, then)| !cx.alarm.reached(then + BELIEVE_MS));
        self.is_confirmed = before.is_none() || vouching.map(|it| it.0) == before;
        let reach = if self.is_confirmed { by_links } else { by_links.min(self.reach) };

        self.earlier.extend((reach > self.reach).then_some((self.reach, now + GRACE_MS)));
        // A network's only member has no one to wait for.
        self.earlier.retain(|(_, until)| now < *until && cx.roster.size() > 1);
        std::mem::replace(&mut self.reach, reach) > reach
    }

    pub fn covers(&self, key: NodeId, own: NodeId) -> bool {
        Some(key.distance_to(own)) <= self.reach
    }

    /// Whether this node is sure to know all that is held under the key.
    pub fn is_sure_of(&self, key: NodeId, cx: &Context<'_>) -> bool {
        let mut recent = self.earlier.iter().filter(|(_, until)| cx.alarm.now < *until);
        self.is_confirmed
            && self.covers(key, cx.id)
            && recent.all(|(reach, _)| Some(key.distance_to(cx.id)) <= *reach)
    }
}
