//! A network of three members, whose keys are the same in every run.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};
use vswitch_link::identity::{Credentials, NodeKey, Secret};
use vswitch_overlay::membership::{Admin, Application, Founding, Invite, Roster, Token, found};

const FOUNDED: u64 = 1_800_000_000;

/// The members and what they know.
pub struct Network {
    /// The admin.
    pub founder: Credentials,
    /// The other two.
    pub members: [Credentials; 2],
    /// All three.
    pub roster: Roster,
    /// The token of [`invite`].
    pub token: Token,
    /// The words that [`Network::expand`] replaces.
    words: Vec<(&'static str, String)>,
}

/// The network, which is made once.
pub static NETWORK: LazyLock<Network> = LazyLock::new(Network::new);

/// When it was founded.
pub fn founded() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(FOUNDED)
}

/// The key of the node with this name.
pub fn key(name: &str) -> NodeKey {
    NodeKey(Secret([0; 32]).derive(name.as_bytes()))
}

/// An invite that has not been used.
pub fn invite() -> Invite {
    Invite { id: 1, expires: FOUNDED + 60, uses: 1, admitted: Vec::new() }
}

impl Network {
    fn new() -> Network {
        let subnet = "10.0.0.0/24".parse().ok();
        let founding = Founding { name: "founder".into(), subnet, ..Founding::default() };
        let (founder, mut roster) = found(key("founder"), founding, founded()).unwrap();
        let admin = Admin::new(&founder, &roster, founded()).unwrap();
        let token = admin.token(&invite(), "lab".into(), Vec::new());
        let apply = |name: &str| Application::new(&token, key(name).public(), name.into(), None);
        let judge = |roster: &Roster, name| {
            let admin = Admin::new(&founder, roster, founded()).unwrap();
            admin.judge(&apply(name), Some(&mut invite()), founder.id()).unwrap()
        };
        let members = ["a", "b"].map(|name| {
            let grant = judge(&roster, name);
            grant.statements.iter().for_each(|statement| _ = roster.merge(statement).unwrap());
            grant.open(&token, key(name), founded()).unwrap().0
        });
        let grant = judge(&roster, "new");
        let words = [
            ("$FOUNDER", json!(founder.id())),
            ("$A_KEY", json!(key("a").public())),
            ("$APPLICATION", json!(apply("new"))),
            ("$A", json!(members[0].id())),
            ("$B", json!(members[1].id())),
            ("$NEW_KEY", json!(key("new").public())),
            ("$NEW", json!(key("new").public().id())),
            ("$CHAIN", json!(grant.chain)),
            ("$STATEMENTS", json!(grant.statements)),
        ];
        let words = words.map(|(word, value)| (word, value.to_string())).into();
        Network { founder, members, roster, token, words }
    }

    /// Replaces words such as `$A` with JSON that a fuzzer could not guess.
    pub fn expand(&self, text: &str) -> String {
        self.words.iter().fold(text.to_owned(), |text, (word, json)| text.replace(word, json))
    }
}

/// A statement in JSON. `Statement::sign` would take only a claim that is well formed.
pub fn sign(issuer: &Credentials, claim: &str) -> Value {
    let signed = [b"vswitch statement 1\0", &issuer.network.0[..], claim.as_bytes()].concat();
    json!({ "claim": claim, "signature": BASE64.encode(issuer.key.sign(&signed)) })
}
