//! Letters about tunnelless paths. Each goes by a direct link, so no other member can forge or delay it.

use std::collections::{BTreeMap, VecDeque};

use vswitch_link::NodeId;
use vswitch_tunnelless::{Card, Directory, Letter};

use super::{Now, Overlay};
use crate::Role;
use crate::membership::Roster;
use crate::message::Message;

/// How long a link is kept after its last letter. A path's PoPs hear from each other every minute.
const LINGER_MS: u64 = 150_000;
/// How long letters wait for a link, and how many do.
const PATIENCE_MS: u64 = 2000;
const MAX_WAITING: usize = 128;

#[derive(Default)]
pub struct Correspondent {
    until: u64,
    waiting: VecDeque<(u64, Letter)>,
}

impl Overlay {
    /// Sends a letter to another member, once there is a link to it. It hears an [`super::Action::Letter`].
    pub fn write(&mut self, to: NodeId, letter: Letter, now: Now) {
        self.stirred |= !self.correspondents.contains_key(&to);
        let Correspondent { until, waiting } = self.correspondents.entry(to).or_default();
        *until = now.ms + LINGER_MS;
        match self.neighbours.get(&to).filter(|_| waiting.is_empty()) {
            Some(neighbour) => self.send(neighbour.link, &Message::Pop(letter)),
            None => {
                waiting.drain(..waiting.len().saturating_sub(MAX_WAITING - 1));
                waiting.push_back((now.ms + PATIENCE_MS, letter));
            }
        }
    }

    pub(super) fn want_correspondents(&mut self, wanted: &mut BTreeMap<NodeId, Role>) {
        let (roster, own, alarm) = (&self.roster, self.id, &mut self.alarm);
        self.correspondents.retain(|&peer, it| {
            peer != own && roster.active(peer).is_some() && !alarm.reached(it.until)
        });
        for &peer in self.correspondents.keys() {
            let role = wanted.entry(peer).or_insert(Role::Pop);
            // The far end may decline a link of another kind.
            *role = if role.is_essential() { *role } else { Role::Pop };
        }
    }

    pub(super) fn review_letters(&mut self) {
        let (mut ready, now_ms) = (Vec::new(), self.alarm.now);
        for (peer, Correspondent { waiting, .. }) in &mut self.correspondents {
            waiting.retain(|(until, _)| now_ms < *until);
            if let Some(neighbour) = self.neighbours.get(peer) {
                ready.extend(waiting.drain(..).map(|(_, letter)| (neighbour.link, letter)));
            }
        }
        ready.into_iter().for_each(|(link, letter)| self.send(link, &Message::Pop(letter)));
    }
}

impl Directory for Roster {
    fn card(&self, node: NodeId) -> Option<&Card> {
        self.active(node)?.presence.pop.as_ref()
    }

    fn pops(&self) -> Vec<NodeId> {
        self.members()
            .filter(|member| member.presence.pop.is_some())
            .map(|member| member.id)
            .collect()
    }

    fn name(&self, node: NodeId) -> String {
        self.get(node).map_or_else(|| node.to_string(), |member| member.admission.name.clone())
    }
}
