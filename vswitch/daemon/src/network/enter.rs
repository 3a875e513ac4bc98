//! Founding a network, and joining one.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::SystemTime;

use ipnet::IpNet;
use uuid::Uuid;
use vswitch_api::network::{NetCreate, NetJoin, NetworkReport};
use vswitch_api::{Error, Kind};
use vswitch_link::NodeId;
use vswitch_link::identity::{Credentials, NodeKey, Secret, random};
use vswitch_overlay::Contact;
use vswitch_overlay::membership::{
    Application, Charter, Founding, Refusal, Roster, Token, check_name, found,
};
use vswitch_ports::UdpSockets;
use vswitch_store::{Change, Row};

use super::{Node, guest};
use crate::Daemon;
use crate::clock::check_date;
use crate::config::{NatSettings, Network};
use crate::edit::{amended, contacts};
use crate::errands::Finished;
use crate::server::Caller;

/// The table of keys with which this node has applied and not yet joined, by token. If a grant is
/// lost, applying again with the same key does not count as another use of the token.
const APPLICANT: &str = "Applicant";
/// How long joining waits for the first links.
const SETTLE_MS: u64 = 5000;

/// What a node has chosen for itself before it is a member.
struct Entry {
    network: String,
    use_bridge: bool,
    sockets: Arc<UdpSockets>,
    advertise: Vec<Contact>,
    nat: NatSettings,
}

struct Membership {
    credentials: Credentials,
    roster: Roster,
    hints: BTreeMap<NodeId, Contact>,
}

/// The outcome of an application.
pub struct Joined {
    caller: Caller,
    applicant: Uuid,
    entry: Entry,
    outcome: Result<Membership, Error>,
}

fn host_name() -> String {
    let name = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok());
    let short = name.and_then(|name| name.split('.').next().map(|first| format!("{first:.40}")));
    short.filter(|name| check_name(name).is_ok()).unwrap_or_else(|| "node".to_owned())
}

fn refusal_error(refusal: &Refusal) -> Error {
    let is_taken = matches!(refusal, Refusal::NameTaken(_) | Refusal::AddressTaken(_));
    if is_taken { Kind::Exists } else { Kind::Refused }.because(refusal)
}

/// Applies under each of `names` until one is free.
fn seek_admission(
    token: &Token,
    key: NodeKey,
    (names, address): (Vec<String>, Option<IpNet>),
    entry: &Entry,
) -> Result<Membership, Error> {
    let mut last = Refusal::Used;
    for name in names {
        let application = Application::new(token, key.public(), name, address);
        match guest::apply(token, &application, entry.sockets.address().ip(), &entry.nat.turn)? {
            (Ok(grant), way) => {
                let (credentials, roster) = grant
                    .open(token, key, SystemTime::now())
                    .map_err(|fault| Kind::Refused.because(fault))?;
                return Ok(Membership {
                    credentials,
                    roster,
                    hints: [(way.member, way.contact)].into(),
                });
            }
            // A lost grant may have been for the other name.
            (Err(refusal @ (Refusal::NameTaken(_) | Refusal::Used)), _) => last = refusal,
            (Err(refusal), _) => return Err(refusal_error(&refusal)),
        }
    }
    Err(refusal_error(&last))
}

impl Daemon {
    pub(crate) fn create(&mut self, request: NetCreate) -> Result<NetworkReport, Error> {
        let NetCreate {
            network,
            listen,
            advertise,
            name,
            subnet,
            address,
            routing,
            use_bridge,
            nat,
            shared,
        } = request;
        let nat = NatSettings::default().with(&nat)?;
        self.draft().prepare_bridge(&network, use_bridge)?;
        let now = self.clock.now().wall;
        check_date(now, 0)?;
        let founding = Founding {
            name: name.unwrap_or_else(host_name),
            subnet: subnet.or(address).or_else(|| self.free_subnet()),
            address,
            charter: amended(Charter::default(), Some(routing), &shared)?,
        };
        let (credentials, roster) = found(NodeKey(Secret::generate()), founding, now)
            .map_err(|fault| Kind::Invalid.because(fault))?;
        let (advertise, sockets) =
            (contacts(&advertise)?, self.binder.choose(listen, &self.config)?);
        let membership = Membership { credentials, roster, hints: BTreeMap::new() };
        let entry = Entry { network, use_bridge, sockets, advertise, nat };
        let id = self.enter(entry, membership, Change::default())?.id;
        Ok(self.network_report(&self.nodes.all[&id]))
    }

    /// A /16 of 10/8 in which this host has no address. It is drawn at random, from above those that
    /// people pick, so that two networks are unlikely to overlap.
    fn free_subnet(&mut self) -> Option<IpNet> {
        let own = self.devices.host.netlink.global_addresses().unwrap_or_default();
        let [first] = random::<1>();
        let subnet = |step: u8| {
            IpNet::new_assert(Ipv4Addr::new(10, 128 | first.wrapping_add(step), 0, 0).into(), 16)
        };
        (0..128).map(subnet).find(|subnet| own.iter().all(|(_, ip)| !subnet.contains(ip)))
    }

    fn enter(
        &mut self,
        entry: Entry,
        membership: Membership,
        change: Change,
    ) -> Result<&mut Node, Error> {
        let (
            Entry { network: name, use_bridge, sockets, advertise, nat },
            Membership { credentials, mut roster, hints },
        ) = (entry, membership);
        let mut draft = self.draft();
        draft.change = change;
        draft.prepare_bridge(&name, use_bridge)?;
        let (id, listen, (tuning, plans, invites, policies)) =
            (Uuid::new_v4(), sockets.address(), Default::default());
        let network = Network {
            id,
            name: name.clone(),
            credentials,
            listen,
            advertise,
            tuning,
            nat,
            plans,
            hints,
            invites,
            pop: None,
            policies,
            last_policy: 0,
        };
        draft.add_network(network, &roster)?;
        roster.take_changed();
        let (config, workers) = (draft.config.network(&name)?.clone(), self.binder.workers);
        let node = Node::new(config, roster.into(), Ok(sockets), workers, self.clock.now())?;
        self.commit(draft.config, draft.change)?;
        self.nodes.insert(node);
        self.follow_host();
        self.nodes.get_mut(&name)
    }

    pub(crate) fn join(&mut self, caller: Caller, request: NetJoin) -> Result<(), Error> {
        let NetJoin { token, listen, advertise, name, address, network, use_bridge, nat } = request;
        let nat = NatSettings::default().with(&nat)?;
        let token: Token = token.parse().map_err(|fault| Kind::Invalid.because(fault))?;
        if let Some(same) =
            self.config.networks.values().find(|it| it.credentials.network == token.network)
        {
            let name = &same.name;
            return Err(Kind::Exists.because(format!(
                "this node has joined that network already, as {name}; to join anew, first use \
                 `vswitch net leave {name}`"
            )));
        }
        let network = network.unwrap_or_else(|| token.name.clone());
        self.draft().prepare_bridge(&network, use_bridge)?;
        name.as_deref().map_or(Ok(()), check_name).map_err(|fault| Kind::Invalid.because(fault))?;
        check_date(self.clock.now().wall, token.issued)?;
        let (advertise, sockets) =
            (contacts(&advertise)?, self.binder.choose(listen, &self.config)?);

        let applicant = Uuid::from_u64_pair(token.admin.0, token.invite);
        let key = self.applicant_key(applicant)?;
        let names = name.map_or_else(
            || vec![host_name(), format!("{}-{:.6}", host_name(), key.public().id().to_string())],
            |name| vec![name],
        );
        let entry = Entry { network, use_bridge, sockets, advertise, nat };
        self.errands.start(move || {
            let outcome = seek_admission(&token, key, (names, address), &entry);
            Finished::Joined(Box::new(Joined { caller, applicant, entry, outcome }))
        })
    }

    fn applicant_key(&mut self, applicant: Uuid) -> Result<NodeKey, Error> {
        let rows = self.store.rows(APPLICANT).map_err(|fault| Kind::Storage.because(fault))?;
        let stored = rows.into_iter().find(|(id, _)| *id == applicant);
        if let Some(key) =
            stored.and_then(|(_, mut row)| serde_json::from_value(row.remove("key")?).ok())
        {
            return Ok(key);
        }
        let (key, mut change) = (NodeKey(Secret::generate()), Change::default());
        change.put(
            APPLICANT,
            applicant,
            Row::from_iter([("key".to_owned(), serde_json::json!(key))]),
        );
        self.commit(self.config.clone(), change)?;
        Ok(key)
    }

    pub(crate) fn finish_joining(&mut self, Joined { caller, applicant, entry, outcome }: Joined) {
        let (end, mut change) = (self.clock.ms() + SETTLE_MS, Change::default());
        change.delete(APPLICANT, applicant);
        match outcome.and_then(|membership| self.enter(entry, membership, change)) {
            Ok(node) => node.joining = Some((caller, end)),
            Err(error) => self.server.answer(caller, &Err(error)),
        }
    }
}
