//! Founding a network, and what admins do: invite, admit, appoint and revoke.
//!
//! Nothing here changes a roster. Each function returns statements, which the caller stores before
//! it lets anyone hear of them.

use std::net::IpAddr;
use std::time::SystemTime;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;
use vswitch_link::identity::{Certificate, Credentials, IdentityError, NodeKey, PublicKey, Secret};

use super::addresses::choose_address;
use super::token::proof_key;
use super::{
    Admission, Charter, Fact, MAX_MEMBERS, Member, Revocation, Roster, Statement, Token, check_name,
};
use crate::Contact;
use crate::message::encode;

fn unix(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// An admin's record of a token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invite {
    /// The token's number.
    pub id: u64,
    /// When it expires, in Unix seconds.
    pub expires: u64,
    /// How many nodes it admits.
    pub uses: u32,
    /// Those that it has admitted.
    pub admitted: Vec<NodeId>,
}

/// A request to be admitted. A member that passes it on can neither change it nor use it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Application {
    /// The admin that made the token.
    pub admin: NodeId,
    /// The token's number.
    pub invite: u64,
    /// The applicant's key.
    pub key: PublicKey,
    /// The name that it asks for.
    pub name: String,
    /// The address that it asks for.
    pub address: Option<IpNet>,
    proof: Secret,
}

impl Application {
    /// Applies with `token`.
    pub fn new(token: &Token, key: PublicKey, name: String, address: Option<IpNet>) -> Application {
        let (admin, invite, proof) = (token.admin, token.invite, Secret([0; 32]));
        let unproved = Application { admin, invite, key, name, address, proof };
        Application { proof: proof_key(&token.secret).derive(&unproved.request()), ..unproved }
    }

    fn request(&self) -> Vec<u8> {
        encode(&(self.key, &self.name, self.address))
    }
}

/// What a new member starts with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// Its certificate, and those of its issuers.
    pub chain: Vec<Certificate>,
    /// Its admission, and enough others to make a first link.
    pub statements: Vec<Statement>,
}

impl Grant {
    /// Checks the grant against the token, and gives the new member's credentials and roster.
    pub fn open(
        self,
        token: &Token,
        key: NodeKey,
        now: SystemTime,
    ) -> Result<(Credentials, Roster), IdentityError> {
        let credentials =
            Credentials { key, network: token.network, chain: self.chain, admin_chain: Vec::new() };
        credentials.verify(now)?;
        let unusable = || IdentityError::Unusable("it comes without an admission".to_owned());
        let mut roster = Roster::new(token.network, credentials.founder().ok_or_else(unusable)?);
        for statement in &self.statements {
            // Any that is not sound is left out, and the one that matters is looked for below.
            let _ = roster.merge(statement);
        }
        roster.active(credentials.id()).ok_or_else(unusable)?;
        Ok((credentials, roster))
    }
}

/// Why an applicant is not admitted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant's message says what it is")]
pub enum Refusal {
    #[error("the token is not one that this network's admin made; it may have been altered")]
    Altered,
    #[error("the token has expired; ask for a new one")]
    Expired,
    #[error("the token has been used; ask for a new one, or for one with --uses")]
    Used,
    #[error("the node name {0:?} is taken; choose another with --name")]
    NameTaken(String),
    #[error("the address {0} is taken; choose another with --address, or leave that out")]
    AddressTaken(IpAddr),
    #[error("the address {0} is not a host address of the network's subnet {1}")]
    OutsideSubnet(IpAddr, IpNet),
    #[error("the address {0} is in the network's pool for leases, {1}")]
    InPool(IpAddr, IpNet),
    #[error("the subnet {0} has no free address")]
    SubnetFull(IpNet),
    #[error("the admin that made the token cannot be reached")]
    AdminAway,
    #[error("{}", .0.replace(char::is_control, " "))]
    Other(String),
}

/// The answer to an application.
pub type Verdict = Result<Grant, Refusal>;

/// Why an admin's command cannot be carried out.
#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    /// A certificate cannot be made, or this node is no admin.
    #[error(transparent)]
    Identity(#[from] IdentityError),
    /// The founder's own name or address, or the charter, will not do.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// An admin leaves, and does not revoke itself.
    #[error("a node cannot revoke itself; use `vswitch net leave`")]
    OwnRevocation,
}

/// What the first node of a network chooses.
#[derive(Clone, Debug, Default)]
pub struct Founding {
    /// Its name.
    pub name: String,
    /// Its address. Without one, the first of the subnet.
    pub address: Option<IpNet>,
    /// Where addresses come from. Without one, the subnet of `address`.
    pub subnet: Option<IpNet>,
    /// The network's own settings.
    pub charter: Charter,
}

/// Makes a network whose only member and admin is the holder of `key`.
pub fn found(
    key: NodeKey,
    founding: Founding,
    now: SystemTime,
) -> Result<(Credentials, Roster), AdminError> {
    let Founding { name, address, subnet, charter } = founding;
    check_name(&name).and(charter.check()).map_err(Refusal::Other)?;
    let credentials = Credentials::found(key, now)?;
    let (key, subnet) = (credentials.key.public(), subnet.or(address).map(|net| net.trunc()));
    let mut roster = Roster::new(credentials.network, key);
    let address = choose_address(&roster, (subnet, charter.pool), address, 0)?;
    let admin_chain = credentials.admin_chain.clone();
    let admission = Admission { key, name, address, subnet, since: unix(now), admin_chain };
    let charter = (charter != *Charter::USUAL).then_some(Fact::Charter(charter));
    for fact in [Fact::Admission(admission)].into_iter().chain(charter) {
        let statement = Statement::sign(&credentials, key.id(), 1, fact);
        roster.merge(&statement).map_err(|rejection| Refusal::Other(rejection.to_string()))?;
    }
    Ok((credentials, roster))
}

/// A node that is an admin, with its view of the network.
pub struct Admin<'a> {
    credentials: &'a Credentials,
    roster: &'a Roster,
    own: &'a Member,
    now: SystemTime,
}

impl<'a> Admin<'a> {
    /// Fails unless the holder of `credentials` is an active admin.
    pub fn new(
        credentials: &'a Credentials,
        roster: &'a Roster,
        now: SystemTime,
    ) -> Result<Admin<'a>, AdminError> {
        let own =
            roster.active(credentials.id()).filter(|own| own.is_admin() && credentials.is_admin());
        Ok(Admin { credentials, roster, own: own.ok_or(IdentityError::NotAdmin)?, now })
    }

    /// Tokens' secrets are derived, so none is stored.
    fn secret(&self, invite: u64) -> [u8; 16] {
        let secret =
            self.credentials.key.0.derive(&[&b"invite"[..], &invite.to_be_bytes()].concat());
        std::array::from_fn(|index| secret.0[index])
    }

    /// The token for an invite.
    pub fn token(&self, invite: &Invite, name: String, ways_in: Vec<Contact>) -> Token {
        Token {
            network: self.credentials.network,
            admin: self.own.id,
            invite: invite.id,
            secret: self.secret(invite.id),
            issued: unix(self.now),
            expires: invite.expires,
            name,
            ways_in,
            relayed: Vec::new(),
        }
    }

    /// Judges an application that came by way of the member `via`, and notes the use in `invite`,
    /// the record of its token. One that was granted is granted again, since the answer may be lost.
    pub fn judge(
        &self,
        application: &Application,
        invite: Option<&mut Invite>,
        via: NodeId,
    ) -> Verdict {
        let Application { key, name, .. } = application;
        if !proof_key(&self.secret(application.invite))
            .derives(&application.request(), &application.proof)
        {
            return Err(Refusal::Altered);
        }
        let invite =
            invite.filter(|invite| unix(self.now) < invite.expires).ok_or(Refusal::Expired)?;
        let chain = self
            .credentials
            .admit(*key, self.now)
            .map_err(|error| Refusal::Other(error.to_string()))?;
        let mut statements = [self.own.id, via].map(|id| self.roster.lineage(id)).concat();
        match self.roster.get(key.id()) {
            Some(member) if member.is_active() && invite.admitted.contains(&member.id) => {
                let Admission { name: had, address, .. } = &member.admission;
                if had != name || application.address.is_some_and(|asked| Some(asked) != *address) {
                    return Err(Refusal::Used);
                }
                statements.extend(self.roster.lineage(member.id));
            }
            None if invite.admitted.len() < invite.uses as usize => {
                statements.push(self.admit(application)?);
                invite.admitted.push(key.id());
            }
            _ => return Err(Refusal::Used),
        }
        statements.sort_by_key(|statement| (statement.precedence(), statement.subject()));
        statements.dedup();
        Ok(Grant { chain, statements })
    }

    fn admit(
        &self,
        Application { key, name, address, .. }: &Application,
    ) -> Result<Statement, Refusal> {
        check_name(name).map_err(Refusal::Other)?;
        if self.roster.members().any(|member| member.admission.name == *name) {
            return Err(Refusal::NameTaken(name.clone()));
        }
        if self.roster.all().count() >= MAX_MEMBERS {
            return Err(Refusal::Other(super::Rejection::Full.to_string()));
        }
        // Admins that act at once would both pick the lowest free address.
        let alone = self.roster.members().filter(|member| member.is_admin()).count() == 1;
        let own = &self.own.admission;
        let admission = Admission {
            key: *key,
            name: name.clone(),
            address: choose_address(
                self.roster,
                (own.subnet, self.roster.charter().pool),
                *address,
                if alone { 0 } else { key.id().0 },
            )?,
            since: unix(self.now),
            admin_chain: Vec::new(),
            ..*own
        };
        Ok(Statement::sign(self.credentials, key.id(), 1, Fact::Admission(admission)))
    }

    fn restate(&self, member: &Member, fact: Fact) -> Statement {
        Statement::sign(self.credentials, member.id, member.next_version(&fact), fact)
    }

    /// Replaces the network's own settings.
    pub fn enact(&self, charter: Charter) -> Result<Statement, AdminError> {
        charter.check().map_err(Refusal::Other)?;
        let mut addresses = self.roster.members().filter_map(|member| member.admission.address);
        if let Some(pool) = charter.pool.filter(|&pool| Some(pool) != self.roster.charter().pool)
            && let Some(taken) = addresses.find(|address| pool.contains(&address.addr()))
        {
            let why = format!("pool {pool} holds {}, which is a member's address", taken.addr());
            return Err(Refusal::Other(why).into());
        }
        let founder = self.roster.founder().ok_or(IdentityError::NotAdmin)?;
        Ok(self.restate(founder, Fact::Charter(charter)))
    }

    /// Makes a member an admin.
    pub fn appoint(&self, member: &Member) -> Result<Vec<Statement>, AdminError> {
        if member.is_admin() {
            return Ok(Vec::new());
        }
        let admin_chain = self.credentials.appoint(member.admission.key, self.now)?;
        Ok(vec![self.restate(
            member,
            Fact::Admission(Admission { admin_chain, ..member.admission.clone() }),
        )])
    }

    /// Revokes a member. What it did as an admin, as far as this node knows of it, stands.
    pub fn revoke(&self, member: &Member) -> Result<Vec<Statement>, AdminError> {
        if member.id == self.own.id {
            return Err(AdminError::OwnRevocation);
        }
        let (mut statements, mut upholds) = (Vec::new(), Vec::new());
        for other in self.roster.all() {
            for statement in other.statements().filter(|held| held.issuer() == member.id) {
                match statement.fact() {
                    Fact::Presence(_) => {}
                    Fact::Admission(_) if other.is_admin() => upholds.push(other.id),
                    fact => statements.push(self.restate(other, fact.clone())),
                }
            }
        }
        statements.push(self.restate(member, Fact::Revocation(Revocation { upholds })));
        Ok(statements)
    }
}
