//! What a member can send about paths. Each line of the input is a letter and its bytes.
//!
//! | Letter | Event |
//! |---|---|
//! | `m` | A path message. |
//! | `c` | A parcel, whose label is the first nine bytes. |
//! | `p` | A datagram from a stranger: the start of a real probe, and then these bytes. |
//! | any other | Time passes: a twentieth of a second for each byte. |

#![no_main]

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use libfuzzer_sys::fuzz_target;
use vswitch_link::identity::{Credentials, NodeKey, Secret};
use vswitch_link::*;
use vswitch_nat::{Leeway, Offer, Situation, Traversal, Underlay};
use vswitch_packet::{DropCounts, Frame, Pool};

/// TLS reads the real clock, so the certificate is made now. Both ends use it.
static TLS: LazyLock<Tls> = LazyLock::new(|| {
    Tls::member(&Credentials::found(NodeKey(Secret([1; 32])), SystemTime::now()).unwrap()).unwrap()
});

fuzz_target!(|input: &[u8]| {
    let mut pair = Pair::new();
    let link = pair.link.expect("the two have linked");
    for line in input.split(|&byte| byte == b'\n').take(64) {
        let (pool, drops, now) = (&mut Pool::default(), &mut DropCounts::default(), pair.now);
        match line {
            [b'm', text @ ..] => {
                pair.nodes[0].endpoint.send_message(link, &[&[0], text].concat(), now)
            }
            [b'c', rest @ ..] => {
                let (label, packet) = rest.split_at(rest.len().min(9));
                let parcel =
                    Parcel { label: Label::new(label).unwrap(), frame: Frame::new(packet) };
                pair.nodes[0].send_parcel(link, parcel, pool, drops);
            }
            [b'p', rest @ ..] => {
                let forged = [&pair.last_probe[..14], rest].concat();
                pair.nodes[1].receive(Route::to(address(9)), &forged, forged.len(), now, drops);
            }
            _ => pair.now += Duration::from_millis(50) * line.len().min(20) as u32,
        }
        pair.exchange();
    }
});

fn address(node: u8) -> SocketAddr {
    ([192, 0, 2, node + 1], 7447).into()
}

#[derive(Default)]
struct Outbox(Vec<Datagram>, Pool);

impl Wire for Outbox {
    fn max_segments(&self) -> usize {
        1
    }

    fn send(&mut self, datagram: Datagram) -> Vec<u8> {
        self.0.push(datagram);
        Vec::new()
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.1
    }
}

impl Underlay for Outbox {
    fn open_socket(&mut self, _: SocketNo) {}

    fn close_socket(&mut self, _: SocketNo) {}
}

struct Pair {
    nodes: [Traversal; 2],
    now: Instant,
    link: Option<LinkId>,
    last_probe: Vec<u8>,
}

impl Pair {
    fn new() -> Pair {
        let now = Instant::now();
        let offer = Offer { hidden: true, searches: true, ..Offer::default() };
        let situation = Arc::new(Situation { offer, ..Situation::default() });
        let nodes = [1, 2].map(|_| {
            let settings =
                Settings { tls: TLS.clone(), secret: Secret([1; 32]), route_payload: |_| 1200 };
            let mut node = Traversal::new(Endpoint::new(settings, 0), (0, 1), *b"mark");
            node.situate(&situation, now);
            node
        });
        let mut pair = Pair { nodes, now, link: None, last_probe: vec![0; 14] };
        pair.nodes[0].endpoint.dial(Call::new(None, Route::to(address(1)), 0), now);
        (0..3).for_each(|_| pair.exchange());
        pair
    }

    fn exchange(&mut self) {
        self.now += Duration::from_millis(1);
        for side in [0, 1, 0, 1] {
            let (now, node, far) =
                (self.now, &mut self.nodes[usize::from(side)], address(1 - side));
            let (mut outbox, drops) = (Outbox::default(), &mut DropCounts::default());
            let intake =
                &mut Intake { parcels: &mut Vec::new(), pool: &mut Pool::default(), drops };
            node.collect((now, 0), intake, |_, intake| intake.parcels.clear());
            node.flush(now, &mut outbox, drops);
            // QUIC may ask for another turn at once. A pilot never does.
            let deadline = node.deadline().filter(|&it| Some(it) != node.endpoint.deadline());
            assert!(deadline.is_none_or(|deadline| deadline > now), "it would spin");
            for event in node.events().collect::<Vec<_>>() {
                match event {
                    Event::Up { link, .. } => {
                        node.admit(link, Some(Leeway::Roaming), now);
                        self.link.get_or_insert(link);
                    }
                    Event::Moved { course, .. } => assert_eq!(course.route, Route::to(far)),
                    _ => {}
                }
            }
            for Datagram { bytes, .. } in
                outbox.0.into_iter().filter(|it| it.route == Route::to(far))
            {
                self.nodes[usize::from(1 - side)].receive(
                    Route::to(address(side)),
                    &bytes,
                    bytes.len(),
                    now,
                    drops,
                );
                if bytes[0] == 8 {
                    self.last_probe = bytes;
                }
            }
        }
    }
}
