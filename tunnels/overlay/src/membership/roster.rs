//! The members of a network, in the order of the ring.
//!
//! They are kept in buckets by the top byte of their ID. Two nodes find where their rosters differ
//! by comparing the buckets' hashes, and a clone shares every bucket that it has not changed.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use vswitch_link::NodeId;
use vswitch_link::identity::{Fingerprint, PublicKey};
use vswitch_tunnelless::{AddressBook, Card, Directory};

use super::{Admission, Charter, Fact, Presence, Revocation, Statement};

/// The most nodes in a roster, counting those that are gone.
pub const MAX_MEMBERS: usize = 65_536;
const BUCKETS: usize = 256;

/// What is known of one node.
#[derive(Clone, Debug)]
pub struct Member {
    /// Its ID.
    pub id: NodeId,
    /// Its admission.
    pub admission: Admission,
    /// Where it is. Empty until it has said.
    pub presence: Presence,
    /// Its revocation.
    pub revocation: Option<Revocation>,
    /// The statements behind those three, and at the founder the charter.
    statements: [Option<Statement>; 4],
}

impl Member {
    /// Whether it has neither left nor been revoked.
    pub fn is_active(&self) -> bool {
        self.revocation.is_none() && !self.presence.left
    }

    /// Whether it was made an admin.
    pub fn is_admin(&self) -> bool {
        !self.admission.admin_chain.is_empty()
    }

    /// The statements about it.
    pub fn statements(&self) -> impl Iterator<Item = &Statement> {
        self.statements.iter().flatten()
    }

    /// The version that a new `fact` about it needs.
    pub(crate) fn next_version(&self, fact: &Fact) -> u64 {
        let same =
            |held: &&Statement| std::mem::discriminant(held.fact()) == std::mem::discriminant(fact);
        self.statements().find(same).map_or(1, Statement::next_version)
    }
}

#[derive(Clone, Default)]
struct Bucket {
    /// Sorted by ID.
    members: Vec<Arc<Member>>,
    active: usize,
    digest: u64,
}

/// Why a statement was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// It rests on a statement that has not arrived.
    #[error("it is about, or by, an unknown node")]
    Unknown,
    /// Its issuer is no admin, or no longer one.
    #[error("its issuer is not an admin")]
    NotAdmin,
    /// Its signature is wrong.
    #[error("its signature is wrong")]
    Forged,
    /// The roster is full.
    #[error("the network has {MAX_MEMBERS} members, which is the limit")]
    Full,
}

/// Two members that different admins gave the same name or address before hearing of each other.
#[derive(Debug, PartialEq, Eq)]
pub struct Clash {
    /// The name or the address.
    pub over: String,
    /// The member that had it first.
    pub first: NodeId,
    /// The other.
    pub second: NodeId,
}

/// Every node that was ever admitted to a network.
#[derive(Clone)]
pub struct Roster {
    network: Fingerprint,
    founder: PublicKey,
    founder_id: NodeId,
    buckets: Vec<Arc<Bucket>>,
    addresses: AddressBook,
    changed: BTreeSet<NodeId>,
}

fn bucket_of(id: NodeId) -> usize {
    (id.0 >> 56) as usize
}

impl Roster {
    /// An empty roster.
    pub fn new(network: Fingerprint, founder: PublicKey) -> Roster {
        Roster {
            network,
            founder,
            founder_id: founder.id(),
            buckets: vec![Arc::default(); BUCKETS],
            addresses: AddressBook::default(),
            changed: BTreeSet::new(),
        }
    }

    /// Puts back stored statements, each member's admission first. They were checked when they came.
    pub fn restore(&mut self, statements: impl IntoIterator<Item = Statement>) {
        statements.into_iter().for_each(|statement| self.record(statement));
        self.changed.clear();
    }

    /// The member with this ID, active or not.
    pub fn get(&self, id: NodeId) -> Option<&Member> {
        let members = &self.buckets[bucket_of(id)].members;
        Some(&members[members.binary_search_by_key(&id, |member| member.id).ok()?])
    }

    /// The member with this ID, if it is active.
    pub fn active(&self, id: NodeId) -> Option<&Member> {
        self.get(id).filter(|member| member.is_active())
    }

    /// The node that founded the network, active or not.
    pub(crate) fn founder(&self) -> Option<&Member> {
        self.get(self.founder_id)
    }

    /// The network's own settings.
    pub fn charter(&self) -> &Charter {
        let held = self.founder().and_then(|founder| founder.statements[3].as_ref());
        match held.map(Statement::fact) {
            Some(Fact::Charter(charter)) => charter,
            _ => Charter::USUAL,
        }
    }

    /// Every member, active or not, in the order of IDs.
    pub fn all(&self) -> impl Iterator<Item = &Member> {
        self.buckets.iter().flat_map(|bucket| &bucket.members).map(|member| &**member)
    }

    /// The active members, in the order of IDs.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.all().filter(|member| member.is_active())
    }

    /// How many are active.
    pub fn size(&self) -> usize {
        self.buckets.iter().map(|bucket| bucket.active).sum()
    }

    /// The other active members, clockwise from `id`.
    pub fn clockwise(&self, id: NodeId) -> impl DoubleEndedIterator<Item = &Member> {
        let (before, rest) = self.buckets.split_at(bucket_of(id));
        let (own, after) = (&rest[0].members, &rest[1..]);
        let (lower, higher) = own.split_at(own.partition_point(|member| member.id < id));
        let between = after.iter().chain(before).flat_map(|bucket| &bucket.members);
        let all = higher.iter().chain(between).chain(lower).map(|member| &**member);
        all.filter(move |member| member.id != id && member.is_active())
    }

    /// The active member that is `places` clockwise from the active member `id`.
    pub fn ahead(&self, id: NodeId, places: usize) -> Option<&Member> {
        let own = &self.buckets[bucket_of(id)].members;
        let mut places =
            places + own.iter().filter(|other| other.id < id && other.is_active()).count();
        for bucket in self.buckets.iter().cycle().skip(bucket_of(id)).take(BUCKETS + 1) {
            if places < bucket.active {
                return bucket
                    .members
                    .iter()
                    .filter(|member| member.is_active())
                    .nth(places)
                    .map(|m| &**m);
            }
            places -= bucket.active;
        }
        None
    }

    /// The statements about `id`, after those about the admins on which they rest.
    pub fn lineage(&self, id: NodeId) -> Vec<Statement> {
        let (mut statements, mut seen, mut next) = (Vec::new(), BTreeSet::from([id]), vec![id]);
        while let Some(id) = next.pop() {
            for statement in self.get(id).into_iter().flat_map(Member::statements) {
                next.extend(seen.insert(statement.issuer()).then(|| statement.issuer()));
                statements.push(statement.clone());
            }
        }
        statements.sort_by_key(Statement::precedence);
        statements
    }

    /// Takes in a statement if it is sound, and says whether it was news.
    pub fn merge(&mut self, statement: &Statement) -> Result<bool, Rejection> {
        let subject = self.get(statement.subject());
        let held = subject.and_then(|member| member.statements[statement.kind()].as_ref());
        if held.is_some_and(|held| held.rank() >= statement.rank()) {
            return Ok(false);
        }
        if subject.is_none() {
            if statement.kind() != 0 {
                return Err(Rejection::Unknown);
            }
            if self.buckets.iter().map(|bucket| bucket.members.len()).sum::<usize>() >= MAX_MEMBERS
            {
                return Err(Rejection::Full);
            }
        }
        if !statement.is_signed_by(self.authority(statement)?, self.network) {
            return Err(Rejection::Forged);
        }
        self.record(statement.clone());
        if statement.kind() == 2 && self.get(statement.subject()).is_some_and(Member::is_admin) {
            self.purge();
        }
        Ok(true)
    }

    /// The key of the statement's issuer, if that node may make it.
    fn authority(&self, statement: &Statement) -> Result<PublicKey, Rejection> {
        let is_admission = statement.kind() == 0;
        let is_founder = statement.subject() == self.founder_id;
        if statement.kind() == 3 && !is_founder {
            return Err(Rejection::NotAdmin);
        }
        if is_admission && statement.issuer() == statement.subject() {
            return is_founder.then_some(self.founder).ok_or(Rejection::NotAdmin);
        }
        let issuer = self.get(statement.issuer()).ok_or(Rejection::Unknown)?;
        let upheld = |revocation: &Revocation| {
            is_admission && revocation.upholds.contains(&statement.subject())
        };
        let may = statement.kind() == 1
            || issuer.is_admin() && issuer.revocation.as_ref().is_none_or(upheld);
        may.then_some(issuer.admission.key).ok_or(Rejection::NotAdmin)
    }

    /// Drops what revoked admins signed, and what rested on that. Whether a node heard such a
    /// statement before the revocation or after then makes no difference.
    fn purge(&mut self) {
        loop {
            let statements = self.all().flat_map(Member::statements);
            let fallen: Vec<_> =
                statements.filter(|held| self.authority(held).is_err()).cloned().collect();
            if fallen.is_empty() {
                return;
            }
            for statement in fallen {
                let mut member =
                    self.get(statement.subject()).filter(|_| statement.kind() != 0).cloned();
                if let Some(member) = &mut member {
                    member.statements[statement.kind()] = None;
                    member.revocation.take_if(|_| statement.kind() == 2);
                }
                self.put(statement.subject(), member);
            }
        }
    }

    fn record(&mut self, statement: Statement) {
        let id = statement.subject();
        let mut member = match (self.get(id).cloned(), statement.fact().clone()) {
            (Some(member), Fact::Admission(admission)) => Member { admission, ..member },
            (Some(member), Fact::Presence(presence)) => Member { presence, ..member },
            (Some(member), Fact::Revocation(revocation)) => {
                Member { revocation: Some(revocation), ..member }
            }
            (Some(member), Fact::Charter(_)) => member,
            (None, Fact::Admission(admission)) => {
                let (presence, statements) = Default::default();
                Member { id, admission, presence, revocation: None, statements }
            }
            (None, _) => return,
        };
        let kind = statement.kind();
        member.statements[kind] = Some(statement);
        self.put(id, Some(member));
    }

    fn put(&mut self, id: NodeId, member: Option<Member>) {
        let (old, active) = (self.card(id).cloned(), member.as_ref().filter(|it| it.is_active()));
        self.addresses.replace(id, old.as_ref(), active.and_then(|it| it.presence.pop.as_ref()));
        let bucket = Arc::make_mut(&mut self.buckets[bucket_of(id)]);
        let digest = |member: &Member| member.statements().fold(0, |all, one| all ^ one.digest());
        let index = bucket.members.partition_point(|other| other.id < id);
        if bucket.members.get(index).is_some_and(|other| other.id == id) {
            bucket.digest ^= digest(&bucket.members.remove(index));
        }
        if let Some(member) = member {
            bucket.digest ^= digest(&member);
            bucket.members.insert(index, Arc::new(member));
        }
        bucket.active = bucket.members.iter().filter(|member| member.is_active()).count();
        self.changed.insert(id);
    }

    /// The nodes whose entries have changed since the last call.
    pub fn take_changed(&mut self) -> BTreeSet<NodeId> {
        std::mem::take(&mut self.changed)
    }

    /// A hash that equal rosters share.
    pub fn digest(&self) -> u64 {
        self.buckets.iter().fold(0, |all, bucket| all ^ bucket.digest)
    }

    pub(crate) fn bucket_digests(&self) -> Vec<u64> {
        self.buckets.iter().map(|bucket| bucket.digest).collect()
    }

    /// The statements in the buckets whose hashes are not `theirs`, if those are one for each.
    pub(crate) fn differences(&self, theirs: &[u64]) -> Option<Vec<Statement>> {
        let theirs: &[u64; BUCKETS] = theirs.try_into().ok()?;
        let differing =
            self.buckets.iter().zip(theirs).filter(|(ours, theirs)| ours.digest != **theirs);
        let members = differing.flat_map(|(bucket, _)| &bucket.members);
        Some(members.flat_map(|member| member.statements()).cloned().collect())
    }

    /// An address of `card` that a PoP other than `own` has, with that PoP.
    pub fn rival_pop(&self, own: NodeId, card: &Card) -> Option<(IpAddr, &Member)> {
        self.addresses.rival(own, card).and_then(|(ip, pop)| Some((ip, self.get(pop)?)))
    }

    /// The names and addresses that two active members have.
    pub fn clashes(&self) -> Vec<Clash> {
        let mut members: Vec<_> = self.members().collect();
        members.sort_by_key(|member| (member.admission.since, member.id));
        let (mut holders, mut clashes) = (HashMap::new(), Vec::new());
        for Member { id, admission, .. } in members {
            let address = admission.address.map(|address| format!("address {}", address.addr()));
            for over in address.into_iter().chain([format!("name {}", admission.name)]) {
                let first = *holders.entry(over.clone()).or_insert(*id);
                clashes.extend((first != *id).then_some(Clash { over, first, second: *id }));
            }
        }
        clashes
    }
}
