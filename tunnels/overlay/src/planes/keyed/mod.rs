//! Services on Chord's keys: messages for programs, and the leasing of addresses.
//!
//! Each is a question that is posted to a key, and that the key's owner answers.

mod blocks;
mod holder;
mod keeper;
mod letter;
mod post;
mod tenure;

use std::net::IpAddr;

use vswitch_link::NodeId;
use vswitch_link::identity::sha256;
use vswitch_relay::Mail;

pub use self::holder::{Holder, Lease, LeaseError, MAX_LEASES};
use self::keeper::Keeper;
pub use self::letter::is_letter;
use self::letter::{Answer, Letter, Question};
use self::post::Post;
use super::{Context, Note};

/// The most bytes in a program's message, and in the name of a key.
pub const MAX_TEXT: usize = 8192;
/// See [`MAX_TEXT`].
pub const MAX_KEY_NAME: usize = 255;

/// The key that a name stands for: the first eight bytes of its SHA-256.
pub fn key_of(name: &[u8]) -> NodeId {
    NodeId(u64::from_be_bytes(sha256(name).as_chunks().0[0]))
}

/// A program's message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Text {
    /// The name of its key, if that has one.
    pub name: Option<String>,
    /// What it says.
    pub body: String,
}

/// An owner's word that a question reached it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// The owner.
    pub owner: NodeId,
    /// The links that the question crossed.
    pub hops: u8,
    /// Whether a program there was listening.
    pub heard: bool,
}

/// What has come of messages and leases.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum KeyNews {
    /// A message has come for a key that this node owns.
    Message { key: NodeId, from: NodeId, text: Text },
    /// What was sent with this number has been answered, or given up.
    Receipt { number: u64, receipt: Option<Receipt> },
    /// A client has been given an address. Store that before it is told.
    Granted { client: String, address: IpAddr },
    /// Another holds a client's address, or the pool has moved. A new one is being sought.
    Lost { client: String, address: IpAddr },
    /// A client that had no lease gets none.
    Denied { client: String, error: LeaseError },
}

pub struct Keyed {
    post: Post,
    keeper: Keeper,
    pub holder: Holder,
    pub is_listening: bool,
}

impl Keyed {
    pub fn new(started_ms: u64) -> Keyed {
        let (keeper, holder) = Default::default();
        Keyed { post: Post::new(started_ms), keeper, holder, is_listening: false }
    }

    /// Sends a message, or only asks who owns the key. Returns the number of its receipt.
    pub fn send(&mut self, key: NodeId, text: Option<Text>, now_ms: u64) -> u64 {
        match text {
            Some(Text { name, body }) => self.post.ask(key, Question::Text { name }, body, now_ms),
            None => self.post.ask(key, Question::Owner {}, String::new(), now_ms),
        }
    }

    pub fn hear(&mut self, from: NodeId, note: &Note, cx: &mut Context<'_>) {
        if let Note::Next {} = note {
            self.keeper.tenure.confirm(from, cx.alarm.now);
        }
    }

    pub fn read(&mut self, mail: &Mail, cx: &mut Context<'_>) {
        match Letter::parse(&mail.bytes) {
            Some((Letter::Ask { number, question }, body)) => {
                let answer = self.post.answered(mail.from, number);
                let answer =
                    answer.unwrap_or_else(|| self.answer(mail, (number, question), body, cx));
                self.post.reply(mail.from, number, answer, cx);
            }
            // The asker may have gone, and left this node its ID as a key.
            Some((Letter::Reply { number, answer }, _)) if mail.to == cx.id => {
                if let Some(question) = self.post.close(number) {
                    self.conclude((number, question), Some((mail.from, answer)), cx);
                }
            }
            Some(_) => {}
            None => cx.orders.malformed += 1,
        }
    }

    fn answer(
        &mut self,
        &Mail { from, to: key, hops, .. }: &Mail,
        (number, question): (u64, Question),
        body: &str,
        cx: &mut Context<'_>,
    ) -> Answer {
        let receipt = Answer::Receipt { hops, heard: self.is_listening };
        match question {
            Question::Owner {} => receipt,
            Question::Text { name } => {
                let text = Text { name, body: body.to_owned() };
                cx.orders.news.push(KeyNews::Message { key, from, text });
                receipt
            }
            Question::Take { block } => self.keeper.grant(block, (from, number), cx),
            Question::Hold(claim) => self.keeper.renew(claim, (from, number), cx),
        }
    }

    fn conclude(
        &mut self,
        (number, question): (u64, Question),
        reply: Option<(NodeId, Answer)>,
        cx: &mut Context<'_>,
    ) {
        let answer = reply.map(|(_, answer)| answer);
        match question {
            Question::Owner {} | Question::Text { .. } => {
                let receipt = match reply {
                    Some((owner, Answer::Receipt { hops, heard })) => {
                        Some(Receipt { owner, hops, heard })
                    }
                    _ => None,
                };
                cx.orders.news.push(KeyNews::Receipt { number, receipt });
            }
            Question::Take { block } => self.holder.hear_grant(number, block, answer, cx),
            Question::Hold(claim) => self.holder.hear_renewal((number, claim), answer, cx),
        }
    }

    /// Nothing is posted unless Chord `runs`.
    pub fn review(&mut self, runs: bool, cx: &mut Context<'_>) {
        for asked in self.post.give_up(cx.alarm.now) {
            self.conclude(asked, None, cx);
        }
        let pool = cx.charter.pool.filter(|_| runs);
        self.keeper.review(pool, cx);
        self.holder.review(pool, &mut self.post, cx);
        self.post.review(runs, cx);
    }
}
