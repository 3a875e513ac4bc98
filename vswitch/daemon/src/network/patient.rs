//! Requests that wait while a node is finding out how it can be reached.

use vswitch_api::Error;
use vswitch_api::nat::NetCheck;
use vswitch_api::network::NetInvite;
use vswitch_api::rpc::success;
use vswitch_workers::NetworkId;

use crate::Daemon;
use crate::server::Caller;

/// Enough for a router that answers none of the mapping protocols.
const PATIENCE_MS: u64 = 3000;

pub enum Want {
    Invitation(NetInvite),
    Check,
}

pub struct Patient {
    pub caller: Caller,
    pub until: u64,
    want: Want,
}

impl Daemon {
    pub(crate) fn start_invite(&mut self, caller: Caller, request: NetInvite) -> Result<(), Error> {
        let (until, node) = (self.clock.ms() + PATIENCE_MS, self.nodes.get_mut(&request.network)?);
        node.patients.push(Patient { caller, until, want: Want::Invitation(request) });
        Ok(())
    }

    pub(crate) fn start_check(&mut self, caller: Caller, request: &NetCheck) -> Result<(), Error> {
        let network = request.network.as_deref().map_or_else(|| self.nodes.sole(), Ok)?.to_owned();
        let (until, node) = (self.clock.ms() + PATIENCE_MS, self.nodes.get_mut(&network)?);
        node.nat.ask_again();
        node.patients.push(Patient { caller, until, want: Want::Check });
        Ok(())
    }

    pub(super) fn review_patients(&mut self, id: NetworkId) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        let is_ready = |patient: &mut Patient| {
            let is_busy = node.nat.is_starting()
                || matches!(patient.want, Want::Check) && node.nat.survey.is_busy();
            !is_busy || patient.until <= now_ms
        };
        for Patient { caller, want, .. } in
            node.patients.extract_if(.., is_ready).collect::<Vec<_>>()
        {
            let outcome = match want {
                Want::Invitation(request) => self.invite(&request).and_then(success),
                Want::Check => success(self.check(&self.nodes.all[&id])),
            };
            self.server.answer(caller, &outcome);
        }
    }
}
