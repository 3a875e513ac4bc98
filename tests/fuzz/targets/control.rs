//! Control messages to a network's founder. Each line of the input is a letter and its text.
//!
//! | Letter | Event |
//! |---|---|
//! | `a`, `b` | A message on the open link from that member. |
//! | `u`, `c` | A second link from `a` comes up; a message on it. |
//! | `d` | The first link from `a` goes down. |
//! | `g` | A guest's message. |
//! | `F`, `A` | News of a claim that the founder, or `a`, has signed. |
//! | `r` | A race's slip from `a`, by way of `b`, in hexadecimal. |
//! | `k` | A message from `a` to a key that the founder owns. A tab stands for a newline. |
//! | `l` | The founder seeks a lease for this client. |
//! | any other | Time passes: a tenth of a second for each byte. |

#![no_main]

use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use serde_json::{Value, json};
use vswitch_fuzz::network::{NETWORK, founded, invite, sign};
use vswitch_link::identity::Credentials;
use vswitch_link::{Event, LinkId, MAX_MESSAGE, Route};
use vswitch_overlay::membership::{Admin, Routing};
use vswitch_overlay::{Action, Now, Overlay, Start};
use vswitch_relay::Mail;

fuzz_target!(|text: &str| {
    let (mut node, [a, b]) = (Node::new(), &NETWORK.members);
    for (serial, peer) in [(1, a), (2, b)] {
        node.link_up(serial, peer);
        node.hear(serial, peer, r#"{"hello":{"boot":[1,1],"pinned":false,"statements":[]}}"#);
        node.hear(serial, peer, r#"{"welcome":{"role":"successor"}}"#);
    }
    assert_eq!(node.overlay.links().count(), 2);

    let news = |issuer, claim| {
        json!({ "statements": { "statements": [sign(issuer, claim)], "news": true } }).to_string()
    };
    let mut second = 2;
    for line in NETWORK.expand(text).lines() {
        match line.split_at_checked(1).unwrap_or_default() {
            ("a", message) => node.hear(1, a, message),
            ("b", message) => node.hear(2, b, message),
            ("c", message) => node.hear(second, a, message),
            ("u", _) => {
                second += 1;
                node.link_up(second, a);
            }
            ("d", why) => {
                node.handle(Event::Down { link: link(1), peer: a.id(), reason: why.into() })
            }
            ("g", message) => {
                node.handle(Event::Guest { link: link(0), route: route(), bytes: message.into() });
            }
            ("F", claim) => node.hear(2, b, &news(&NETWORK.founder, claim)),
            ("A", claim) => node.hear(2, b, &news(a, claim)),
            ("r", hex) => node.read(Routing::Race, vswitch_fuzz::from_hex(hex)),
            ("k", message) => node.read(Routing::Chord, message.replace('\t', "\n").into()),
            ("l", client) => _ = node.overlay.seek_lease(client),
            _ => {
                node.ms += 100 * line.len() as u64;
                node.settle();
            }
        }
    }
});

fn link(serial: u32) -> LinkId {
    LinkId { worker: 0, serial }
}

fn route() -> Route {
    Route::to(([192, 0, 2, 2], 7447).into())
}

fn at(ms: u64) -> Now {
    Now { ms, wall: founded() + Duration::from_millis(ms) }
}

struct Node {
    overlay: Overlay,
    ms: u64,
}

impl Node {
    fn new() -> Node {
        let (credentials, roster) = (NETWORK.founder.clone(), NETWORK.roster.clone());
        let (hints, settings) = Default::default();
        let start = Start { credentials, roster, hints, settings, seed: 1 };
        Node { overlay: Overlay::new(start, at(0)), ms: 0 }
    }

    fn link_up(&mut self, serial: u32, peer: &Credentials) {
        self.handle(Event::Up { link: link(serial), peer: peer.id(), route: route(), call: None });
    }

    fn hear(&mut self, serial: u32, peer: &Credentials, message: &str) {
        // A link delivers nothing longer.
        if message.len() <= MAX_MESSAGE {
            self.handle(Event::Message {
                link: link(serial),
                peer: peer.id(),
                bytes: message.into(),
            });
        }
    }

    fn read(&mut self, routing: Routing, bytes: Vec<u8>) {
        let ([from, by], to) = (NETWORK.members.each_ref().map(Credentials::id), self.overlay.id());
        let (application, at_ms) = (routing.application(), self.ms);
        let mail = Mail { application, from, to, by: Some(by), hops: 2, at_ms, bytes };
        self.overlay.read(&mail, at(self.ms));
        self.settle();
    }

    fn handle(&mut self, event: Event) {
        self.overlay.handle(event, at(self.ms));
        self.settle();
    }

    /// Does what the daemon would, except that no call is made.
    fn settle(&mut self) {
        let (overlay, now) = (&mut self.overlay, at(self.ms));
        let actions = overlay.poll(now);
        assert!(overlay.deadline().is_none_or(|deadline| deadline > now.ms), "it would spin");
        for (_, peer) in overlay.links() {
            assert!(overlay.roster().active(peer).is_some(), "a former member keeps its link");
        }
        for action in actions {
            match action {
                Action::Send(_, bytes) => {
                    assert!(bytes.len() <= MAX_MESSAGE, "sending this would close the link");
                    assert!(serde_json::from_slice::<Value>(&bytes).unwrap().is_object());
                }
                Action::Judge(ticket, application) => {
                    let admin = Admin::new(overlay.credentials(), overlay.roster(), now.wall);
                    let Ok(admin) = admin else { continue };
                    let verdict = admin.judge(&application, Some(&mut invite()), ticket.via);
                    assert!(verdict.is_err() || application.name == "new", "a proof was forged");
                    overlay.answer(ticket, verdict, now);
                }
                _ => {}
            }
        }
    }
}
