//! From a finished handshake to a link that carries frames.
//!
//! Each end says hello, checks the other against its roster, and welcomes it. When a node that
//! already has a link calls again, the old link is asked whether it is alive. If not, the node has
//! restarted, and the new link takes over. If so, the new one is a duplicate, which the lower ID
//! closes, or comes from a copy of the node's state, and the copy that started later stands down.

use vswitch_link::{Call, Course, LinkId, NodeId, Route};
use vswitch_nat::Leeway;

use super::dialer::RING_TAG;
use super::{Action, Overlay, Standing};
use crate::Role;
use crate::membership::{Fact, Statement};
use crate::message::{Boot, Message};

const GREETING_MS: u64 = 5000;
const CHALLENGE_MS: u64 = 1000;
/// Closing discards what is unsent, so last words get this long to arrive.
const FAREWELL_MS: u64 = 1000;
const STAND_DOWN_MS: u64 = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Greeting,
    /// Waits to hear whether the node's older link is alive.
    Contending {
        until: u64,
    },
    Welcomed,
    Dismissed {
        until: u64,
        reason: &'static str,
    },
}

pub struct Session {
    pub peer: NodeId,
    pub course: Course,
    call: Option<Call>,
    pub since: u64,
    stage: Stage,
    boot: Boot,
    pub pinned: bool,
    /// Its number, if it is a lane.
    pub lane: Option<u8>,
    /// The role that came with the peer's welcome, once that has come.
    welcome: Option<Option<Role>>,
    /// The role that this end's welcome named.
    offered: Option<Role>,
}

impl Session {
    /// Whether both ends have welcomed each other.
    pub fn is_open(&self) -> bool {
        self.stage == Stage::Welcomed && self.welcome.is_some()
    }
}

impl Overlay {
    pub(super) fn greet(&mut self, link: LinkId, peer: NodeId, route: Route, call: Option<Call>) {
        // A node whose admission fell with its admin listens, since a hello may bring a new one.
        let listens = self.standing() == Standing::Member || self.roster.get(self.id).is_none();
        if !listens || peer == self.id {
            return self.actions.push(Action::Close(link, "this node is not taking part"));
        }
        let pinned = call.is_some_and(|call| call.tag != RING_TAG);
        let lane = call.and_then(|call| call.lane);
        let (since, stage, boot) = (self.alarm.now, Stage::Greeting, Boot::default());
        let session = Session {
            peer,
            course: route.into(),
            call,
            since,
            stage,
            boot,
            pinned,
            lane,
            welcome: None,
            offered: None,
        };
        self.sessions.insert(link, session);
        let statements = self.introduction(peer);
        self.send(link, &Message::Hello { boot: self.boot, pinned, lane, statements });
    }

    /// What shows `peer` that this node is a member. An admin's revocation in that may undo the
    /// peer's own admission, so the one that replaces it goes along.
    fn introduction(&self, peer: NodeId) -> Vec<Statement> {
        let mut statements = self.roster.lineage(self.id);
        let is_revocation = |held: &Statement| matches!(held.fact(), Fact::Revocation(_));
        if statements.iter().any(is_revocation) {
            let mut theirs = self.roster.lineage(peer);
            theirs.retain(|statement| !statements.contains(statement));
            statements.extend(theirs);
        }
        statements
    }

    pub(super) fn receive(&mut self, link: LinkId, message: Message) {
        let Some(session) = self.sessions.get_mut(&link) else { return };
        let (peer, open) = (session.peer, session.is_open());
        match (session.stage, message) {
            (Stage::Greeting, Message::Hello { boot, pinned, lane, statements }) => {
                session.lane = session.lane.or(lane.filter(|_| pinned));
                (session.boot, session.pinned) = (boot, session.pinned || pinned);
                self.hear_hello(link, peer, statements);
            }
            // The link was dismissed before the peer's hello came.
            (Stage::Dismissed { .. }, Message::Hello { statements, .. }) => {
                self.hear(statements, Some(peer), true)
            }
            (Stage::Greeting, _) | (_, Message::Hello { .. }) => self.malformed += 1,
            // A node that each end believes revoked may still be shown that it is.
            (_, Message::Statements { statements, news }) => {
                self.hear(statements, Some(peer), news)
            }
            (Stage::Dismissed { .. }, _) => {}
            (_, Message::Welcome { role }) if session.welcome.is_none() => {
                session.welcome = Some(role);
                self.open(link);
            }
            (_, Message::Ping {}) => self.send(link, &Message::Pong {}),
            (_, Message::Pong {}) => self.settle_contest(link),
            (_, Message::Clash { stand_down }) => {
                self.clashed_at = Some(self.alarm.now);
                if stand_down {
                    self.stood_down_until = self.alarm.now + STAND_DOWN_MS;
                }
            }
            (_, Message::Want { role }) if !open => {
                session.welcome = session.welcome.and(Some(role))
            }
            // The peer has opened a link that is still contending here. Rosters are compared later.
            (_, _) if !open => {}
            (_, Message::Want { role }) => self.hear_want(link, peer, role),
            (_, Message::Lanes(wish)) => {
                let neighbour = self.neighbours.get_mut(&peer).filter(|it| it.link == link);
                neighbour.into_iter().for_each(|neighbour| neighbour.lanes.theirs = wish);
            }
            (_, Message::Decline {}) => self.hear_decline(peer),
            (_, Message::Digest { digest }) => self.hear_digest(link, digest),
            (_, Message::Buckets { digests }) => self.hear_buckets(link, &digests),
            (_, Message::Leaves { vni, hosts }) => self.hear_leaves(peer, vni, hosts),
            (_, Message::Note(note)) => {
                self.planes.hear((peer, link), &note, &self.roster, self.alarm.now)
            }
            (_, Message::Pop(letter)) => self.actions.push(Action::Letter { from: peer, letter }),
            (_, Message::Routed { to, from, ttl, signal }) => {
                self.route_signal(to, from, ttl, signal)
            }
            (_, Message::Welcome { .. }) => self.malformed += 1,
        }
    }

    fn hear_hello(&mut self, link: LinkId, peer: NodeId, statements: Vec<Statement>) {
        self.hear(statements, Some(peer), true);
        if self.roster.active(peer).is_some() {
            return self.consider(link);
        }
        let reason = self.turn_away(link, peer);
        if let Some(session) = self.sessions.get(&link) {
            self.actions
                .push(Action::Refused { route: session.course.route, reason: reason.to_owned() });
        }
    }

    /// Shows a node that is not a member why, and dismisses it.
    fn turn_away(&mut self, link: LinkId, peer: NodeId) -> &'static str {
        let reason = match self.roster.get(peer) {
            Some(member) if member.presence.left => "the node has left the network",
            Some(_) => "the node has been revoked",
            None => "no admin of the network vouches for the node",
        };
        self.send(link, &Message::Statements { statements: self.roster.lineage(peer), news: true });
        self.dismiss(link, reason);
        reason
    }

    /// The link of the ring that this end has welcomed from `peer`.
    fn incumbent(&self, peer: NodeId) -> Option<(LinkId, Boot)> {
        let welcomed = |session: &Session| {
            session.peer == peer && !session.pinned && session.stage == Stage::Welcomed
        };
        self.sessions
            .iter()
            .find(|(_, session)| welcomed(session))
            .map(|(&link, session)| (link, session.boot))
    }

    fn consider(&mut self, link: LinkId) {
        let Some(&Session { peer, boot, pinned, .. }) = self.sessions.get(&link) else { return };
        let rival =
            self.incumbent(peer).filter(|&(_, other)| !pinned && (other != boot || self.id < peer));
        match rival {
            Some((older, _)) => {
                self.send(older, &Message::Ping {});
                self.set_stage(link, Stage::Contending { until: self.alarm.now + CHALLENGE_MS });
            }
            None => {
                let role = self.wanted.get(&peer).copied().filter(|_| !pinned);
                self.sessions.entry(link).and_modify(|session| session.offered = role);
                self.set_stage(link, Stage::Welcomed);
                self.actions.push(Action::Admit(
                    link,
                    if pinned { Leeway::Pinned } else { Leeway::Roaming },
                ));
                self.send(link, &Message::Welcome { role });
                self.open(link);
            }
        }
    }

    fn set_stage(&mut self, link: LinkId, stage: Stage) {
        self.sessions.entry(link).and_modify(|session| session.stage = stage);
    }

    fn contenders(&self, peer: NodeId) -> Vec<(LinkId, Boot)> {
        let contends = |session: &Session| {
            session.peer == peer && matches!(session.stage, Stage::Contending { .. })
        };
        let sessions = self.sessions.iter().filter(|(_, session)| contends(session));
        sessions.map(|(&link, session)| (link, session.boot)).collect()
    }

    /// The link `alive` has answered its challenge.
    fn settle_contest(&mut self, alive: LinkId) {
        const CLONE: &str = "another machine is running as the same node";
        let Some(&Session { peer, boot, .. }) = self.sessions.get(&alive) else { return };
        for (contender, other) in self.contenders(peer) {
            if other == boot {
                self.close(contender, "the two nodes already have a link");
                continue;
            }
            let (winner, loser) =
                if boot < other { (alive, contender) } else { (contender, alive) };
            self.send(winner, &Message::Clash { stand_down: false });
            self.send(loser, &Message::Clash { stand_down: true });
            self.dismiss(loser, CLONE);
            if loser == alive {
                return;
            }
        }
    }

    /// Puts a link to use, if both ends have welcomed it.
    fn open(&mut self, link: LinkId) {
        let Some(session) = self.sessions.get(&link).filter(|session| session.is_open()) else {
            return;
        };
        let &Session { peer, course, call, offered, welcome, .. } = session;
        if !session.pinned {
            self.dialer.restart(peer);
            self.adopt(link, peer, offered, welcome.flatten());
            self.note_course(link, course);
            self.send(link, &Message::Digest { digest: self.roster.digest() });
        } else if call.is_some_and(|it| it.lane.is_none() && !self.paths.adopt(it.tag, link, peer))
        {
            self.close(link, "the locator needs no further link");
        }
    }

    pub(super) fn note_course(&mut self, link: LinkId, course: Course) {
        let Some(session) = self.sessions.get_mut(&link) else { return };
        let (peer, old) = (session.peer, std::mem::replace(&mut session.course, course));
        if self.neighbours.get(&peer).is_none_or(|neighbour| neighbour.link != link) {
            return;
        }
        if let Some(remote) = course.route.direct_remote().filter(|_| !course.is_relayed) {
            self.dialer.note_address(peer, remote);
        }
        if old.is_relayed != course.is_relayed {
            self.actions.push(Action::Rerouted { peer, course });
        }
    }

    fn dismiss(&mut self, link: LinkId, reason: &'static str) {
        self.set_stage(link, Stage::Dismissed { until: self.alarm.now + FAREWELL_MS, reason });
        self.actions.push(Action::Bar(link));
        if let Some(peer) = self.sessions.get(&link).map(|session| session.peer) {
            self.release(link, peer, reason.to_owned());
        }
    }

    pub(super) fn close(&mut self, link: LinkId, reason: &'static str) {
        self.actions.push(Action::Close(link, reason));
        self.forget_link(link, reason.to_owned());
    }

    pub(super) fn forget_link(&mut self, link: LinkId, reason: String) {
        if let Some(session) = self.sessions.remove(&link) {
            self.release(link, session.peer, reason);
        }
    }

    /// Takes a link out of use, and lets any that waited for its place have it.
    fn release(&mut self, link: LinkId, peer: NodeId, reason: String) {
        self.paths.release(link, &reason);
        self.dialer.note_failure(peer, reason.clone());
        self.abandon(link, peer, reason);
        if self.incumbent(peer).is_none() {
            self.contenders(peer).into_iter().for_each(|(contender, _)| self.consider(contender));
        }
    }

    /// Whether a link of the ring with `peer` is on its way to being opened or closed.
    pub(super) fn is_greeting(&self, peer: NodeId) -> bool {
        self.sessions.values().any(|session| session.peer == peer && !session.pinned)
    }

    pub(super) fn review_sessions(&mut self) {
        let standing = self.standing();
        self.alarm.reached(self.stood_down_until);
        for link in self.sessions.keys().copied().collect::<Vec<_>>() {
            let Some(session) = self.sessions.get(&link) else { continue };
            let (peer, greeted) = (session.peer, session.stage != Stage::Greeting);
            match session.stage {
                Stage::Dismissed { .. } => {}
                _ if standing != Standing::Member => {
                    self.dismiss(link, "the node is no longer taking part")
                }
                _ if greeted && self.roster.active(peer).is_none() => {
                    _ = self.turn_away(link, peer)
                }
                Stage::Contending { until } if self.alarm.reached(until) => {
                    match self.incumbent(peer) {
                        Some((older, _)) => self.close(older, "a newer link has replaced it"),
                        None => self.consider(link),
                    }
                }
                _ if !session.is_open() && self.alarm.reached(session.since + GREETING_MS) => {
                    self.close(link, "the greeting took too long");
                }
                _ => {}
            }
            if let Some(Stage::Dismissed { until, reason }) =
                self.sessions.get(&link).map(|session| session.stage)
                && self.alarm.reached(until)
            {
                self.close(link, reason);
            }
        }
    }
}
