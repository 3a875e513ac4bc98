//! Carries an operator's requests to the PoP that they are for, and the answers back, in pieces
//! that a link can take.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;

/// Text can double in length as JSON, and a link's message has 64 KiB.
const PIECE_LEN: usize = 24 << 10;
/// So many pieces are sent before the receiver must ask for more.
const WINDOW: usize = 32;
/// The most that is held of all texts that are coming in.
const MAX_INCOMING: usize = 64 << 20;
const PATIENCE_MS: u64 = 10_000;

/// Names a request, or the answer to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Call {
    /// The asker's number for it.
    pub number: u64,
    /// Whether this is the answer.
    pub is_answer: bool,
}

/// What couriers say to each other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Part {
    /// Text that starts at `offset`, with so much `left` after it.
    Text { call: Call, offset: usize, left: usize, text: String },
    /// Asks for the next window.
    More { call: Call },
}

struct Progress {
    text: String,
    /// The bytes that have been sent, or the pieces that have come.
    done: usize,
    until: u64,
}

/// One node's texts that are under way.
#[derive(Default)]
pub struct Courier {
    outgoing: BTreeMap<(NodeId, Call), Progress>,
    incoming: BTreeMap<(NodeId, Call), Progress>,
    /// What is to be sent.
    pub outbox: Vec<(NodeId, Part)>,
}

impl Courier {
    /// Starts to send a text, which is JSON.
    pub fn send(&mut self, to: NodeId, call: Call, text: String, now_ms: u64) {
        self.go_on((to, call), Progress { text, done: 0, until: 0 }, now_ms);
    }

    fn go_on(
        &mut self,
        (to, call): (NodeId, Call),
        Progress { text, mut done, .. }: Progress,
        now_ms: u64,
    ) {
        for _ in 0..WINDOW {
            let end = text.floor_char_boundary(done + PIECE_LEN);
            let (left, piece) = (text.len() - end, text[done..end].to_owned());
            self.outbox.push((to, Part::Text { call, offset: done, left, text: piece }));
            if left == 0 {
                return;
            }
            done = end;
        }
        self.outgoing.insert((to, call), Progress { text, done, until: now_ms + PATIENCE_MS });
    }

    /// Takes in a part, and returns a text that is then whole.
    pub fn hear(&mut self, from: NodeId, part: Part, now_ms: u64) -> Option<(Call, String)> {
        for all in [&mut self.outgoing, &mut self.incoming] {
            all.retain(|_, progress| now_ms < progress.until);
        }
        let (call, offset, left, piece) = match part {
            Part::Text { call, offset, left, text } => (call, offset, left, text),
            Part::More { call } => {
                let progress = self.outgoing.remove(&(from, call))?;
                self.go_on((from, call), progress, now_ms);
                return None;
            }
        };
        let (mut text, pieces) = self
            .incoming
            .remove(&(from, call))
            .map_or_else(Default::default, |it| (it.text, it.done));
        let held: usize = self.incoming.values().map(|other| other.text.len().max(PIECE_LEN)).sum();
        // A gap means that a link was lost. The asker's patience runs out.
        if offset != text.len() || left > MAX_INCOMING.saturating_sub(held + offset) {
            return None;
        }
        text += &piece;
        if left == 0 {
            return Some((call, text));
        }
        self.outbox.extend((pieces % WINDOW == WINDOW - 1).then_some((from, Part::More { call })));
        self.incoming
            .insert((from, call), Progress { text, done: pieces + 1, until: now_ms + PATIENCE_MS });
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALL: Call = Call { number: 7, is_answer: false };

    fn carry(text: &str, is_lost: impl Fn(usize) -> bool) -> Option<(Call, String)> {
        let (mut ends, mut arrived, mut count) = (<[Courier; 2]>::default(), None, 0);
        ends[0].send(NodeId(1), CALL, text.to_owned(), 0);
        while let Some(from) = (0..2).find(|&end| !ends[end].outbox.is_empty()) {
            assert!(ends[from].outbox.len() <= WINDOW);
            for (to, part) in std::mem::take(&mut ends[from].outbox) {
                count += 1;
                if !is_lost(count) {
                    arrived = arrived.or(ends[to.0 as usize].hear(NodeId(from as u64), part, 0));
                }
            }
        }
        arrived
    }

    #[test]
    fn a_text_of_any_length_arrives_whole_or_not_at_all() {
        for len in [0, 1, PIECE_LEN / 3, PIECE_LEN * WINDOW / 3, 1_000_000] {
            assert!(carry(&"€".repeat(len), |_| false) == Some((CALL, "€".repeat(len))));
        }
        assert_eq!(carry(&"x".repeat(100_000), |count| count == 2), None);
    }
}
