//! The control messages between members. Each is one JSON object.

use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;
use vswitch_link::identity::Certificate;
use vswitch_nat::discovery::Witness;
use vswitch_tunnelless::Letter;

use crate::membership::{Application, Statement, Verdict};
use crate::node::Wish;
use crate::planes::Note;

/// Why a node wants a link, by what the far end is to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// One of the next nodes clockwise.
    Successor,
    /// The next node anticlockwise.
    Predecessor,
    /// A short cut across the ring.
    Long,
    /// A node that it sends much to.
    OnDemand,
    /// A node that carries the packets of other links for it.
    Carrier,
    /// Any member, where each links to each.
    Mesh,
    /// One of Chord's fingers.
    Finger,
    /// A member that it exchanges letters about tunnelless paths with.
    Pop,
}

impl Role {
    /// What the near end is to the far end.
    pub fn mirrored(self) -> Role {
        match self {
            Role::Successor => Role::Predecessor,
            Role::Predecessor => Role::Successor,
            other => other,
        }
    }

    /// Whether a node needs the link in order to be reached at all or to steer, so that no cap applies.
    pub(crate) fn is_essential(self) -> bool {
        matches!(self, Role::Successor | Role::Predecessor | Role::Carrier | Role::Pop)
    }

    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Role::Successor => "successor",
            Role::Predecessor => "predecessor",
            Role::Long => "long",
            Role::OnDemand => "on-demand",
            Role::Carrier => "carrier",
            Role::Mesh => "mesh",
            Role::Finger => "finger",
            Role::Pop => "pop",
        }
    }
}

/// Tells one run of a node from another: when it started, and a random number. Of two that run at
/// once, the lesser keeps the identity.
pub type Boot = (u64, u32);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// The first message each way. The statements show that the sender is a member. A `pinned`
    /// link serves one of the caller's locators, or is a `lane`, and is no part of the ring.
    Hello {
        boot: Boot,
        pinned: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        lane: Option<u8>,
        statements: Vec<Statement>,
    },
    /// The sender lets the link's frames in.
    Welcome {
        role: Option<Role>,
    },
    /// The sender's reason for the link has changed.
    Want {
        role: Option<Role>,
    },
    /// The sender has no room for another link of the kind that was wanted.
    Decline {},
    /// What the sender wants of lanes has changed.
    Lanes(Wish),
    /// Asks whether the link is alive, because its node has called again.
    Ping {},
    Pong {},
    /// Two machines are running as the receiver.
    Clash {
        stand_down: bool,
    },
    /// A hash of the sender's roster.
    Digest {
        digest: u64,
    },
    /// The hashes of its parts, in answer to a digest that differed.
    Buckets {
        digests: Vec<u64>,
    },
    /// `news` is passed on as it is. Otherwise these mend a difference.
    Statements {
        statements: Vec<Statement>,
        news: bool,
    },
    /// Hosts behind the sender, each as a VLAN above a MAC.
    Leaves {
        vni: u32,
        hosts: Vec<u64>,
    },
    /// Between the planes of two neighbours.
    Note(Note),
    /// Between PoPs, or from an operator's node to one.
    Pop(Letter),
    /// Goes from neighbour to neighbour, as a frame would.
    Routed {
        to: NodeId,
        from: NodeId,
        ttl: u8,
        signal: Signal,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// A guest of the sender asks the admin that made its token.
    Apply {
        guest: u64,
        application: Application,
    },
    Verdict {
        guest: u64,
        verdict: Verdict,
    },
    /// Asks an admin for a new certificate.
    Renew {},
    Renewed {
        chain: Vec<Certificate>,
    },
    /// Asks for the receiver's links.
    Survey {},
    Links {
        links: Vec<(NodeId, Role)>,
    },
    /// About a trial of a NAT.
    Witness(Witness),
}

/// The bytes of a message.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(message).expect("messages have no maps whose keys are not strings")
}
