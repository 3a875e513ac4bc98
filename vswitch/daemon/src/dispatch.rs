//! Finds each request's handler.

use vswitch_api::rpc::{Outcome, success};
use vswitch_api::{Done, Error, Request};

use crate::server::Caller;
use crate::steering::is_steering;
use crate::{Daemon, report};

impl Daemon {
    pub(crate) fn dispatch(&mut self, caller: Caller, request: Request) {
        // These wait for other nodes, and answer when they have heard.
        let started = match request {
            Request::NetJoin(request) => self.join(caller, request),
            Request::NetLeave(request) => self.leave(caller, &request),
            Request::NetInvite(request) => self.start_invite(caller, request),
            Request::NetCheck(request) => self.start_check(caller, &request),
            Request::NetGraph(request) => self.start_survey(caller, &request.network),
            Request::NetPing(it) => {
                self.start_probe(caller, (&it.network, &it.node, it.application), false)
            }
            Request::NetTraceroute(it) => {
                self.start_probe(caller, (&it.network, &it.node, it.application), true)
            }
            Request::KeySend(it) => {
                self.send_to_key(caller, (&it.network, &it.key, it.raw), Some(it.text))
            }
            Request::KeyOwner(it) => self.send_to_key(caller, (&it.network, &it.key, it.raw), None),
            Request::LeaseTake(request) => self.take_leases(caller, request),
            other if is_steering(&other) => {
                self.steer(caller, other);
                Ok(())
            }
            other => {
                let outcome = self.carry_out(caller, other);
                self.tend_networks();
                return self.server.answer(caller, &outcome);
            }
        };
        self.tend_networks();
        if let Err(error) = started {
            self.server.answer(caller, &Err(error));
        }
    }

    fn carry_out(&mut self, caller: Caller, request: Request) -> Outcome {
        match request {
            Request::Status(_) => success(self.status()),
            Request::Counters(_) => success(self.counters()),
            Request::Workers(_) => success(self.workers()),
            Request::Schema(_) => success(vswitch_api::schema()),
            Request::Subscribe(request) => {
                self.server.subscribe(caller, request.events);
                success(Done {})
            }
            Request::BridgeList(_) => success(self.bridges()),
            Request::MacList(request) => success(self.stations(&request.bridge)?),
            Request::MacFlush(request) => success(self.flush_stations(&request.bridge)?),
            Request::PortShow(request) => success(self.port(&request.bridge, &request.port)?),
            Request::PortList(request) => success(self.ports(request.bridge.as_deref())?),
            Request::FlowList(request) => self.rules(&request),
            Request::Trace(request) => success(self.trace(&request)?),
            Request::NetCreate(request) => success(self.create(request)?),
            Request::NetRevoke(it) => {
                success(self.decree((&it.network, &it.node), |admin, member| admin.revoke(member))?)
            }
            Request::NetPromote(it) => success(
                self.decree((&it.network, &it.node), |admin, member| admin.appoint(member))?,
            ),
            Request::NetList(_) => success(self.networks()),
            Request::NetHosts(request) => success(self.remote_hosts(&request.network)?),
            Request::PeerList(request) => success(self.peers(&request)?),
            Request::RouteList(request) => success(self.route_list(&request)?),
            Request::LeaseRelease(request) => success(self.release_leases(&request)?),
            Request::LeaseList(request) => success(self.leases(&request.network)?),
            Request::PopList(request) => success(report::pops(self.nodes.get(&request.network)?)),
            Request::IdGet(it) => {
                success(report::own_id(self.nodes.get(&it.network)?, it.application))
            }
            Request::LocatorGet(it) => {
                success(report::own_locators(self.nodes.get(&it.network)?, it.application))
            }
            Request::NodeGet(it) => success(self.locators(&it.network, it.application)?),
            Request::RouteGet(it) => {
                success(report::routes(self.nodes.get(&it.network)?, it.application))
            }
            change => {
                let mut draft = self.draft();
                let result = draft.apply(change)?;
                self.commit_with_charters((draft.config, draft.change), draft.charters)?;
                Ok(result)
            }
        }
    }

    fn flush_stations(&self, bridge: &str) -> Result<Done, Error> {
        self.config.bridge(bridge)?.flow.macs.forget(|_| true);
        Ok(Done {})
    }
}
