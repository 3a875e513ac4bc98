//! A network's UDP port, and the calls that are made from it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;

use vswitch_api::{Error, Kind};
use vswitch_link::{Call, LONG_HEADER_WORKER_BYTE, Route, SHORT_HEADER_WORKER_BYTE, SocketNo};
use vswitch_overlay::{Contact, Way};
use vswitch_ports::{Steering, UdpSockets, route_to};
use vswitch_workers::{Command, LinkCommand, NetworkId};

use super::Node;
use super::node::Dial;
use crate::Daemon;
use crate::config::Config;
use crate::errands::Finished;

const DEFAULT_PORTS: std::ops::Range<u16> = 7447..7447 + 256;
/// How many of a name's addresses are called.
const MAX_ADDRESSES: usize = 4;
/// The UDP payload that a link which starts relayed may come to, once it is direct: that of Ethernet.
const USUAL_PAYLOAD: usize = 1472;

/// How sockets are bound.
#[derive(Clone, Copy)]
pub struct Binder {
    pub workers: usize,
    pub offloads: bool,
}

/// The outcome of looking up a name.
pub struct Resolved {
    network: NetworkId,
    contact: Contact,
    addresses: Result<Vec<SocketAddr>, String>,
}

impl Binder {
    fn try_bind(self, address: SocketAddr) -> io::Result<Arc<UdpSockets>> {
        let steering = Steering {
            long_header: LONG_HEADER_WORKER_BYTE,
            short_header: SHORT_HEADER_WORKER_BYTE,
        };
        UdpSockets::bind(address, self.workers, steering, self.offloads).map(Arc::new)
    }

    pub fn bind(self, address: SocketAddr) -> Result<Arc<UdpSockets>, Error> {
        self.try_bind(address).map_err(|error| {
            let cause = match error.kind() {
                ErrorKind::AddrInUse => "the port is in use".to_owned(),
                ErrorKind::AddrNotAvailable => "this host does not have that address".to_owned(),
                _ => error.to_string(),
            };
            Kind::Device.because(format!("cannot listen on {address}: {cause}"))
        })
    }

    /// Binds `listen`, or else every address, on the first port that is free and that no network
    /// of `config` has been given.
    pub fn choose(
        self,
        listen: Option<SocketAddr>,
        config: &Config,
    ) -> Result<Arc<UdpSockets>, Error> {
        if let Some(address) = listen {
            return self.bind(address);
        }
        let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
        let any: IpAddr =
            if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let is_free = |port: &u16| config.networks.values().all(|it| it.listen.port() != *port);
        let bound =
            DEFAULT_PORTS.filter(is_free).find_map(|port| self.try_bind((any, port).into()).ok());
        bound.map_or_else(|| self.bind((any, 0).into()), Ok)
    }

    /// The sockets of the networks that `draft` moves. A port that the network itself holds can be
    /// bound again only once it has let go, so then only the address is tried.
    pub fn prepare(
        self,
        old: &Config,
        draft: &Config,
    ) -> Result<BTreeMap<String, Arc<UdpSockets>>, Error> {
        let mut sockets = BTreeMap::new();
        for (name, network) in &draft.networks {
            match old.networks.get(name).map(|old| old.listen).filter(|&old| old != network.listen)
            {
                Some(old) if old.port() == network.listen.port() => {
                    self.bind((network.listen.ip(), 0).into())?;
                }
                Some(_) => _ = sockets.insert(name.clone(), self.bind(network.listen)?),
                None => {}
            }
        }
        Ok(sockets)
    }
}

/// The addresses of a host and port. This blocks while a name is looked up.
pub fn resolve(host: &impl ToString) -> Result<Vec<SocketAddr>, String> {
    let host = host.to_string();
    match host.to_socket_addrs() {
        Ok(addresses) => Ok(addresses.take(MAX_ADDRESSES).collect()),
        Err(error) => Err(format!("cannot resolve {host}: {error}")),
    }
}

/// The longest UDP payload that the host's route takes.
pub fn route_payload(route: Route) -> usize {
    let payload = |remote| route_to(remote).map_or(0, |(_, payload)| payload);
    route.direct_remote().map_or(USUAL_PAYLOAD, payload)
}

/// A plain socket on the address `own`. On `[::]` it serves IPv4 too.
pub fn bind_any_port(own: IpAddr) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(own, 0);
    let socket =
        socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::DGRAM, None)?;
    if own.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// `to`, in the form that `socket` can send to.
pub fn sendable(socket: &UdpSocket, to: SocketAddr) -> SocketAddr {
    match (to, socket.local_addr()) {
        (SocketAddr::V4(to), Ok(SocketAddr::V6(_))) => (to.ip().to_ipv6_mapped(), to.port()).into(),
        _ => to,
    }
}

impl Daemon {
    pub(super) fn dial(&mut self, network: NetworkId, way: Way, dial: Dial) {
        let contact = match (way, dial.peer) {
            (Way::Direct(contact) | Way::Turn(contact), _) => contact,
            (Way::Member(carrier), Some(peer)) => {
                return self.place(network, Route::Member { carrier, peer }, dial);
            }
            (Way::Member(_), None) => return,
            (Way::Lane(remote, _), _) => return self.call(network, remote, dial),
        };
        if let Some(address) = contact.address() {
            return self.call(network, address, dial);
        }
        let lookups = &mut self.nodes.at(network).lookups;
        if let Some(waiting) = lookups.get_mut(&contact) {
            return waiting.extend((!waiting.contains(&dial)).then_some(dial));
        }
        let name = contact.clone();
        let started = self.errands.start(move || {
            Finished::Resolved(Resolved { network, addresses: resolve(&contact), contact })
        });
        // If there is no thread to be had, the next call tries again.
        lookups.extend(started.ok().map(|()| (name, vec![dial])));
    }

    pub(crate) fn dial_resolved(&mut self, Resolved { network, contact, addresses }: Resolved) {
        let waiting =
            self.nodes.all.get_mut(&network).and_then(|node| node.lookups.remove(&contact));
        for dial in waiting.unwrap_or_default() {
            match &addresses {
                Ok(all) => all.iter().for_each(|&address| self.call(network, address, dial)),
                Err(why) => {
                    self.nodes.at(network).overlay.dial_failed(dial.peer, dial.tag, why.clone())
                }
            }
        }
    }

    fn call(&mut self, network: NetworkId, remote: SocketAddr, dial @ Dial { local, .. }: Dial) {
        let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
        if dial.through_turn {
            return self.place(network, Route::Turn { remote }, dial);
        }
        match self.check_route(network, remote, local) {
            Ok(()) => {
                self.place(network, Route::Direct { remote, local, socket: SocketNo::MAIN }, dial)
            }
            Err(why) => self.nodes.at(network).overlay.dial_failed(dial.peer, dial.tag, why),
        }
    }

    /// Has the next worker make a call, or the one that a lane's number names.
    fn place(&mut self, network: NetworkId, route: Route, Dial { peer, tag, lane, .. }: Dial) {
        let (node, workers) = (self.nodes.at(network), self.crew.workers().len());
        node.next_worker = (node.next_worker + 1) % workers;
        let worker = lane.map_or(node.next_worker, |lane| usize::from(lane) % workers);
        let dial = LinkCommand::Dial(Call { peer, route, tag, lane });
        self.crew.send(worker, Command::Link(network, dial));
    }

    fn check_route(
        &mut self,
        network: NetworkId,
        remote: SocketAddr,
        local: Option<IpAddr>,
    ) -> Result<(), String> {
        let now_ms = self.clock.ms();
        let Node { sockets, config, looped, .. } = self.nodes.at(network);
        let sockets = sockets.as_ref().map_err(Error::to_string)?;
        if !sockets.reaches(remote) {
            return Err(format!("{remote} cannot be called from {}", sockets.address()));
        }
        let from = local.or(Some(sockets.address().ip()).filter(|ip| !ip.is_unspecified()));
        let exit = self.devices.host.netlink.exit(remote.ip(), from);
        let exit = exit.map_err(|error| format!("there is no route to {remote}: {error}"))?;
        let mut entrances = self.devices.entrances(&config.name);
        match entrances
            .find(|port| port.interface.as_ref().is_some_and(|it| Some(it.index) == exit.interface))
        {
            Some(port) => {
                let why = format!(
                    "the route to {remote} leads through {}, which is the overlay itself; add a \
                     route to that address by another interface",
                    port.name
                );
                *looped = Some((now_ms, why.clone()));
                Err(why)
            }
            None => Ok(()),
        }
    }
}
