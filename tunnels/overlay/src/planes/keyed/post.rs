//! Asks a question until it is answered, and answers each only once however often it comes.

use std::collections::{BTreeMap, VecDeque};

use vswitch_link::NodeId;
use vswitch_relay::Stops;

use super::Context;
use super::letter::{Answer, Letter, Question};
use crate::membership::Routing;

const RETRY_MS: u64 = 400;
const PATIENCE_MS: u64 = 3000;
/// How long an answer is remembered, and how many are.
const MEMORY_MS: u64 = 2 * PATIENCE_MS;
const MAX_REMEMBERED: usize = 1 << 18;

struct Asked {
    key: NodeId,
    question: Question,
    text: String,
    send_at: u64,
    until: u64,
}

pub struct Post {
    next_number: u64,
    asked: BTreeMap<u64, Asked>,
    answers: BTreeMap<(NodeId, u64), Answer>,
    /// Those, with when each is forgotten.
    ages: VecDeque<((NodeId, u64), u64)>,
}

impl Post {
    /// Numbers start from the date, so that those of a new run follow the last run's.
    pub fn new(started_ms: u64) -> Post {
        let (asked, answers, ages) = Default::default();
        Post { next_number: started_ms.wrapping_mul(1000), asked, answers, ages }
    }

    /// Returns the question's number. It is sent at the next review.
    pub fn ask(&mut self, key: NodeId, question: Question, text: String, now_ms: u64) -> u64 {
        let asked = Asked { key, question, text, send_at: now_ms, until: now_ms + PATIENCE_MS };
        self.next_number += 1;
        self.asked.insert(self.next_number, asked);
        self.next_number
    }

    /// No question of this kind that has a lower number is still open.
    pub fn settled(&self, is_of_kind: impl Fn(&Question) -> bool) -> u64 {
        let open = self.asked.iter().find(|(_, asked)| is_of_kind(&asked.question));
        open.map_or(self.next_number + 1, |(&number, _)| number)
    }

    /// The question with this number, unless it was answered before.
    pub fn close(&mut self, number: u64) -> Option<Question> {
        self.asked.remove(&number).map(|asked| asked.question)
    }

    pub fn give_up(&mut self, now_ms: u64) -> Vec<(u64, Question)> {
        let overdue = self.asked.extract_if(.., |_, asked| asked.until <= now_ms);
        overdue.map(|(number, asked)| (number, asked.question)).collect()
    }

    pub fn answered(&self, asker: NodeId, number: u64) -> Option<Answer> {
        self.answers.get(&(asker, number)).copied()
    }

    pub fn reply(&mut self, asker: NodeId, number: u64, answer: Answer, cx: &mut Context<'_>) {
        if self.answers.insert((asker, number), answer).is_none() {
            self.ages.push_back(((asker, number), cx.alarm.now + MEMORY_MS));
        }
        cx.post(Routing::Chord, asker, Stops::NONE, Letter::Reply { number, answer }.bytes(""));
    }

    pub fn review(&mut self, can_send: bool, cx: &mut Context<'_>) {
        while let Some(&(old, until)) = self.ages.front()
            && (until <= cx.alarm.now || self.ages.len() > MAX_REMEMBERED)
        {
            self.answers.remove(&old);
            self.ages.pop_front();
        }
        for (&number, asked) in &mut self.asked {
            cx.alarm.set(asked.until);
            if can_send && cx.alarm.reached(asked.send_at) {
                asked.send_at = cx.alarm.set(cx.alarm.now + RETRY_MS);
                let letter = Letter::Ask { number, question: asked.question.clone() };
                cx.post(Routing::Chord, asked.key, Stops::NONE, letter.bytes(&asked.text));
            }
        }
    }
}
