//! Signed statements about one node.

use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;
use vswitch_link::identity::{
    Certificate, Credentials, Fingerprint, PublicKey, base64_bytes, sha256,
};
use vswitch_tunnelless::Card;

use super::Charter;
use crate::{Contact, MAX_LOCATORS, Reach, Weighted};

/// The most contacts that a node publishes.
pub const MAX_CONTACTS: usize = 16;
const MAX_HOMES: usize = 8;
const MAX_NAME: usize = 63;
const MAX_CLAIM: usize = 12 << 10;

/// An admin's word that a node is a member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    /// Its key.
    pub key: PublicKey,
    /// Its name.
    pub name: String,
    /// The address of its host interface.
    pub address: Option<IpNet>,
    /// Where the network's addresses come from.
    pub subnet: Option<IpNet>,
    /// When it was first admitted, in Unix seconds.
    pub since: u64,
    /// The certificates with which it admits others. Empty unless it is an admin.
    pub admin_chain: Vec<Certificate>,
}

/// A node's own word on where it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Presence {
    /// Ways to reach it, of which any one will do.
    pub contacts: Vec<Contact>,
    /// Addresses over which neighbours are to spread their flows.
    pub locators: Vec<Weighted<SocketAddr>>,
    /// What stands in the way of a call.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reach: Reach,
    /// The members through which it can be called.
    #[serde(default, skip_serializing_if = "is_default")]
    pub homes: Vec<NodeId>,
    /// What it is as a PoP, if it is one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pop: Option<Card>,
    /// It has left for good.
    pub left: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// An admin's word that a node is a member no longer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// If the node was an admin: the admins whose appointment by it stands. All else that it signed
    /// falls, so the revoker signs that anew.
    pub upholds: Vec<NodeId>,
}

/// What a statement says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant is its type")]
pub enum Fact {
    Admission(Admission),
    Presence(Presence),
    Revocation(Revocation),
    /// It is filed under the founder, whom every member knows.
    Charter(Charter),
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Claim {
    subject: NodeId,
    issuer: NodeId,
    version: u64,
    fact: Fact,
}

/// The claim is kept as the text that was signed, so that fields of a later release survive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Signed {
    claim: String,
    #[serde(with = "base64_bytes")]
    signature: [u8; 64],
}

/// A fact about a node, with a signature that may not have been checked. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Signed", into = "Signed")]
pub struct Statement(Arc<(Signed, Claim)>);

/// Says what is wrong with a node's name, if anything.
pub fn check_name(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    if name.is_empty() || name.len() > MAX_NAME || !name.chars().all(allowed) {
        let shown: String = name.chars().take(MAX_NAME + 1).collect();
        return Err(format!(
            "the node name {shown:?} is not 1 to {MAX_NAME} bytes of letters, digits, '-', '_' and '.'"
        ));
    }
    Ok(())
}

impl TryFrom<Signed> for Statement {
    type Error = String;

    fn try_from(signed: Signed) -> Result<Statement, String> {
        let claim: Claim =
            serde_json::from_str(&signed.claim).map_err(|error| error.to_string())?;
        let sound = match &claim.fact {
            Fact::Admission(admission) => {
                check_name(&admission.name)?;
                admission.key.id() == claim.subject
            }
            Fact::Presence(Presence { contacts, locators, homes, pop, .. }) => {
                claim.issuer == claim.subject
                    && contacts.len() <= MAX_CONTACTS
                    && homes.len() <= MAX_HOMES
                    && pop.as_ref().is_none_or(Card::is_sound)
                    && locators.len() <= MAX_LOCATORS
                    && locators.iter().all(|locator| locator.weight > 0)
            }
            Fact::Revocation(_) => claim.issuer != claim.subject,
            Fact::Charter(charter) => charter.check().map(|()| true)?,
        };
        match sound && signed.claim.len() <= MAX_CLAIM {
            true => Ok(Statement(Arc::new((signed, claim)))),
            false => Err("the statement contradicts itself or is too large".to_owned()),
        }
    }
}

impl From<Statement> for Signed {
    fn from(statement: Statement) -> Signed {
        statement.0.0.clone()
    }
}

fn signed_bytes(network: Fingerprint, claim: &str) -> Vec<u8> {
    [b"vswitch statement 1\0", &network.0[..], claim.as_bytes()].concat()
}

impl Statement {
    /// Signs a fact about `subject`. Of two statements of one kind, the higher version holds.
    pub fn sign(issuer: &Credentials, subject: NodeId, version: u64, fact: Fact) -> Statement {
        let claim = Claim { subject, issuer: issuer.id(), version, fact };
        let text = serde_json::to_string(&claim).expect("the keys of a claim's maps are numbers");
        let signature = issuer.key.sign(&signed_bytes(issuer.network, &text));
        Statement(Arc::new((Signed { claim: text, signature }, claim)))
    }

    /// The node that it is about.
    pub fn subject(&self) -> NodeId {
        self.0.1.subject
    }

    /// The node that is said to have signed it.
    pub fn issuer(&self) -> NodeId {
        self.0.1.issuer
    }

    /// What it says.
    pub fn fact(&self) -> &Fact {
        &self.0.1.fact
    }

    /// The version for a statement that is to replace this one.
    pub fn next_version(&self) -> u64 {
        self.0.1.version.saturating_add(1)
    }

    pub(crate) fn is_signed_by(&self, key: PublicKey, network: Fingerprint) -> bool {
        key.signed(&signed_bytes(network, &self.0.0.claim), &self.0.0.signature)
    }

    /// Admissions, presences, revocations and charters are kinds 0 to 3.
    pub(crate) fn kind(&self) -> usize {
        match self.fact() {
            Fact::Admission(_) => 0,
            Fact::Presence(_) => 1,
            Fact::Revocation(_) => 2,
            Fact::Charter(_) => 3,
        }
    }

    /// Appointments and departures are for good, whatever the version of a rival.
    pub(crate) fn rank(&self) -> impl Ord + use<> {
        let lasting = match self.fact() {
            Fact::Admission(admission) => !admission.admin_chain.is_empty(),
            Fact::Presence(presence) => presence.left,
            Fact::Revocation(_) | Fact::Charter(_) => false,
        };
        (lasting, self.0.1.version, self.0.0.signature)
    }

    /// Sorts statements so that each comes after those that it rests on.
    pub(crate) fn precedence(&self) -> (usize, usize) {
        match self.fact() {
            Fact::Admission(admission) => (0, admission.admin_chain.len().wrapping_sub(1)),
            _ => (self.kind(), 0),
        }
    }

    pub(crate) fn digest(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = sha256(&self.0.0.signature);
        u64::from_be_bytes([a, b, c, d, e, f, g, h])
    }

    /// No less than its length in a message, where the claim's quotes are escaped.
    pub(crate) fn wire_len(&self) -> usize {
        2 * self.0.0.claim.len() + 128
    }
}
