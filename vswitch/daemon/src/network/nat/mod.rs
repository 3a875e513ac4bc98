//! What a node knows of its NAT, gathered from its links, its servers and its router.
//!
//! It is summed up twice: for the overlay, which publishes it and chooses how to call others, and
//! for the workers, whose links find their own paths with it.

mod mapper;
mod services;
mod turn;
mod turn_connection;
mod witness;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use vswitch_link::identity::Secret;
use vswitch_link::{NodeId, Route, earliest};
use vswitch_nat::discovery::{
    Errand, Findings, NatKind, Observer, Openings, Sighting, Survey, Witness,
};
use vswitch_nat::{CarryLimit, Offer, Situation};
use vswitch_overlay::{Contact, Overlay, Reach};
use vswitch_ports::route_to;
use vswitch_workers::{Command, LinkCommand, NetworkId, TurnOutlet};

pub use self::mapper::MapState;
use self::mapper::{FAR_AWAY, Mapper};
pub use self::services::Lookups;
pub use self::turn::{TurnClient, TurnState};
use self::witness::Witnessing;
use super::Node;
use crate::Daemon;
use crate::config::NatSettings;

const FAR_AWAY_IPV6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1);

pub struct Nat {
    pub survey: Survey,
    pub findings: Findings,
    /// The socket's addresses on this host, best first.
    pub own: Vec<SocketAddr>,
    pub situation: Arc<Situation>,
    /// Absent while the STUN servers are yet to be looked up.
    pub lookups: Option<Lookups>,
    look_up_at: Option<u64>,
    turn: Option<(TurnOutlet, TurnClient)>,
    mapper: Option<Mapper>,
    carry_limit: Arc<CarryLimit>,
    witnessing: Witnessing,
}

impl Nat {
    pub fn new(settings: &NatSettings) -> Nat {
        let mut nat = Nat {
            survey: Survey::new(Secret::generate()),
            findings: Findings::default(),
            own: Vec::new(),
            situation: Arc::default(),
            lookups: Some(Vec::new()),
            look_up_at: None,
            turn: None,
            mapper: None,
            carry_limit: Arc::default(),
            witnessing: Witnessing::default(),
        };
        nat.configure(&NatSettings::default(), settings);
        nat
    }

    pub fn configure(&mut self, old: &NatSettings, new: &NatSettings) {
        if services::stun_servers(old) != services::stun_servers(new) {
            (self.lookups, self.look_up_at) = (None, Some(0));
        }
        if old.turn != new.turn {
            self.turn = None;
        }
        if old.carry_limit() != new.carry_limit() {
            self.carry_limit = Arc::new(CarryLimit::new(new.carry_limit()));
        }
    }

    /// Takes the socket's addresses. Those that the default routes start from go first, so that no
    /// number of container bridges can crowd them out.
    pub fn locate(&mut self, mut own: Vec<SocketAddr>) {
        let source = |far: IpAddr| route_to((far, 9).into()).ok().map(|(source, _)| source);
        let sources = [source(FAR_AWAY.into()), source(FAR_AWAY_IPV6.into())];
        own.sort_by_key(|it| (!sources.contains(&Some(it.ip())), *it));
        if self.own.first().is_some_and(|first| own.first() != Some(first)) {
            // What was learned on another network is of no use on this one.
            self.findings = Findings { hidden: self.findings.hidden, ..Findings::default() };
            self.turn.take_if(|_| !own.contains(&self.own[0]));
            self.ask_again();
        }
        self.own = own;
    }

    pub fn ask_again(&mut self) {
        self.survey.repeat();
        self.check_mapping();
    }

    /// Something has gone wrong with a link, which a restarted router would explain.
    pub fn check_mapping(&self) {
        self.mapper.iter().for_each(Mapper::nudge);
    }

    pub fn mapping(&self) -> Option<MapState> {
        self.mapper.as_ref().map(Mapper::state)
    }

    pub fn turn(&self) -> Option<TurnState> {
        self.turn.as_ref().map(|(_, client)| client.state())
    }

    pub fn turn_outlet(&self) -> Option<TurnOutlet> {
        self.turn.as_ref().map(|(outlet, _)| outlet.clone())
    }

    /// Whether any first answer is still awaited.
    pub fn is_starting(&self) -> bool {
        self.survey.awaits_servers()
            || self.lookups.is_none()
            || self.mapping() == Some(MapState::Starting)
            || self.turn() == Some(TurnState::Starting)
    }

    pub fn deadline(&self) -> Option<u64> {
        earliest(self.survey.deadline(), self.look_up_at)
    }
}

/// How the members that this node has direct links with see it.
pub fn sightings(overlay: &Overlay) -> Vec<Sighting> {
    let sighting = |it: vswitch_overlay::Adjacency| {
        let by = Observer::Member(it.peer, it.course.route.direct_remote()?);
        Some(Sighting { by, seen_as: it.course.seen_as? })
    };
    overlay.adjacencies().filter_map(sighting).collect()
}

impl Node {
    fn revise_findings(&mut self, by_members: &[Sighting]) {
        let Node { nat, overlay, config, .. } = self;
        // With no default route, only use shows which of many addresses matter.
        let is_used = |own: &SocketAddr| {
            let mut routes = overlay.adjacencies().map(|it| it.course.route);
            routes.any(|it| matches!(it, Route::Direct { local, .. } if local == Some(own.ip())))
        };
        if nat.own.len() > Offer::MAX_ENTRIES && nat.own[Offer::MAX_ENTRIES..].iter().any(is_used) {
            nat.own.sort_by_key(|own| !is_used(own));
        }
        let mapping = nat.mapper.as_ref().and_then(Mapper::address);
        let openings = Openings { is_advertised: !config.advertise.is_empty(), mapping };
        let has_relay = matches!(nat.turn(), Some(TurnState::Allocated { .. }))
            || overlay.adjacencies().any(|it| it.course.route.direct_remote().is_none());
        nat.findings =
            nat.findings.revised(&nat.survey, (&nat.own, by_members), openings, has_relay);
    }

    /// Where and how this node can be called.
    fn whereabouts(&self) -> (Vec<Contact>, Reach) {
        let Node { nat, config, .. } = self;
        let found = nat.findings.public.iter().chain(&nat.own).copied().map(Contact::from);
        let mut contacts = Vec::new();
        for contact in config.advertise.iter().cloned().chain(found) {
            contacts.extend((!contacts.contains(&contact)).then_some(contact));
        }
        let turn = nat.turn.as_ref().and_then(|(_, client)| client.relayed());
        (contacts, Reach { hidden: nat.findings.hidden, refuses: !config.nat.relay, turn })
    }

    fn situation(&self) -> Situation {
        let Node { nat, overlay, config, .. } = self;
        let public = config
            .advertise
            .iter()
            .filter_map(Contact::address)
            .chain(nat.findings.public.iter().copied());
        let public: Vec<_> = public.take(Offer::MAX_ENTRIES).collect();
        let local = nat.own.iter().copied().filter(|own| !public.contains(own));
        let offer = Offer {
            local: local.take(Offer::MAX_ENTRIES).collect(),
            public,
            turn: overlay.settings().reach.turn,
            homes: overlay.homes().to_vec(),
            hidden: nat.findings.hidden,
            randomizes: nat.findings.kind == NatKind::PortRandomizing,
            searches: config.nat.birthday,
        };
        let neighbours = overlay.uncarried_neighbours().collect();
        let (carry_limit, sounding) = (nat.carry_limit.clone(), overlay.sounding_period());
        Situation { offer, neighbours, carry_limit, sounding }
    }
}

impl Daemon {
    /// Does what is due. Says whether what workers have of it is out of date.
    pub(super) fn review_nat(&mut self, id: NetworkId) -> bool {
        let has_new_client = self.start_services(id);
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        let by_members = sightings(&node.overlay);
        let stranger = || node.overlay.stranger();
        for errand in node.nat.survey.review((&node.nat.own, &by_members), stranger, now_ms) {
            match errand {
                Errand::Send(to, bytes) => {
                    self.crew.send(0, Command::Link(id, LinkCommand::Emit(to, bytes)))
                }
                Errand::Ask(member, message) => node.overlay.tell_witness(member, message),
            }
        }
        node.revise_findings(&by_members);
        let (contacts, reach) = node.whereabouts();
        node.overlay.situate(contacts, reach);
        if let Some((_, client)) = &node.nat.turn {
            let members = node.overlay.roster().members().filter_map(|it| it.presence.reach.turn);
            client.permit(members.map(|it| it.ip()).collect::<BTreeSet<_>>().into_iter().collect());
        }
        let situation = node.situation();
        let is_new = *node.nat.situation != situation;
        if is_new {
            node.nat.situation = Arc::new(situation);
        }
        is_new || has_new_client
    }

    /// A request that cannot be served gets no answer, which the asker does not take for a result.
    pub(super) fn hear_witness(&mut self, id: NetworkId, from: NodeId, message: Witness) {
        let (now_ms, Node { nat, overlay, config, .. }) = (self.clock.ms(), self.nodes.at(id));
        let own = match overlay.adjacencies().find(|it| it.peer == from).map(|it| it.course.route) {
            Some(Route::Direct { local: Some(local), .. }) => local,
            _ => config.listen.ip(),
        };
        let (ticket, to) = match message {
            Witness::Doing { ticket, port } => return nat.survey.hear_witness(ticket, port),
            Witness::Call { ticket, to } => (ticket, Some(to)),
            Witness::Reflect { ticket } => (ticket, None),
        };
        let served = nat.witnessing.open(own, now_ms).and_then(|socket| {
            let port = socket.local_addr()?.port();
            match to {
                Some(to) => witness::call(&socket, ticket, to)?,
                None => witness::reflect(socket, ticket)?,
            }
            Ok(port)
        });
        if let Ok(port) = served {
            overlay.tell_witness(from, Witness::Doing { ticket, port });
        }
    }
}
