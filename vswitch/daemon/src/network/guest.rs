//! Asking to be admitted: calls a token's ways in as a guest, and waits for an admin's verdict.
//! This blocks, on a thread of its own.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver};
use vswitch_api::{Error, Kind};
use vswitch_link::identity::Secret;
use vswitch_link::{
    Call, Datagram, Endpoint, Event, Intake, LinkId, NodeId, Route, Settings, Tls, Wire,
};
use vswitch_nat::discovery::TurnServer;
use vswitch_overlay::Contact;
use vswitch_overlay::membership::{Application, Grant, Refusal, Token, Verdict};
use vswitch_packet::{DropCounts, Pool};

use super::nat::{TurnClient, TurnState};
use super::socket::{bind_any_port, resolve, route_payload, sendable};

/// A member keeps a guest for ten seconds.
const PATIENCE: Duration = Duration::from_secs(8);
/// The longest wait for a datagram, after which what other threads have brought is looked at.
const GLANCE: Duration = Duration::from_millis(5);
const RELAYED_QUEUE_LEN: usize = 256;

/// A member that has answered.
pub struct WayIn {
    link: LinkId,
    call: Call,
    pub member: NodeId,
    pub contact: Contact,
}

struct Sockets {
    udp: UdpSocket,
    turn: Option<TurnClient>,
    pool: Pool,
}

impl Wire for Sockets {
    fn max_segments(&self) -> usize {
        1
    }

    /// To QUIC, a datagram that cannot be sent is one that was lost.
    fn send(&mut self, Datagram { bytes, route, .. }: Datagram) -> Vec<u8> {
        match (route, &self.turn) {
            (Route::Turn { remote }, Some(turn)) => turn.outlet()(remote, &bytes, usize::MAX),
            _ => drop(self.udp.send_to(&bytes, sendable(&self.udp, route.nominal()))),
        }
        Vec::new()
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

type Lookup = (usize, Result<Vec<SocketAddr>, String>);

struct Guest<'a> {
    token: &'a Token,
    sockets: Sockets,
    endpoint: Endpoint,
    lookups: Receiver<Lookup>,
    relayed: Receiver<(SocketAddr, Vec<u8>)>,
    /// The calls that wait for an allocation. Each tag is an index of the token's ways in, or none.
    held: Vec<Call>,
    /// The look-ups and the calls that have yet to end.
    pending: usize,
    answered: VecDeque<WayIn>,
    failures: Vec<String>,
}

/// Sends `application` by each way in that answers, until there is a verdict. It calls from the
/// address `own`, unless that is unspecified, and also through the first of `turn` that serves.
pub fn apply(
    token: &Token,
    application: &Application,
    own: IpAddr,
    turn: &[TurnServer],
) -> Result<(Verdict, WayIn), Error> {
    let mut guest = Guest::new(token, own, turn)?;
    let message = serde_json::to_vec(application).map_err(|error| Kind::Other.because(error))?;
    let (end, mut asked) = (Instant::now() + PATIENCE, None::<WayIn>);
    while Instant::now() < end {
        if asked.is_none() {
            asked = guest.answered.pop_front();
            match &asked {
                Some(way) => guest.endpoint.send_message(way.link, &message, Instant::now()),
                None if guest.pending == 0 && guest.held.is_empty() => break,
                None => {}
            }
        }
        for (link, reply) in guest.turn() {
            let Some(way) = asked.take_if(|way| way.link == link) else { continue };
            let verdict = reply.and_then(|bytes| {
                serde_json::from_slice::<Result<Grant, _>>(&bytes).map_err(|it| it.to_string())
            });
            match verdict {
                Ok(Err(away @ Refusal::AdminAway)) => guest.fail(way.call, &away.to_string()),
                Ok(verdict) => return Ok((verdict, way)),
                Err(why) => guest.fail(way.call, &why),
            }
        }
    }
    if turn.is_empty() && !token.relayed.is_empty() {
        guest.failures.push(
            "its admin can be called through a TURN server, if --turn names the same one".into(),
        );
    }
    let reasons =
        if guest.failures.is_empty() { "no answer".to_owned() } else { guest.failures.join("; ") };
    Err(Kind::Unreachable.because(format!("cannot reach the network: {reasons}")))
}

impl<'a> Guest<'a> {
    fn new(token: &'a Token, own: IpAddr, turn: &[TurnServer]) -> Result<Guest<'a>, Error> {
        let failed =
            |error: std::io::Error| Kind::Device.because(format!("cannot call out: {error}"));
        let udp = match own == Ipv6Addr::UNSPECIFIED {
            true => bind_any_port(own).or_else(|_| bind_any_port(Ipv4Addr::UNSPECIFIED.into())),
            false => bind_any_port(own),
        };
        let udp =
            udp.and_then(|udp| udp.set_read_timeout(Some(GLANCE)).map(|()| udp)).map_err(failed)?;
        let (sender, lookups) = channel::unbounded();
        for (index, contact) in token.ways_in.iter().cloned().enumerate() {
            let (sender, is_address) = (sender.clone(), contact.address().is_some());
            let look_up = move || drop(sender.send((index, resolve(&contact))));
            if is_address {
                look_up()
            } else {
                drop(std::thread::Builder::new().spawn(look_up).map_err(failed)?)
            }
        }
        let (sender, relayed) = channel::bounded(RELAYED_QUEUE_LEN);
        let deliver = move |from, packet: &[u8]| drop(sender.try_send((from, packet.to_vec())));
        let turn = (!turn.is_empty()).then(|| TurnClient::start(turn.to_vec(), deliver, |_| {}));
        let held =
            token.relayed.iter().map(|&remote| Call::new(None, Route::Turn { remote }, u64::MAX));
        let tls = Tls::guest(token.network).map_err(|fault| Kind::Other.because(fault))?;
        Ok(Guest {
            token,
            sockets: Sockets {
                udp,
                turn: turn.transpose().map_err(failed)?,
                pool: Pool::default(),
            },
            endpoint: Endpoint::new(Settings { tls, secret: Secret::generate(), route_payload }, 0),
            lookups,
            relayed,
            held: held.collect(),
            pending: token.ways_in.len(),
            answered: VecDeque::new(),
            failures: Vec::new(),
        })
    }

    fn contact(&self, call: Call) -> Option<&Contact> {
        self.token.ways_in.get(call.tag as usize)
    }

    fn fail(&mut self, call: Call, why: &str) {
        let name = self.contact(call).filter(|_| call.route.direct_remote().is_some());
        self.failures
            .push(format!("{}: {why}", name.map_or(call.route.to_string(), Contact::to_string)));
    }

    fn make_calls(&mut self) {
        let mut calls = Vec::new();
        for (index, addresses) in self.lookups.try_iter() {
            self.pending -= 1;
            for remote in addresses.map_err(|why| self.failures.push(why)).unwrap_or_default() {
                let call = Call::new(None, Route::to(remote), index as u64);
                calls.push(call);
                self.held.push(Call { route: Route::Turn { remote }, ..call });
            }
        }
        match self.sockets.turn.as_ref().map(TurnClient::state) {
            Some(TurnState::Starting) => {}
            Some(TurnState::Allocated { .. }) => calls.append(&mut self.held),
            Some(TurnState::Failed(why)) => {
                self.failures.push(format!("TURN server {why}"));
                self.sockets.turn = None;
            }
            None => self.held.clear(),
        }
        self.pending += calls.len();
        calls.into_iter().for_each(|call| self.endpoint.dial(call, Instant::now()));
    }

    /// Sends, waits a moment, and returns what members have said, or why their links ended.
    fn turn(&mut self) -> Vec<(LinkId, Result<Vec<u8>, String>)> {
        self.make_calls();
        let (drops, mut buffer) = (&mut DropCounts::default(), [0; 9000]);
        self.endpoint.flush(Instant::now(), &mut self.sockets, drops);
        if let Ok((len, mut from)) = self.sockets.udp.recv_from(&mut buffer) {
            from.set_ip(from.ip().to_canonical());
            self.endpoint.receive(Route::to(from), &buffer[..len], len, Instant::now());
        }
        for (remote, packet) in self.relayed.try_iter() {
            self.endpoint.receive(Route::Turn { remote }, &packet, packet.len(), Instant::now());
        }
        let intake = &mut Intake { parcels: &mut Vec::new(), pool: &mut self.sockets.pool, drops };
        self.endpoint.collect(Instant::now(), intake, |_, intake| intake.parcels.clear());

        let mut replies = Vec::new();
        for event in self.endpoint.events().collect::<Vec<_>>() {
            match event {
                Event::Up { link, peer, call: Some(call), .. } => {
                    self.pending -= 1;
                    let contact =
                        self.contact(call).cloned().unwrap_or(call.route.nominal().into());
                    self.answered.push_back(WayIn { link, call, member: peer, contact });
                }
                Event::DialFailed { call, reason } => {
                    self.pending -= 1;
                    self.fail(call, &reason);
                }
                Event::Message { link, bytes, .. } => replies.push((link, Ok(bytes))),
                Event::Down { link, reason, .. } => {
                    self.answered.retain(|way| way.link != link);
                    replies.push((link, Err(reason)));
                }
                _ => {}
            }
        }
        replies
    }
}

impl Drop for Guest<'_> {
    fn drop(&mut self) {
        self.endpoint.close_all("the guest has finished", Instant::now());
        self.endpoint.flush(Instant::now(), &mut self.sockets, &mut DropCounts::default());
    }
}
