//! What an admin does, and leaving. Each is stored before any other node hears of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use vswitch_api::network::{Departure, Invitation, NetInvite, NetLeave};
use vswitch_api::{Done, Error, Kind};
use vswitch_link::Route;
use vswitch_link::identity::random;
use vswitch_overlay::membership::{
    Admin, AdminError, Application, Charter, Invite, Member, Refusal, Statement, Verdict,
};
use vswitch_overlay::{Standing, Ticket};
use vswitch_store::Change;
use vswitch_workers::NetworkId;

use super::Node;
use crate::Daemon;
use crate::clock::{check_date, unix};
use crate::config::{Config, record_members};
use crate::edit::{Draft, within};
use crate::server::Caller;

const DAY: u64 = 24 * 60 * 60;
const MAX_INVITES: usize = 65_536;
/// A token names so many of this node's contacts, and one each of so many neighbours.
const OWN_WAYS_IN: usize = 5;
const OTHER_WAYS_IN: usize = 3;
/// How long a leaving node waits for its neighbours to close their links.
const FAREWELL_MS: u64 = 1500;

impl Node {
    fn as_admin(&self, now: SystemTime) -> Result<Admin<'_>, Error> {
        Admin::new(self.overlay.credentials(), self.overlay.roster(), now).map_err(|fault| {
            let admins = self.overlay.roster().members().filter(|member| member.is_admin());
            let names: Vec<_> = admins.take(8).map(|admin| &*admin.admission.name).collect();
            Kind::Refused.because(format!(
                "{fault} {}, whose admins are: {}",
                self.name(),
                names.join(", ")
            ))
        })
    }

    /// Signs a new charter.
    pub fn enact(&self, charter: Charter) -> Result<Statement, Error> {
        self.as_admin(SystemTime::now())?
            .enact(charter)
            .map_err(|fault| Kind::Invalid.because(fault))
    }

    /// Records the rows that the roster will have once it has taken in `statements`.
    fn record(&self, statements: &[Statement], change: &mut Change) {
        let mut roster = self.overlay.roster().clone();
        // Those that it does not take, it will not take later either.
        statements.iter().for_each(|statement| _ = roster.merge(statement));
        let changed = roster.take_changed().into_iter().chain(self.unsaved.iter().copied());
        record_members(self.config.id, Some(&roster), changed, change);
    }
}

impl Daemon {
    pub(super) fn invite(&mut self, request: &NetInvite) -> Result<Invitation, Error> {
        let (now, node) = (self.clock.now(), self.nodes.get(&request.network)?);
        let admin = node.as_admin(now.wall)?;
        check_date(now.wall, 0)?;
        let uses = within("uses", request.uses.unwrap_or(1), 1..=65_536)?;
        let lifetime = within("expires", request.expires.unwrap_or(DAY), 1..=3650 * DAY)?;
        let (id, expires) = (u64::from_ne_bytes(random()), unix(now.wall) + lifetime);
        let invite = Invite { id, expires, uses, admitted: Vec::new() };

        let own = node.overlay.settings().contacts.iter().take(OWN_WAYS_IN).cloned();
        let others =
            node.overlay.adjacencies().filter(|it| !it.course.is_relayed).filter_map(|adjacency| {
                let presence = &node.overlay.roster().get(adjacency.peer)?.presence;
                let name = presence.contacts.iter().find(|it| it.address().is_none());
                Some((
                    presence.reach.hidden,
                    name.cloned().unwrap_or(adjacency.course.route.nominal().into()),
                ))
            });
        let mut others: Vec<_> = others.collect();
        others.sort_by_key(|(is_hidden, _)| *is_hidden);
        let others = others.into_iter().take(OTHER_WAYS_IN).map(|(_, contact)| contact);
        let mut token = admin.token(&invite, request.network.clone(), own.chain(others).collect());
        token.relayed.extend(node.overlay.settings().reach.turn);
        if token.ways_in.is_empty() && token.relayed.is_empty() {
            return Err(Kind::Refused.because(
                "this host has no address to put in a token; name one with `vswitch net set --advertise`",
            ));
        }
        let Draft { mut config, change, .. } = self.draft();
        let invites = Arc::make_mut(&mut config.network_mut(&request.network)?.invites);
        invites.retain(|_, other| unix(now.wall) < other.expires);
        if invites.len() >= MAX_INVITES {
            return Err(Kind::Limit.because(format!("{MAX_INVITES} tokens have yet to expire")));
        }
        invites.insert(id, invite);
        self.commit(config, change)?;
        let relayed = token.relayed.iter().map(|&remote| Route::Turn { remote }.to_string());
        let ways_in = token.ways_in.iter().map(ToString::to_string).chain(relayed).collect();
        Ok(Invitation { token: token.to_string(), uses, expires, ways_in })
    }

    pub(super) fn judge(&mut self, id: NetworkId, ticket: Ticket, application: &Application) {
        let verdict = self.reach_verdict(id, ticket, application);
        let node = self.nodes.at(id);
        if verdict.is_ok() {
            tracing::info!("{}: admitted {}", node.name(), application.name);
        }
        node.overlay.answer(ticket, verdict, self.clock.now());
    }

    fn reach_verdict(
        &mut self,
        id: NetworkId,
        ticket: Ticket,
        application: &Application,
    ) -> Verdict {
        let node = &self.nodes.all[&id];
        let admin = node.as_admin(self.clock.now().wall).map_err(|_| Refusal::Altered)?;
        let mut invite = node.config.invites.get(&application.invite).cloned();
        let grant = admin.judge(application, invite.as_mut(), ticket.via)?;

        let failed =
            |error: Error| Refusal::Other(format!("the admin cannot admit anyone: {error}"));
        let Draft { mut config, mut change, .. } = self.draft();
        node.record(&grant.statements, &mut change);
        let invites = &mut config.network_mut(node.name()).map_err(failed)?.invites;
        Arc::make_mut(invites).extend(invite.map(|invite| (invite.id, invite)));
        self.commit(config, change).map_err(failed)?;
        Ok(grant)
    }

    /// Revokes or appoints the member that `target` names.
    pub(crate) fn decree(
        &mut self,
        (network, target): (&str, &str),
        decide: impl FnOnce(&Admin<'_>, &Member) -> Result<Vec<Statement>, AdminError>,
    ) -> Result<Done, Error> {
        let (now, node) = (self.clock.now(), self.nodes.get(network)?);
        let statements = decide(&node.as_admin(now.wall)?, node.member(target)?);
        let statements = statements.map_err(|fault| Kind::Refused.because(fault))?;
        let Draft { config, mut change, .. } = self.draft();
        node.record(&statements, &mut change);
        self.commit(config, change)?;
        self.nodes.get_mut(network)?.overlay.announce(statements, now);
        Ok(Done {})
    }

    /// Commits a draft, and then announces its charters.
    pub(crate) fn commit_with_charters(
        &mut self,
        (config, mut change): (Config, Change),
        charters: BTreeMap<String, Statement>,
    ) -> Result<(), Error> {
        for (network, charter) in &charters {
            self.nodes.get(network)?.record(std::slice::from_ref(charter), &mut change);
        }
        self.commit(config, change)?;
        for (network, charter) in charters {
            self.nodes.get_mut(&network)?.overlay.announce(vec![charter], self.clock.now());
        }
        Ok(())
    }

    pub(crate) fn leave(&mut self, caller: Caller, request: &NetLeave) -> Result<(), Error> {
        let (now, node) = (self.clock.now(), self.nodes.get(&request.network)?);
        let (id, overlay) = (node.id, &node.overlay);
        let is_member = overlay.standing() == Standing::Member;
        let admins = || overlay.roster().members().filter(|member| member.is_admin());
        let has_others = overlay.roster().size() > 1;
        if !request.force && is_member && has_others && admins().map(|it| it.id).eq([overlay.id()])
        {
            return Err(Kind::Refused.because(
                "this is the network's only admin, and no one could join after it; use `vswitch net \
                 promote` first, or --force",
            ));
        }
        let announced = !is_member || !has_others || overlay.links().next().is_some();
        let mut draft = self.draft();
        let bridge_kept = draft.remove_network(&request.network)?;
        self.commit(draft.config, draft.change)?;
        let node = self.nodes.at(id);
        node.leaving = Some((caller, now.ms + FAREWELL_MS, Departure { announced, bridge_kept }));
        node.overlay.leave(now);
        Ok(())
    }
}
