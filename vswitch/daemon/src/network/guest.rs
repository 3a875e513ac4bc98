//! Asking to be admitted: calls a token's ways in as a guest, and waits for an admin's verdict.
//! This blocks, on a thread of its own.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver};
use vswitch_api::{Error, Kind};
use vswitch_link::identity::Secret;
use vswitch_link::{Call, Datagram, Endpoint, Event, Intake, LinkId, NodeId, Settings, Tls, Wire};
use vswitch_overlay::Contact;
use vswitch_overlay::membership::{Application, Grant, Refusal, Token, Verdict};
use vswitch_packet::{DropCounts, Pool};

use super::socket::{resolve, route_payload};

/// A member keeps a guest for ten seconds.
const PATIENCE: Duration = Duration::from_secs(8);
/// The longest wait for a datagram, after which names that have been resolved are called.
const GLANCE: Duration = Duration::from_millis(10);

/// A member that has answered.
pub struct WayIn {
    link: LinkId,
    pub member: NodeId,
    pub contact: Contact,
}

struct Socket {
    socket: UdpSocket,
    is_ipv6: bool,
    pool: Pool,
}

impl Wire for Socket {
    fn max_segments(&self) -> usize {
        1
    }

    fn send(&mut self, Datagram { bytes, mut to, .. }: Datagram) -> Vec<u8> {
        if let (IpAddr::V4(ip), true) = (to.ip(), self.is_ipv6) {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        // To QUIC, a datagram that cannot be sent is one that was lost.
        let _ = self.socket.send_to(&bytes, to);
        Vec::new()
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

type Lookup = (usize, Result<Vec<SocketAddr>, String>);

struct Guest<'a> {
    token: &'a Token,
    socket: Socket,
    endpoint: Endpoint,
    lookups: Receiver<Lookup>,
    /// The look-ups and the calls that have yet to end.
    pending: usize,
    answered: VecDeque<WayIn>,
    failures: Vec<String>,
}

/// Sends `application` by each way in that answers, until there is a verdict. It calls from the
/// address `own`, unless that is unspecified.
pub fn apply(
    token: &Token,
    application: &Application,
    own: IpAddr,
) -> Result<(Verdict, WayIn), Error> {
    let mut guest = Guest::new(token, own)?;
    let message = serde_json::to_vec(application).map_err(|error| Kind::Other.because(error))?;
    let (end, mut asked) = (Instant::now() + PATIENCE, None::<WayIn>);
    while Instant::now() < end {
        if asked.is_none() {
            asked = guest.answered.pop_front();
            match &asked {
                Some(way) => guest.endpoint.send_message(way.link, &message, Instant::now()),
                None if guest.pending == 0 => break,
                None => {}
            }
        }
        for (link, reply) in guest.turn() {
            let Some(way) = asked.take_if(|way| way.link == link) else { continue };
            let verdict = reply.and_then(|bytes| {
                serde_json::from_slice::<Result<Grant, _>>(&bytes).map_err(|it| it.to_string())
            });
            match verdict {
                Ok(Err(away @ Refusal::AdminAway)) => guest.fail(&way.contact, &away.to_string()),
                Ok(verdict) => return Ok((verdict, way)),
                Err(why) => guest.fail(&way.contact, &why),
            }
        }
    }
    let reasons =
        if guest.failures.is_empty() { "no answer".to_owned() } else { guest.failures.join("; ") };
    Err(Kind::Unreachable.because(format!("cannot reach the network: {reasons}")))
}

impl<'a> Guest<'a> {
    fn new(token: &'a Token, own: IpAddr) -> Result<Guest<'a>, Error> {
        let bind = |ip: IpAddr| {
            let socket = socket2::Socket::new(
                socket2::Domain::for_address((ip, 0).into()),
                socket2::Type::DGRAM,
                None,
            )?;
            if ip.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.bind(&SocketAddr::new(ip, 0).into())?;
            socket.set_read_timeout(Some(GLANCE))?;
            Ok(Socket { socket: socket.into(), is_ipv6: ip.is_ipv6(), pool: Pool::default() })
        };
        let socket = match own == Ipv6Addr::UNSPECIFIED {
            true => bind(own).or_else(|_| bind(Ipv4Addr::UNSPECIFIED.into())),
            false => bind(own),
        };
        let failed =
            |error: std::io::Error| Kind::Device.because(format!("cannot call out: {error}"));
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
        let tls = Tls::guest(token.network).map_err(|fault| Kind::Other.because(fault))?;
        Ok(Guest {
            token,
            socket: socket.map_err(failed)?,
            endpoint: Endpoint::new(Settings { tls, secret: Secret::generate(), route_payload }, 0),
            lookups,
            pending: token.ways_in.len(),
            answered: VecDeque::new(),
            failures: Vec::new(),
        })
    }

    fn fail(&mut self, contact: &Contact, why: &str) {
        self.failures.push(format!("{contact}: {why}"));
    }

    /// Sends, waits a moment, and returns what members have said, or why their links ended.
    fn turn(&mut self) -> Vec<(LinkId, Result<Vec<u8>, String>)> {
        for (index, addresses) in self.lookups.try_iter() {
            self.pending -= 1;
            for remote in addresses.map_err(|why| self.failures.push(why)).unwrap_or_default() {
                self.pending += 1;
                self.endpoint.dial(
                    Call { peer: None, remote, local: None, tag: index as u64 },
                    Instant::now(),
                );
            }
        }
        let (drops, mut buffer) = (&mut DropCounts::default(), [0; 9000]);
        self.endpoint.flush(Instant::now(), &mut self.socket, drops);
        if let Ok((len, mut from)) = self.socket.socket.recv_from(&mut buffer) {
            from.set_ip(from.ip().to_canonical());
            self.endpoint.receive((from, None), &buffer[..len], len, Instant::now());
        }
        let intake = &mut Intake { parcels: &mut Vec::new(), pool: &mut self.socket.pool, drops };
        self.endpoint.collect(Instant::now(), intake, |_, intake| intake.parcels.clear());

        let (ways_in, mut replies) = (&self.token.ways_in, Vec::new());
        for event in self.endpoint.events().collect::<Vec<_>>() {
            match event {
                Event::Up { link, peer, call: Some(call), .. } => {
                    self.pending -= 1;
                    let contact = ways_in[call.tag as usize].clone();
                    self.answered.push_back(WayIn { link, member: peer, contact });
                }
                Event::DialFailed { call, reason } => {
                    self.pending -= 1;
                    self.fail(&ways_in[call.tag as usize], &reason);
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
        self.endpoint.flush(Instant::now(), &mut self.socket, &mut DropCounts::default());
    }
}
