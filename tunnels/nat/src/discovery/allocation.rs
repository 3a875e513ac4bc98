//! An allocation on a TURN server (RFC 8656), over any transport.
//!
//! Data goes in Send and Data indications. A Refresh serves as the keep-alive, and is also sent as
//! soon as data goes unanswered, so a restarted server or a forgetful NAT is noticed in a second.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use turn_types::attribute::{
    Data, Lifetime, RequestedTransport, XorPeerAddress, XorRelayedAddress,
};
use turn_types::message::{ALLOCATE, CREATE_PERMISSION, DATA, REFRESH, SEND};
use turn_types::stun::attribute::{ErrorCode, Nonce, Realm, Username};
use turn_types::stun::message::{
    IntegrityAlgorithm, IntegrityKey, LongTermKeyCredentials, Message, MessageClass,
};
use turn_types::stun::prelude::{AttributeWrite, MessageWrite, MessageWriteExt};
use vswitch_link::Alarm;
use vswitch_link::identity::Secret;

use super::stun::{Ticket, Tickets, compose};
use super::{Transport, TurnServer};

const RESEND_MS: u64 = 250;
/// How long the server may be silent while a request waits.
const PATIENCE_MS: u64 = 3000;
const KEEP_ALIVE_MS: u64 = 15_000;
/// How long data may go unanswered before the allocation is checked.
const SUSPICION_MS: u64 = 750;
/// A permission lasts five minutes. It is renewed sooner, if it is still in use.
const PERMISSION_MS: u64 = 120_000;
const MAX_PERMISSIONS: usize = 1024;
const LIFETIME_SECONDS: u32 = 600;
/// How often a request is made again with a new nonce.
const MAX_CHALLENGES: u8 = 3;
/// Longer packets are not sent, so that QUIC settles on a size that needs no fragments.
const MAX_DATA: usize = 1400;

const UNAUTHENTICATED: u16 = 401;
const MISMATCH: u16 = 437;
const STALE_NONCE: u16 = 438;
const WRONG_CREDENTIALS: u16 = 441;

/// Why there is no allocation.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says what it is")]
pub enum TurnError {
    #[error("it does not answer")]
    Silent,
    #[error("it refuses the user name or the password, which may be wrong or have expired")]
    Credentials,
    #[error("it has lost this node's allocation")]
    Lost,
    #[error("it refuses an allocation, with error {0}: {1:?}")]
    Refused(u16, String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Allocate,
    Refresh { seconds: u32 },
    Permit(IpAddr),
}

struct Request {
    purpose: Purpose,
    ticket: Ticket,
    bytes: Vec<u8>,
    is_signed: bool,
    challenges: u8,
    sent_at: u64,
    resend_at: u64,
}

struct Session {
    realm: Realm,
    nonce: Nonce,
    key: IntegrityKey,
}

struct Permission {
    renew_at: u64,
    is_used: bool,
}

/// One attempt to hold an allocation. After an error it is of no further use.
pub struct Allocation {
    account: TurnServer,
    transport: Transport,
    tickets: Tickets,
    alarm: Alarm<u64>,
    session: Option<Session>,
    relayed: Option<SocketAddr>,
    requests: Vec<Request>,
    permissions: BTreeMap<IpAddr, Permission>,
    heard_at: u64,
    refresh_at: u64,
    /// When data was first sent since the server was last heard.
    unanswered_since: Option<u64>,
    outbox: Vec<Vec<u8>>,
}

impl Allocation {
    /// Asks for one. Its transaction IDs come from `secret`.
    pub fn new(
        account: TurnServer,
        transport: Transport,
        secret: Secret,
        now_ms: u64,
    ) -> Allocation {
        let mut allocation = Allocation {
            account,
            transport,
            tickets: Tickets(secret),
            alarm: Alarm::new(now_ms),
            session: None,
            relayed: None,
            requests: Vec::new(),
            permissions: BTreeMap::new(),
            heard_at: now_ms,
            refresh_at: now_ms + KEEP_ALIVE_MS,
            unanswered_since: None,
            outbox: Vec::new(),
        };
        allocation.request(Purpose::Allocate, 0, now_ms);
        allocation
    }

    /// The address that the server has given, once it has.
    pub fn relayed(&self) -> Option<SocketAddr> {
        self.relayed
    }

    /// Takes the messages that are to go to the server.
    pub fn outbox(&mut self) -> impl Iterator<Item = Vec<u8>> {
        self.outbox.drain(..)
    }

    /// When [`Allocation::review`] next has something to do.
    pub fn deadline(&self) -> Option<u64> {
        self.alarm.next
    }

    /// Lets packets from an address in, for as long as this is called now and then.
    pub fn permit(&mut self, ip: IpAddr, now_ms: u64) {
        let has_room = self.permissions.len() < MAX_PERMISSIONS;
        if let Some(permission) = self.permissions.get_mut(&ip) {
            permission.is_used = true;
        } else if has_room && self.relayed.is_some_and(|own| own.is_ipv4() == ip.is_ipv4()) {
            self.permissions
                .insert(ip, Permission { renew_at: now_ms + PERMISSION_MS, is_used: true });
            self.request(Purpose::Permit(ip), 0, now_ms);
        }
    }

    /// Sends a packet to `to`, which may then answer. One that cannot go is lost.
    pub fn send(&mut self, to: SocketAddr, packet: &[u8], now_ms: u64) {
        self.permit(to.ip(), now_ms);
        if packet.len() <= MAX_DATA && self.permissions.contains_key(&to.ip()) {
            let ticket = self.tickets.next();
            let attributes: [&dyn AttributeWrite; 2] =
                [&XorPeerAddress::new(to, ticket.id()), &Data::new(packet)];
            self.outbox
                .push(compose((MessageClass::Indication, SEND), ticket, &attributes).finish());
            self.unanswered_since.get_or_insert(now_ms);
        }
    }

    /// Gives the allocation back.
    pub fn release(&mut self, now_ms: u64) {
        if self.relayed.take().is_some() {
            self.request(Purpose::Refresh { seconds: 0 }, 0, now_ms);
        }
    }

    fn request(&mut self, purpose: Purpose, challenges: u8, now_ms: u64) {
        let ticket = self.tickets.next();
        let begin = |method, attribute: &dyn AttributeWrite| {
            compose((MessageClass::Request, method), ticket, &[attribute])
        };
        let mut message = match purpose {
            Purpose::Allocate => begin(ALLOCATE, &RequestedTransport::new(RequestedTransport::UDP)),
            Purpose::Refresh { seconds } => begin(REFRESH, &Lifetime::new(seconds)),
            Purpose::Permit(ip) => {
                begin(CREATE_PERMISSION, &XorPeerAddress::new((ip, 0).into(), ticket.id()))
            }
        };
        let is_signed = self.session.as_ref().is_some_and(|Session { realm, nonce, key }| {
            let signed = Username::new(&self.account.user).and_then(|user| {
                let attributes: [&dyn AttributeWrite; 3] = [&user, realm, nonce];
                attributes.into_iter().try_for_each(|it| message.add_attribute(it))?;
                message.add_message_integrity_with_key(key, IntegrityAlgorithm::Sha1)
            });
            signed.is_ok()
        });
        let (bytes, resend_at) = (message.finish(), now_ms + RESEND_MS);
        self.outbox.push(bytes.clone());
        self.requests.push(Request {
            purpose,
            ticket,
            bytes,
            is_signed,
            challenges,
            sent_at: now_ms,
            resend_at,
        });
    }

    /// Takes in one message from the server, and returns the packet in it with its sender, if any.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        now_ms: u64,
    ) -> Result<Option<(SocketAddr, Vec<u8>)>, TurnError> {
        let Ok(message) = Message::from_bytes(bytes) else { return Ok(None) };
        if message.has_class(MessageClass::Indication) && message.has_method(DATA) {
            let from =
                message.attribute::<XorPeerAddress>().map(|it| it.addr(message.transaction_id()));
            let packet = message.attribute::<Data<'_>>().map(|it| it.data().to_vec());
            (self.heard_at, self.unanswered_since) = (now_ms, None);
            return Ok(from.ok().zip(packet.ok()));
        }
        let is_genuine =
            |request: &Request| match self.session.as_ref().filter(|_| request.is_signed) {
                Some(session) if message.has_class(MessageClass::Success) => {
                    message.validate_integrity_with_key(&session.key).is_ok()
                }
                _ => message.is_response(),
            };
        let ticket = Ticket::of(&message);
        let Some(at) = self.requests.iter().position(|it| it.ticket == ticket && is_genuine(it))
        else {
            return Ok(None);
        };
        let request = self.requests.remove(at);
        (self.heard_at, self.unanswered_since) = (now_ms, None);
        if message.has_class(MessageClass::Error) {
            self.hear_error(&request, &message, now_ms)?;
        } else if request.purpose == Purpose::Allocate {
            let relayed = message.attribute::<XorRelayedAddress>().map(|it| it.addr(ticket.id()));
            let relayed = relayed.ok().filter(crate::situation::is_host);
            self.relayed =
                Some(relayed.ok_or(TurnError::Refused(0, "no address was given".into()))?);
        }
        Ok(None)
    }

    fn hear_error(
        &mut self,
        request: &Request,
        message: &Message<'_>,
        now_ms: u64,
    ) -> Result<(), TurnError> {
        let error = message.attribute::<ErrorCode>().ok();
        let (code, reason) = error.as_ref().map_or((0, ""), |it| (it.code(), it.reason()));
        let is_challenge = code == STALE_NONCE || code == UNAUTHENTICATED && !request.is_signed;
        match (code, message.attribute::<Realm>(), message.attribute::<Nonce>()) {
            (_, Ok(realm), Ok(nonce)) if is_challenge && request.challenges < MAX_CHALLENGES => {
                let TurnServer { user, password, .. } = self.account.clone();
                let credentials =
                    LongTermKeyCredentials::new(user, password, realm.realm().to_owned());
                self.session = Some(Session {
                    key: credentials.make_key(IntegrityAlgorithm::Sha1),
                    realm,
                    nonce,
                });
                self.request(request.purpose, request.challenges + 1, now_ms);
                Ok(())
            }
            (UNAUTHENTICATED | WRONG_CREDENTIALS, ..) => Err(TurnError::Credentials),
            (MISMATCH, ..) => Err(TurnError::Lost),
            // A server may forbid some addresses, and still serve the others.
            _ if matches!(request.purpose, Purpose::Permit(_)) => Ok(()),
            _ => Err(TurnError::Refused(code, reason.chars().take(100).collect())),
        }
    }

    /// Does what is due.
    pub fn review(&mut self, now_ms: u64) -> Result<(), TurnError> {
        self.alarm = Alarm::new(now_ms);
        if self.relayed.is_some() {
            self.renew(now_ms);
        }
        for request in &mut self.requests {
            if self.alarm.reached(request.sent_at.max(self.heard_at) + PATIENCE_MS) {
                return Err(TurnError::Silent);
            }
            if self.transport == Transport::Udp && self.alarm.reached(request.resend_at) {
                request.resend_at =
                    self.alarm.set(now_ms + RESEND_MS.max(now_ms - request.sent_at));
                self.outbox.push(request.bytes.clone());
            }
        }
        Ok(())
    }

    fn renew(&mut self, now_ms: u64) {
        let refresh = Purpose::Refresh { seconds: LIFETIME_SECONDS };
        let suspicion = self.unanswered_since.map_or(u64::MAX, |since| since + SUSPICION_MS);
        if self.requests.iter().all(|it| it.purpose != refresh)
            && self.alarm.reached(self.refresh_at.min(suspicion))
        {
            self.refresh_at = now_ms + KEEP_ALIVE_MS;
            self.request(refresh, 0, now_ms);
        }
        let due: Vec<_> =
            self.permissions.extract_if(.., |_, it| self.alarm.reached(it.renew_at)).collect();
        for (ip, _) in due.into_iter().filter(|(_, permission)| permission.is_used) {
            let renew_at = self.alarm.set(now_ms + PERMISSION_MS);
            self.permissions.insert(ip, Permission { renew_at, is_used: false });
            self.request(Purpose::Permit(ip), 0, now_ms);
        }
    }
}
