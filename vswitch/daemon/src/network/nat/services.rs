//! Starts and stops what a node's settings ask for: STUN servers' look-ups, TURN and port mapping.

use std::net::SocketAddr;
use std::sync::Arc;

use vswitch_link::Route;
use vswitch_nat::discovery::{Server, Transport, is_private};
use vswitch_workers::NetworkId;

use super::mapper::{MapState, Mapper};
use super::turn::{TurnClient, TurnState};
use crate::Daemon;
use crate::config::NatSettings;
use crate::errands::Finished;
use crate::network::Node;
use crate::network::socket::resolve;

/// How often the STUN servers' names are looked up, and how soon if one was not found.
const LOOKUP_PERIOD_MS: u64 = 300_000;
const LOOKUP_RETRY_MS: u64 = 5000;

/// Each STUN server, with its addresses or why it has none.
pub type Lookups = Vec<(Server, Result<Vec<SocketAddr>, String>)>;

/// A TURN server that speaks UDP answers STUN too.
pub(super) fn stun_servers(settings: &NatSettings) -> Vec<Server> {
    let turn = settings.turn.iter().filter(|it| it.transports.contains(&Transport::Udp));
    let mut all: Vec<_> = settings.stun.iter().chain(turn.map(|it| &it.server)).cloned().collect();
    all.sort();
    all.dedup();
    all
}

impl Daemon {
    /// Says whether workers must be told of a new TURN client.
    pub(super) fn start_services(&mut self, id: NetworkId) -> bool {
        let (now_ms, Node { nat, config, .. }) = (self.clock.ms(), self.nodes.at(id));
        if nat.look_up_at.take_if(|time| *time <= now_ms).is_some() {
            let servers = stun_servers(&config.nat);
            let look_up = |server: Server| (server.clone(), resolve(&server));
            let work =
                move || Finished::StunServers(id, servers.into_iter().map(look_up).collect());
            nat.look_up_at = self.errands.start(work).err().map(|_| now_ms + LOOKUP_RETRY_MS);
        }

        let is_behind_router = nat.own.iter().any(|it| is_private(it.ip()));
        if !config.nat.port_mapping || !is_behind_router {
            nat.mapper = None;
        } else if nat.mapper.is_none() {
            let (name, wake) = (config.name.clone(), self.errands.waker());
            let started = Mapper::start(config.listen, move |state| {
                match state {
                    MapState::Mapped { address, protocol } => {
                        tracing::info!("{name}: the router forwards {address}, by {protocol}")
                    }
                    MapState::Failed { why, was_mapped: true } => {
                        tracing::warn!("{name}: the port mapping is lost: {why}")
                    }
                    _ => {}
                }
                wake();
            });
            nat.mapper = started.ok();
        }

        if config.nat.turn.is_empty() || nat.turn.is_some() {
            return false;
        }
        let (name, wake, inlet) = (config.name.clone(), self.errands.waker(), self.crew.inlet(id));
        let deliver = move |remote, packet: &[u8]| inlet(Route::Turn { remote }, packet);
        let started = TurnClient::start(config.nat.turn.clone(), deliver, move |state| {
            match state {
                TurnState::Allocated { relayed, server } => {
                    tracing::info!("{name}: TURN server {server} relays at {relayed}")
                }
                TurnState::Failed(why) => tracing::warn!("{name}: TURN server {why}"),
                TurnState::Starting => {}
            }
            wake();
        });
        nat.turn = started.ok().map(|client| (Arc::new(client.outlet()) as _, client));
        nat.turn.is_some()
    }

    pub(crate) fn use_stun_servers(&mut self, id: NetworkId, lookups: Lookups) {
        let Some(Node { nat, config, sockets, .. }) = self.nodes.all.get_mut(&id) else { return };
        if !lookups.iter().map(|(server, _)| server).eq(&stun_servers(&config.nat)) {
            return;
        }
        let is_whole = lookups.iter().all(|(_, addresses)| addresses.is_ok());
        nat.look_up_at =
            Some(self.clock.ms() + if is_whole { LOOKUP_PERIOD_MS } else { LOOKUP_RETRY_MS });
        let addresses =
            lookups.iter().flat_map(|(_, addresses)| addresses.iter().flatten().copied());
        let is_usable =
            |address: &SocketAddr| sockets.as_ref().is_ok_and(|it| it.reaches(*address));
        nat.survey.set_servers(&addresses.filter(is_usable).collect::<Vec<_>>());
        nat.lookups = Some(lookups);
    }
}
