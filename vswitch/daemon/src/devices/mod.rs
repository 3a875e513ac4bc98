//! Keeps a device open behind each port, through changes of the configuration and of the host.

mod live;
pub mod pins;
mod placement;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;
use uuid::Uuid;
use vswitch_api::event::Event;
use vswitch_api::port::PortState;
use vswitch_api::{Error, Kind};
use vswitch_packet::Egress;
use vswitch_ports::netlink::Setting;
use vswitch_relay::Segment;
use vswitch_workers::{Backing, NetworkId};

use self::live::Open;
pub use self::live::{Host, LivePort};
pub use self::placement::{Placed, Placement};
use crate::config::{Config, PortKind};

/// The devices of a configuration that is not yet stored.
#[derive(Default)]
pub struct Prepared {
    new: Vec<LivePort>,
    /// The interfaces whose MTU was changed, with what it was.
    mtus: Vec<(u32, u32)>,
}

pub struct Devices {
    pub host: Host,
    ports: BTreeMap<Uuid, LivePort>,
    /// The overflows of ports that are gone.
    past_overflows: u64,
    /// What subscribers have yet to be told.
    pub events: Vec<Event>,
}

impl Devices {
    pub fn new(host: Host) -> Devices {
        Devices { host, ports: BTreeMap::new(), past_overflows: 0, events: Vec::new() }
    }

    /// Opens the devices that `draft` adds, so that whatever can fail does so before it is stored.
    pub fn prepare(&mut self, draft: &Config) -> Result<Prepared, Error> {
        let mut prepared = Prepared::default();
        match self.prepare_into(draft, &mut prepared) {
            Ok(()) => Ok(prepared),
            Err(error) => {
                self.abandon(prepared);
                Err(error)
            }
        }
    }

    fn prepare_into(&mut self, draft: &Config, prepared: &mut Prepared) -> Result<(), Error> {
        for (bridge, name, config) in draft.ports() {
            if let Some(port) = self.ports.get(&config.id) {
                if port.config.pins != config.pins {
                    pins::check_queues(port, &config.pins)?;
                }
                if port.config.mtu != config.mtu {
                    prepared.mtus.extend(port.set_mtu(config, &mut self.host.netlink)?);
                }
                continue;
            }
            // A device that passes from one port to another is opened once it has been let go.
            if !self.ports.values().any(|other| other.holds(name, &config.kind)) {
                let mut port = LivePort::new(bridge, name, config, self.host.workers);
                port.make_room(&mut self.host.netlink)?;
                // Before too, because opening an afxdp port changes the interface's queues.
                pins::check_queues(&port, &config.pins)?;
                port.open(&mut self.host)?;
                pins::check_queues(&port, &config.pins)?;
                prepared.mtus.extend(port.set_mtu(config, &mut self.host.netlink)?);
                prepared.new.push(port);
            }
        }
        Ok(())
    }

    /// Undoes [`Devices::prepare`].
    pub fn abandon(&mut self, prepared: Prepared) {
        for (index, mtu) in prepared.mtus {
            if let Err(error) = self.host.netlink.set(index, &[Setting::Mtu(mtu)]) {
                tracing::warn!("cannot put back the MTU of interface {index}: {error}");
            }
        }
    }

    /// Takes up the ports of `config`, which is stored. [`Devices::follow`] must come next.
    pub fn adopt(&mut self, config: &Config, prepared: Prepared) {
        let wanted: HashSet<_> = config.ports().map(|(.., port)| port.id).collect();
        for (_, mut port) in self.ports.extract_if(.., |id, _| !wanted.contains(id)) {
            port.close(&mut self.host.netlink, true);
            self.past_overflows += port.overflows;
            self.events.push(port_event(&port, "removed"));
        }
        self.ports.extend(prepared.new.into_iter().map(|port| (port.config.id, port)));
        for (bridge, name, new) in config.ports() {
            let fresh = || LivePort::new(bridge, name, new, self.host.workers);
            let port = self.ports.entry(new.id).or_insert_with(fresh);
            let old = std::mem::replace(&mut port.config, new.clone());
            port.settled &= (&old.kind, old.offloads) == (&new.kind, new.offloads);
            if let (PortKind::Host { address: Some(address), .. }, Some(interface)) =
                (&old.kind, port.interface.as_ref().filter(|_| old.kind != new.kind))
            {
                // The operator may have removed it already.
                let _ = self.host.netlink.remove_address(interface.index, *address);
            }
        }
    }

    /// Whether a new afxdp port is yet to be opened, because another port had its interface.
    pub fn awaits_queues(&self) -> bool {
        let is_new = |port: &&LivePort| port.state.is_none() && port.open.is_none();
        self.iter().filter(is_new).any(|port| matches!(port.config.kind, PortKind::Xdp { .. }))
    }

    /// Catches up with the host's interfaces.
    pub fn follow(&mut self, config: &Config) {
        for port in self.ports.values_mut() {
            let mut error = port.follow(&mut self.host).err();
            let condition = port.device().map(|device| device.condition()).unwrap_or_default();
            port.needs_retry = error.as_ref().is_some_and(|it| it.data.kind != Kind::NotFound);
            error = error.or(condition.fault.map(|fault| Kind::Device.because(fault)));
            let mut state = match (&port.open, &port.interface) {
                (None, _) => PortState::Absent,
                _ if condition.is_down => PortState::Down,
                (_, Some(interface)) if !interface.running => PortState::Down,
                _ => PortState::Up,
            };
            if let PortKind::Patch { peer } = &port.config.kind
                && config.patch_peer(&port.name, peer).is_none()
            {
                let fault = format!("there is no patch port {peer} that has it as its peer");
                (state, error) = (PortState::Absent, Some(Kind::NotFound.because(fault)));
            }
            if let Some(error) = error.as_ref().filter(|_| error != port.error) {
                tracing::warn!("port {} of {}: {error}", port.name, port.bridge);
            }
            port.error = error;
            let change = match (port.state.replace(state), state) {
                (None, _) => "added",
                (Some(before), _) if before == state => continue,
                (_, PortState::Up) => "up",
                (_, PortState::Down) => "down",
                (_, PortState::Absent) => "absent",
            };
            self.events.push(port_event(port, change));
        }
    }

    /// Whether some port has failed for a reason whose end the kernel will not announce.
    pub fn needs_retry(&self) -> bool {
        self.ports.values().any(|port| port.needs_retry)
    }

    /// The ports as workers see them. `network` gives the ID of a network that has a socket.
    pub fn table(
        &self,
        config: &Config,
        network: impl Fn(&str) -> Option<NetworkId>,
    ) -> Vec<Option<vswitch_workers::Port>> {
        let slots = self.ports.values().map(|port| port.config.slot as usize + 1).max();
        let mut table = vec![None; slots.unwrap_or(0)];
        for port in self.ports.values() {
            let backing = match (&port.config.kind, &port.open) {
                (PortKind::Patch { peer }, _) => {
                    config.patch_peer(&port.name, peer).map(|(_, peer)| Backing::Patch(peer.slot))
                }
                (PortKind::Overlay(to), Some(Open::Segment(segment))) => {
                    network(&to.network).map(|id| Backing::Overlay(id, segment.clone()))
                }
                _ => port.device().map(|device| {
                    let egress = self.egress(port, device.egress());
                    Backing::Device(device, egress)
                }),
            };
            table[port.config.slot as usize] = Some(vswitch_workers::Port {
                bridge: config.bridges[&port.bridge].slot,
                number: port.config.number,
                backing: backing.unwrap_or(Backing::Absent),
                counters: port.counters.clone(),
            });
        }
        table
    }

    /// A TAP device hands its frames to a host, which takes any length.
    fn egress(&self, port: &LivePort, most: Egress) -> Egress {
        let wire = port.interface.as_ref().filter(|_| port.config.kind.is_wire());
        let mtu = wire.map_or(most.mtu, |interface| most.mtu.min(interface.mtu as usize));
        let is_plain = port.config.kind.has_offloads() && !self.uses_offloads(port);
        Egress { mtu, ..if is_plain { Egress::PLAIN } else { most } }
    }

    pub fn uses_offloads(&self, port: &LivePort) -> bool {
        self.host.offloads
            && port.config.offloads
            && !matches!(port.config.kind, PortKind::Xdp { .. })
    }

    pub fn get(&self, id: Uuid) -> Option<&LivePort> {
        self.ports.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &LivePort> {
        self.ports.values()
    }

    /// The overlay ports of a network, each with its Ethernet driver.
    pub fn segments(&self, network: &str) -> impl Iterator<Item = (&LivePort, &Arc<Segment>)> {
        self.ports.values().filter_map(move |port| match (&port.config.kind, &port.open) {
            (PortKind::Overlay(to), Some(Open::Segment(segment))) if to.network == network => {
                Some((port, segment))
            }
            _ => None,
        })
    }

    /// The host interfaces whose frames can enter a network: those of the bridges with its ports.
    pub fn entrances(&self, network: &str) -> impl Iterator<Item = &LivePort> {
        self.segments(network)
            .filter_map(|(overlay, _)| self.ports.values().find(|port| port.name == overlay.bridge))
    }

    /// Brings each port's overflows up to date, and returns all that there have been.
    pub fn count_overflows(&mut self) -> u64 {
        self.ports.values_mut().for_each(LivePort::count_overflows);
        self.past_overflows + self.ports.values().map(|port| port.overflows).sum::<u64>()
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        self.ports.values_mut().for_each(|port| port.close(&mut self.host.netlink, false));
    }
}

fn port_event(port: &LivePort, change: &str) -> Event {
    Event::Port { bridge: port.bridge.clone(), port: port.name.clone(), change: change.to_owned() }
}
