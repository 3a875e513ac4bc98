//! The state of this node in one network.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use vswitch_api::event::Event;
use vswitch_api::network::Departure;
use vswitch_api::{Error, Kind};
use vswitch_link::identity::{Credentials, random};
use vswitch_link::{NodeId, Route, Tls};
use vswitch_overlay::membership::Member;
use vswitch_overlay::{Contact, Now, Overlay, Settings, Start};
use vswitch_ports::UdpSockets;
use vswitch_relay::{FloodLimit, Segment, Tables};
use vswitch_tunnelless::{Courier, Directory, Pop};
use vswitch_workers::NetworkId;

use super::announce::Announcer;
use super::inquiry::Inquiries;
use super::leases::Leases;
use super::nat::Nat;
use super::patient::Patient;
use super::routes::Routes;
use super::socket::route_payload;
use crate::config::{Network, Remembered};
use crate::server::Caller;

/// So many refusals are logged in each period. The rest are only counted.
const LOGGED_REFUSALS: u64 = 5;
const REFUSAL_PERIOD_MS: u64 = 60_000;

/// A call whose address is yet to be found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Dial {
    pub peer: Option<NodeId>,
    pub local: Option<IpAddr>,
    pub through_turn: bool,
    pub tag: u64,
    pub lane: Option<u8>,
}

#[derive(Default)]
pub struct Refusals {
    pub count: u64,
    pub last: Option<String>,
    /// When the period ends, and the count when it began.
    period: (u64, u64),
}

pub struct Node {
    pub id: NetworkId,
    pub config: Arc<Network>,
    pub overlay: Overlay,
    pub sockets: Result<Arc<UdpSockets>, Error>,
    pub nat: Nat,
    pub pop: Option<Pop>,
    pub courier: Courier,
    pub refusals: Refusals,
    /// When a call was last refused because it would loop, and what to do about it.
    pub looped: Option<(u64, String)>,
    /// Why its roster or its certificate could not be stored.
    pub save_error: Option<String>,
    pub(super) keys: Arc<vswitch_link::Settings>,
    pub(super) flood_limit: Arc<FloodLimit>,
    /// The tables that workers have.
    pub routes: Routes,
    /// What is told once they have them.
    pub(super) events: Vec<Event>,
    /// The clients that wait for a receipt, by its number, each with its key.
    pub(super) senders: BTreeMap<u64, (Caller, NodeId)>,
    pub(super) leases: Leases,
    pub(super) unsaved: BTreeSet<NodeId>,
    pub(super) save_at: Option<u64>,
    pub(super) next_worker: usize,
    pub(super) lookups: BTreeMap<Contact, Vec<Dial>>,
    pub(super) announcer: Announcer,
    pub(super) inquiries: Inquiries,
    pub(super) patients: Vec<Patient>,
    /// The client that waits for the first links, or for the last to close, and until when.
    pub(super) joining: Option<(Caller, u64)>,
    pub(super) leaving: Option<(Caller, u64, Departure)>,
}

pub(super) fn link_keys(credentials: &Credentials) -> Result<Arc<vswitch_link::Settings>, Error> {
    let tls = Tls::member(credentials).map_err(|fault| Kind::Refused.because(fault))?;
    let secret = credentials.key.0.derive(b"endpoint");
    Ok(Arc::new(vswitch_link::Settings { tls, secret, route_payload }))
}

/// The overlay's settings for `config`, with the whereabouts and the workers of `old`.
fn settings(config: &Network, old: &Settings) -> Settings {
    let (tuning, plans, port) = (config.tuning, config.plans.clone(), config.listen.port());
    let pop = config.pop.as_ref().map(|pop| pop.card.clone());
    Settings { tuning, plans, port, pop, ..old.clone() }
}

impl Node {
    pub fn new(
        config: Arc<Network>,
        Remembered { roster, leases }: Remembered,
        sockets: Result<Arc<UdpSockets>, Error>,
        workers: usize,
        now: Now,
    ) -> Result<Node, Error> {
        let start = Start {
            credentials: config.credentials.clone(),
            roster,
            hints: config.hints.clone(),
            settings: settings(&config, &Settings { workers, ..Settings::default() }),
            seed: u64::from_ne_bytes(random()),
        };
        let mut overlay = Overlay::new(start, now);
        leases.into_iter().for_each(|(client, address)| overlay.restore_lease(client, address));
        let mut node = Node {
            id: 0,
            overlay,
            sockets,
            nat: Nat::new(&config.nat),
            pop: None,
            courier: Courier::default(),
            refusals: Refusals::default(),
            looped: None,
            save_error: None,
            keys: link_keys(&config.credentials)?,
            flood_limit: Arc::new(FloodLimit::new(config.tuning.flood_rate)),
            routes: Routes::default(),
            events: Vec::new(),
            senders: BTreeMap::new(),
            leases: Leases::default(),
            unsaved: BTreeSet::new(),
            save_at: None,
            next_worker: 0,
            lookups: BTreeMap::new(),
            announcer: Announcer::default(),
            inquiries: Inquiries::default(),
            patients: Vec::new(),
            joining: None,
            leaving: None,
            config,
        };
        node.configure_pop();
        Ok(node)
    }

    /// The network's name.
    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn configure(&mut self, config: &Arc<Network>) {
        if config.tuning.flood_rate != self.config.tuning.flood_rate {
            self.flood_limit = Arc::new(FloodLimit::new(config.tuning.flood_rate));
        }
        self.nat.configure(&self.config.nat, &config.nat);
        if !Arc::ptr_eq(&std::mem::replace(&mut self.config, config.clone()), config) {
            self.configure_pop();
        }
        self.overlay.configure(settings(config, self.overlay.settings()));
    }

    /// Works out where others can find this node, given the host's addresses outside the overlay.
    pub(super) fn locate(&mut self, addresses: impl Iterator<Item = IpAddr>) {
        let listen = self.config.listen;
        let own: Vec<_> = match listen.ip().is_unspecified() {
            true => addresses.filter(|ip| ip.is_ipv4() || listen.is_ipv6()).collect(),
            false => vec![listen.ip()],
        };
        self.nat.locate(own.into_iter().map(|ip| SocketAddr::new(ip, listen.port())).collect());
    }

    /// The network as workers see it, if it has a socket.
    pub fn for_workers<'a>(
        &self,
        segments: impl Iterator<Item = &'a Arc<Segment>>,
    ) -> Option<vswitch_workers::Network> {
        let mut segments: Vec<_> = segments.filter(|_| self.leaving.is_none()).cloned().collect();
        segments.sort_by_key(|segment| (segment.application, segment.vni));
        let tables = Tables {
            applications: self.routes.applications.clone(),
            choice: self.routes.choice.clone(),
            shaping: self.routes.shaping.clone(),
            segments,
            flood_limit: self.flood_limit.clone(),
            port: self.config.listen.port(),
            network_tag: u64::from_be_bytes(self.config.credentials.network.0.as_chunks().0[0]),
        };
        let sockets = self.sockets.as_ref().ok()?.clone();
        let (settings, situation, turn) =
            (self.keys.clone(), self.nat.situation.clone(), self.nat.turn_outlet());
        Some(vswitch_workers::Network { id: self.id, sockets, settings, situation, turn, tables })
    }

    /// When it next has something to do.
    pub fn deadline(&self) -> Option<u64> {
        let waits = [self.joining.map(|it| it.1), self.leaving.as_ref().map(|it| it.1)];
        let timers = [
            self.overlay.deadline(),
            self.save_at,
            self.announcer.deadline(),
            self.inquiries.deadline(),
            self.nat.deadline(),
            self.leases.deadline(),
            self.pop.as_ref().and_then(Pop::deadline),
            self.patients.iter().map(|it| it.until).min(),
        ];
        timers.into_iter().chain(waits).flatten().min()
    }

    /// Every node that may have a row.
    pub fn stored_members(&self) -> Vec<NodeId> {
        let known = self.overlay.roster().all().map(|member| member.id);
        known.chain(self.unsaved.iter().copied()).collect()
    }

    /// The ID that `text` is, or that of the active member which it names.
    pub fn resolve(&self, text: &str) -> Result<NodeId, Error> {
        let members = || self.overlay.roster().members();
        let mut named = members().filter(|member| member.admission.name == text);
        let short = || u64::from_str_radix(text.strip_prefix("0x")?, 16).ok().map(NodeId);
        match (text.parse().ok().or_else(short), named.next(), named.next()) {
            (Some(id), ..) => Ok(id),
            (None, Some(member), None) => Ok(member.id),
            (None, Some(one), Some(other)) => Err(Kind::Invalid.because(format!(
                "the members {} and {} are both called {text}; name one by its ID",
                one.id, other.id
            ))),
            (None, None, _) => {
                Err(Error::missing("member", text, members().map(|it| &*it.admission.name)))
            }
        }
    }

    pub fn member(&self, text: &str) -> Result<&Member, Error> {
        let member = self.overlay.roster().active(self.resolve(text)?);
        member.ok_or_else(|| Error::missing("member", text, []))
    }

    /// A node's name, or its ID if it is no member.
    pub fn name_of(&self, id: NodeId) -> String {
        self.overlay.roster().name(id)
    }

    pub(super) fn note_refusal(&mut self, route: Route, reason: &str, now_ms: u64) {
        let (network, Refusals { count, last, period }) = (&self.config.name, &mut self.refusals);
        if now_ms >= period.0 {
            *period = (now_ms + REFUSAL_PERIOD_MS, *count);
        }
        let text = last.insert(format!("{route}: {reason}"));
        match *count - period.1 {
            ..LOGGED_REFUSALS => tracing::warn!("{network}: refused {text}"),
            LOGGED_REFUSALS => {
                tracing::warn!("{network}: this minute's further refusals are only counted")
            }
            _ => {}
        }
        *count += 1;
    }
}
