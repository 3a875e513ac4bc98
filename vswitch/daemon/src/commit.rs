//! Puts a changed configuration in force.

use std::sync::Arc;

use vswitch_api::{Error, Kind};
use vswitch_store::Change;
use vswitch_workers::{Pop, Switch};

use crate::Daemon;
use crate::config::{Config, record_changes};
use crate::devices::pins;
use crate::edit::Draft;

impl Daemon {
    pub(crate) fn draft(&self) -> Draft<'_> {
        Draft::new(&self.config, &self.nodes, self.clock.ms())
    }

    /// Makes `new` the configuration: on disk, and then on every worker. If that fails, nothing has
    /// changed. `change` holds the rules and the members.
    pub(crate) fn commit(&mut self, new: Config, mut change: Change) -> Result<(), Error> {
        let ports_change = !new.has_ports_of(&self.config);
        if ports_change {
            pins::check_cores(&self.config, &new, self.crew.workers())?;
        }
        let sockets = self.binder.prepare(&self.config, &new)?;
        let prepared = if ports_change { self.devices.prepare(&new)? } else { Default::default() };
        record_changes(&self.config, &new, &mut change);
        if let Err(fault) = self.store.commit(change) {
            self.devices.abandon(prepared);
            return Err(Kind::Storage.because(format!("{fault}; nothing has changed")));
        }

        let old = std::mem::replace(&mut self.config, new);
        let mut pairs = old.networks.values().zip(self.config.networks.values());
        let nodes_move =
            pairs.any(|(old, new)| (old.listen, &old.advertise) != (new.listen, &new.advertise));
        self.configure_nodes(sockets);
        if nodes_move {
            // Workers let go of the old sockets, whose ports the new ones may need.
            self.crew.withdraw(|network| self.nodes.iter().all(|node| node.id != network));
        }
        if ports_change {
            self.devices.adopt(&self.config, prepared);
            if self.devices.awaits_queues() {
                // Workers let go of the old AF_XDP sockets, whose queues the new ones need.
                self.publish_ports();
            }
        }
        if ports_change || nodes_move {
            self.follow_host()
        } else {
            self.publish()
        }
        if ports_change {
            self.forget_moved_stations(&old);
        }
        Ok(())
    }

    /// A bridge forgets what it learned on a port that is gone, or is now in other VLANs.
    fn forget_moved_stations(&self, old: &Config) {
        for (name, bridge) in &self.config.bridges {
            let before = old.bridges.get(name).into_iter().flat_map(|old| old.flow.ports.iter());
            for port in before.filter(|&port| bridge.flow.ports.get(port.number) != Some(port)) {
                bridge.flow.macs.forget(|number| number == u64::from(port.number.0));
            }
        }
    }

    /// Catches up with the host's interfaces and addresses.
    pub(crate) fn follow_host(&mut self) {
        self.monitor.drain();
        self.devices.follow(&self.config);
        self.follow_addresses();
        self.publish_ports();
        self.devices.events.drain(..).for_each(|event| self.server.tell(&event));
        let failed = self.devices.needs_retry() || self.nodes.iter().any(|it| it.sockets.is_err());
        self.timers.plan_retry(failed, self.clock.ms());
    }

    /// Hands the workers the devices that are open, and their queues.
    fn publish_ports(&mut self) {
        self.placement.follow(&self.devices, self.clock.ms());
        let running = |name: &str| self.nodes.get(name).ok().filter(|node| node.sockets.is_ok());
        self.ports = Arc::new(self.devices.table(&self.config, |name| Some(running(name)?.id)));
        self.publish();
    }

    /// Moves a queue away from a worker that is strained, if another can do more for it.
    pub(crate) fn balance(&mut self) {
        if self.placement.balance(|| self.crew.report(), self.clock.ms()) {
            self.publish();
        }
    }

    /// Hands the workers the switch as it now is, and waits until each has it.
    pub(crate) fn publish(&mut self) {
        let slots = self.config.bridges.values().map(|bridge| bridge.slot + 1).max();
        let mut bridges = vec![None; slots.unwrap_or(0)];
        for bridge in self.config.bridges.values() {
            bridges[bridge.slot] = Some(bridge.flow.clone());
        }
        let networks = self.nodes.iter().filter_map(|node| {
            node.for_workers(self.devices.segments(node.name()).map(|(_, segment)| segment))
        });
        let pops = self.nodes.current().filter_map(|node| {
            let (_, port) = self.config.port_named(&node.config.pop.as_ref()?.uplink)?;
            Some(Pop {
                network: node.id,
                uplink: port.slot,
                tables: node.pop.as_ref()?.tables().clone(),
            })
        });
        self.crew.publish(Switch {
            pops: pops.collect(),
            bridges,
            ports: self.ports.clone(),
            queues: self.placement.table(),
            networks: networks.collect(),
        });
    }
}
