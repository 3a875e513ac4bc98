use std::time::{Duration, SystemTime};

use vswitch_link::NodeId;
use vswitch_link::identity::{Credentials, NodeKey, Secret};

use super::*;

fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

fn key(name: &str) -> NodeKey {
    NodeKey(Secret([0; 32]).derive(name.as_bytes()))
}

fn invite(uses: u32) -> Invite {
    Invite { id: 1, expires: 1_800_000_060, uses, admitted: Vec::new() }
}

struct Net {
    founder: Credentials,
    roster: Roster,
}

impl Net {
    fn new(subnet: &str) -> Net {
        let founding =
            Founding { name: "f".into(), subnet: subnet.parse().ok(), ..Founding::default() };
        let (founder, roster) = found(key("f"), founding, now()).unwrap();
        Net { founder, roster }
    }

    fn admin<'a>(&'a self, credentials: &'a Credentials) -> Admin<'a> {
        Admin::new(credentials, &self.roster, now()).unwrap()
    }

    fn merge(&mut self, statements: &[Statement]) {
        statements.iter().for_each(|statement| _ = self.roster.merge(statement).unwrap());
    }

    fn apply(
        &mut self,
        by: &Credentials,
        invite: &mut Invite,
        (key, name, address): (NodeKey, &str, &str),
    ) -> Result<Credentials, Refusal> {
        let token = self.admin(by).token(invite, "lab".into(), Vec::new());
        let application = Application::new(&token, key.public(), name.into(), address.parse().ok());
        let grant = self.admin(by).judge(&application, Some(invite), by.id())?;
        self.merge(&grant.statements);
        Ok(grant.open(&token, key, now()).unwrap().0)
    }

    fn join(&mut self, by: &Credentials, name: &str) -> Credentials {
        self.apply(by, &mut invite(1), (key(name), name, "")).unwrap()
    }

    fn appoint(&mut self, by: &Credentials, name: &str) -> Credentials {
        let member = self.join(by, name);
        self.merge(&self.admin(by).appoint(self.roster.get(member.id()).unwrap()).unwrap());
        let admin_chain = self.roster.get(member.id()).unwrap().admission.admin_chain.clone();
        Credentials { admin_chain, ..member }
    }

    fn revocation(&self, by: &Credentials, id: NodeId) -> Vec<Statement> {
        self.admin(by).revoke(self.roster.get(id).unwrap()).unwrap()
    }

    fn names(&self) -> Vec<&str> {
        let mut names: Vec<_> =
            self.roster.members().map(|member| &*member.admission.name).collect();
        names.sort();
        names
    }
}

#[test]
fn a_token_works_once_but_the_same_node_may_ask_again() {
    let (mut net, mut invite) = (Net::new(""), invite(1));
    let founder = net.founder.clone();
    for _ in 0..2 {
        net.apply(&founder, &mut invite, (key("a"), "a", "")).unwrap();
    }
    assert_eq!(net.apply(&founder, &mut invite, (key("b"), "b", "")), Err(Refusal::Used));
    assert_eq!(net.apply(&founder, &mut invite, (key("a"), "other", "")), Err(Refusal::Used));
    net.merge(&net.revocation(&founder, key("a").public().id()));
    assert_eq!(net.apply(&founder, &mut invite, (key("a"), "a", "")), Err(Refusal::Used));
}

#[test]
fn an_expired_token_a_wrong_secret_and_a_changed_application_are_refused() {
    let net = Net::new("");
    let admin = net.admin(&net.founder);
    let token = admin.token(&invite(1), "lab".into(), Vec::new());
    let apply = |token: &Token| Application::new(token, key("a").public(), "a".into(), None);
    let judge = |application, mut invite| {
        admin.judge(&application, Some(&mut invite), NodeId(0)).unwrap_err()
    };
    assert_eq!(
        judge(apply(&token), Invite { expires: 1_800_000_000, ..invite(1) }),
        Refusal::Expired
    );
    assert_eq!(
        judge(apply(&Token { secret: [0; 16], ..token.clone() }), invite(1)),
        Refusal::Altered
    );
    let mut stolen = apply(&token);
    stolen.key = key("thief").public();
    assert_eq!(judge(stolen, invite(1)), Refusal::Altered);
}

#[test]
fn names_and_addresses_are_given_once_and_a_refusal_costs_no_use() {
    let (mut net, mut invite) = (Net::new("10.0.0.0/30"), invite(2));
    let (founder, subnet) = (net.founder.clone(), "10.0.0.0/30".parse().unwrap());
    let mut refusal =
        |name, address| net.apply(&founder, &mut invite, (key(name), name, address)).err();
    let ip = |host| [10, 0, 0, host].into();
    assert_eq!(refusal("a", "10.0.0.1/30"), Some(Refusal::AddressTaken(ip(1))));
    assert_eq!(refusal("a", "10.0.0.3/30"), Some(Refusal::OutsideSubnet(ip(3), subnet)));
    assert_eq!(refusal("a", ""), None);
    assert_eq!(refusal("b", ""), Some(Refusal::SubnetFull(subnet)));
    let taken = net.apply(&founder, &mut invite, (key("c"), "a", ""));
    assert_eq!(taken, Err(Refusal::NameTaken("a".into())));
    assert_eq!(
        net.roster.get(key("a").public().id()).unwrap().admission.address,
        "10.0.0.2/30".parse().ok()
    );
}

#[test]
fn a_member_that_is_no_admin_can_neither_admit_nor_revoke_nor_speak_for_another() {
    let mut net = Net::new("");
    let (founder, member) = (net.founder.clone(), net.join(&net.founder.clone(), "a"));
    let own = net.roster.get(member.id()).unwrap().admission.clone();
    let friend = Admission { key: key("b").public(), ..own.clone() };
    let promoted = Admission { admin_chain: founder.admin_chain.clone(), ..own };
    let digest = net.roster.digest();
    for (subject, fact) in [
        (friend.key.id(), Fact::Admission(friend)),
        (member.id(), Fact::Admission(promoted)),
        (founder.id(), Fact::Revocation(Revocation { upholds: Vec::new() })),
    ] {
        let statement = Statement::sign(&member, subject, 9, fact);
        assert_eq!(net.roster.merge(&statement), Err(Rejection::NotAdmin));
        let issuer = |id: NodeId| format!(r#"issuer\":\"{id}"#);
        let forged = serde_json::to_string(&statement)
            .unwrap()
            .replace(&issuer(member.id()), &issuer(founder.id()));
        let outcome = serde_json::from_str(&forged).map(|forged| net.roster.merge(&forged));
        assert!(matches!(outcome, Err(_) | Ok(Err(Rejection::Forged))));
    }
    let hearsay = Statement::sign(&member, founder.id(), 9, Fact::Presence(Presence::default()));
    assert!(serde_json::from_value::<Statement>(serde_json::to_value(hearsay).unwrap()).is_err());
    assert_eq!(net.roster.digest(), digest);
    assert!(Admin::new(&member, &net.roster, now()).is_err());
}

#[test]
fn revoking_the_founder_keeps_its_known_work_and_voids_the_rest_in_any_order() {
    let mut net = Net::new("");
    let founder = net.founder.clone();
    let (heir, gone) = (net.appoint(&founder, "heir"), net.join(&founder, "gone"));
    net.join(&founder, "kept");
    net.merge(&net.revocation(&founder, gone.id()));
    let revocation = net.revocation(&heir, founder.id());

    // Unknown to the heir, the founder appoints an accomplice, who admits another.
    let accomplice = net.appoint(&founder, "accomplice");
    net.join(&accomplice, "stranger");
    let mut all: Vec<_> =
        net.roster.all().flat_map(Member::statements).chain(&revocation).cloned().collect();
    net.merge(&revocation);
    assert_eq!(net.names(), ["heir", "kept"]);

    for seed in 0..20 {
        fastrand::Rng::with_seed(seed).shuffle(&mut all);
        let mut other = Roster::new(founder.network, founder.key.public());
        while all.iter().filter(|statement| other.merge(statement) == Ok(true)).count() > 0 {}
        assert_eq!(other.digest(), net.roster.digest(), "seed {seed}");
    }
}

#[test]
fn two_admins_that_give_out_one_name_are_found_out() {
    let mut net = Net::new("");
    let founder = net.founder.clone();
    let other = net.appoint(&founder, "other");
    let mut apart = Net { founder: founder.clone(), roster: net.roster.clone() };
    net.apply(&founder, &mut invite(1), (key("one"), "twin", "")).unwrap();
    let second = apart.apply(&other, &mut invite(1), (key("two"), "twin", "")).unwrap();
    net.merge(&apart.roster.lineage(second.id()));
    assert!(matches!(&net.roster.clashes()[..], [Clash { over, .. }] if over == "name twin"));
}

#[test]
fn walking_and_jumping_round_the_ring_agree() {
    let mut net = Net::new("");
    let founder = net.founder.clone();
    let ids: Vec<_> = (0..60).map(|n| net.join(&founder, &format!("n{n}")).id()).collect();
    net.merge(&net.revocation(&founder, ids[0]));
    for &id in &ids[1..] {
        let walked: Vec<_> = net.roster.clockwise(id).map(|member| member.id).collect();
        let jumped: Vec<_> =
            (1..60).map(|places| net.roster.ahead(id, places).unwrap().id).collect();
        assert!(walked.is_sorted_by_key(|&other| id.distance_to(other)));
        assert_eq!(walked, jumped);
    }
}
