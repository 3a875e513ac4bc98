//! How machines become members, and what admins do.

use vswitch_link::identity::{Credentials, NodeKey, Secret};
use vswitch_link::{Call, Event, Route};
use vswitch_overlay::membership::{
    Admin, AdminError, Admission, Application, Charter, Fact, Founding, Invite, Member, Presence,
    Refusal, Statement, Token, Verdict, found,
};
use vswitch_overlay::{Ticket, Tuning};

use crate::machine::{Activity, Stored};
use crate::pops::card_of;
use crate::underlay::address_of;
use crate::{Conditions, Network};

/// Longer than a call and an admin's verdict can take together.
const JOIN_MS: u64 = 10_000;

fn name_of(machine: usize) -> String {
    format!("node-{machine}")
}

impl Network {
    /// A network whose founder, machine 0, is its only member.
    pub fn found(seed: u64, conditions: Conditions, tuning: Tuning) -> Network {
        Network::quick_start(seed, conditions, &[tuning])
    }

    /// A network with one machine for each tuning, of which there is at least one. They start
    /// together, knowing all members and having no links. Machine 0 is the founder.
    pub fn quick_start(seed: u64, conditions: Conditions, tunings: &[Tuning]) -> Network {
        Network::start(seed, conditions, tunings, Charter::default(), 0)
    }

    /// The same, with so many machines of the usual tuning, and these settings for the network.
    pub fn chartered(seed: u64, conditions: Conditions, nodes: usize, charter: Charter) -> Network {
        Network::start(seed, conditions, &vec![Tuning::default(); nodes], charter, 0)
    }

    /// The machines below `pops` are PoPs.
    pub(crate) fn start(
        seed: u64,
        conditions: Conditions,
        tunings: &[Tuning],
        charter: Charter,
        pops: usize,
    ) -> Network {
        let mut network = Network::empty(seed, conditions);
        let (wall, founding) =
            (network.now().wall, Founding { name: name_of(0), charter, ..Founding::default() });
        let (founder, mut roster) =
            found(network.new_key(), founding, wall).expect("the name is a good one");
        let model = roster.members().next().expect("the founder is a member").admission.clone();
        let mut members = vec![founder.clone()];
        for machine in 1..tunings.len() {
            let (private, name) = (network.new_key(), name_of(machine));
            let key = private.public();
            let admission = Admission { key, name, admin_chain: Vec::new(), ..model.clone() };
            roster.restore([Statement::sign(&founder, key.id(), 1, Fact::Admission(admission))]);
            members.push(Credentials {
                key: private,
                network: founder.network,
                chain: founder.admit(key, wall).expect("the founder is an admin"),
                admin_chain: Vec::new(),
            });
        }
        // A founder that is alone has not said where it is.
        for (machine, member) in members.iter().enumerate().filter(|_| tunings.len() > 1) {
            let contacts = vec![address_of(machine).into()];
            let pop = (machine < pops).then(|| card_of(machine));
            let presence = Fact::Presence(Presence { contacts, pop, ..Presence::default() });
            roster.restore([Statement::sign(member, member.id(), 1, presence)]);
        }
        for (member, &tuning) in members.into_iter().zip(tunings) {
            let id = member.id();
            let machine = network.add(id, tuning, Some(Stored::new((member, roster.clone()))));
            network.machines[machine].pop = (machine < pops).then(|| card_of(machine));
            network.restart(machine);
        }
        network
    }

    fn new_key(&mut self) -> NodeKey {
        NodeKey(Secret(std::array::from_fn(|_| self.rng.u8(..))))
    }

    fn admin(&self, machine: usize) -> Result<Admin<'_>, AdminError> {
        let overlay = self.overlay(machine);
        Admin::new(overlay.credentials(), overlay.roster(), self.now().wall)
    }

    fn stored(&mut self, machine: usize) -> &mut Stored {
        self.machines[machine].stored.as_mut().expect("the machine was admitted")
    }

    /// Makes a token that admits `uses` nodes and does not expire.
    pub fn invite(&mut self, admin: usize, uses: u32) -> Result<Token, AdminError> {
        let invite = Invite { id: self.rng.u64(..), expires: u64::MAX, uses, admitted: Vec::new() };
        let ways_in = vec![address_of(admin).into()];
        let token = self.admin(admin)?.token(&invite, "sim".to_owned(), ways_in);
        self.stored(admin).invites.push(invite);
        Ok(token)
    }

    /// Adds a machine that applies with `token` by way of the machine `via`, and returns at once.
    /// It is on `via`'s side of any partition.
    pub fn start_joining(&mut self, token: &Token, via: usize, tuning: Tuning) -> usize {
        let key = self.new_key();
        let machine = self.add(key.public().id(), tuning, None);
        let (token, name) = (Box::new(token.clone()), name_of(machine));
        self.machines[machine].activity = Activity::Applying { token, key, name };
        let stations = &mut self.links.underlay.stations;
        (stations[machine].running, stations[machine].side) = (true, stations[via].side);
        let call = Call::new(None, Route::to(address_of(via)), 0);
        self.links.dial(machine, call, true, self.now_ms);
        machine
    }

    /// The same, but runs until the verdict. The new machine has no links yet.
    pub fn join(&mut self, token: &Token, via: usize, tuning: Tuning) -> Result<usize, Refusal> {
        let machine = self.start_joining(token, via, tuning);
        self.run_until(JOIN_MS, |network| {
            !matches!(network.machines[machine].activity, Activity::Applying { .. })
        });
        match &self.machines[machine].activity {
            Activity::Running(_) => Ok(machine),
            Activity::Refused(refusal) => Err(refusal.clone()),
            _ => Err(Refusal::Other("no verdict came".to_owned())),
        }
    }

    /// Takes an applicant one step on.
    pub(crate) fn apply(&mut self, machine: usize, event: Event) {
        let Activity::Applying { token, key, name } = &self.machines[machine].activity else {
            return;
        };
        let outcome = match event {
            Event::Up { link, call: Some(_), .. } => {
                let application = Application::new(token, key.public(), name.clone(), None);
                let bytes = serde_json::to_vec(&application).expect("an application has no maps");
                return self.links.send_message(link, bytes, self.now_ms);
            }
            Event::Message { link, peer, bytes } => {
                let verdict: Verdict = serde_json::from_slice(&bytes).expect("it is a verdict");
                let via = self.links.far_machine(link);
                self.links.close(link, "the verdict has come", self.now_ms);
                verdict.map(|grant| {
                    let opened = grant.open(token, key.clone(), self.now().wall);
                    let mut stored = Stored::new(opened.expect("an admin's grant is sound"));
                    stored.hints.insert(peer, address_of(via).into());
                    stored
                })
            }
            Event::Down { reason, .. } | Event::DialFailed { reason, .. } => {
                Err(Refusal::Other(reason))
            }
            _ => return,
        };
        match outcome {
            Ok(stored) => {
                self.machines[machine].stored = Some(stored);
                self.restart(machine);
            }
            Err(refusal) => {
                self.crash(machine);
                self.machines[machine].activity = Activity::Refused(refusal);
            }
        }
    }

    pub(crate) fn judge(&mut self, machine: usize, ticket: Ticket, application: &Application) {
        let mut invites = std::mem::take(&mut self.stored(machine).invites);
        let invite = invites.iter_mut().find(|invite| invite.id == application.invite);
        let verdict = match self.admin(machine) {
            Ok(admin) => admin.judge(application, invite, ticket.via),
            Err(error) => Err(Refusal::Other(error.to_string())),
        };
        self.stored(machine).invites = invites;
        self.with_overlay(machine, |overlay, now| overlay.answer(ticket, verdict, now));
    }

    /// Has `admin` make `machine` an admin too.
    pub fn appoint(&mut self, admin: usize, machine: usize) -> Result<(), AdminError> {
        self.decree(admin, machine, |admin, member| admin.appoint(member))
    }

    /// Has `admin` revoke `machine`.
    pub fn revoke(&mut self, admin: usize, machine: usize) -> Result<(), AdminError> {
        self.decree(admin, machine, |admin, member| admin.revoke(member))
    }

    /// Has `admin` replace the network's settings.
    pub fn enact(&mut self, admin: usize, charter: Charter) -> Result<(), AdminError> {
        self.decree(admin, admin, |admin, _| Ok(vec![admin.enact(charter)?]))
    }

    fn decree(
        &mut self,
        admin: usize,
        machine: usize,
        sign: impl FnOnce(&Admin<'_>, &Member) -> Result<Vec<Statement>, AdminError>,
    ) -> Result<(), AdminError> {
        let member = self.overlay(admin).roster().get(self.id(machine));
        let statements = sign(&self.admin(admin)?, member.expect("the admin knows the member"))?;
        self.with_overlay(admin, |overlay, now| overlay.announce(statements, now));
        Ok(())
    }

    /// Has a machine leave for good. It goes on running.
    pub fn leave(&mut self, machine: usize) {
        self.with_overlay(machine, |overlay, now| overlay.leave(now));
    }
}
