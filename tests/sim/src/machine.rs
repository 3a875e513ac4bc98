//! One machine: what it has stored, and the process that runs from that.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use vswitch_link::NodeId;
use vswitch_link::identity::{Credentials, NodeKey};
use vswitch_overlay::membership::{Invite, Refusal, Roster, Token};
use vswitch_overlay::{Contact, Now, Overlay, Plan, Settings, Start, Tuning};
use vswitch_relay::{FloodLimit, Segment, Tables, Vni};

use crate::soundings::Soundings;
use crate::underlay::{PORT, address_of};
use vswitch_tunnelless::Card;

/// A state folder.
#[derive(Clone)]
pub struct Stored {
    pub credentials: Credentials,
    pub roster: Roster,
    pub hints: BTreeMap<NodeId, Contact>,
    pub invites: Vec<Invite>,
    pub leases: Vec<(String, Option<IpAddr>)>,
}

impl Stored {
    pub fn new((credentials, roster): (Credentials, Roster)) -> Stored {
        let (hints, invites, leases) = Default::default();
        Stored { credentials, roster, hints, invites, leases }
    }
}

/// A running node.
pub struct Process {
    pub overlay: Overlay,
    pub tables: Tables,
    pub soundings: Soundings,
    /// The time for which it was last put on the agenda.
    pub wakes_at: Option<u64>,
    /// Bytes for each node since the last report to the control plane.
    pub traffic: BTreeMap<NodeId, u64>,
    /// Whether the host has sent a frame, so that the bridge knows it.
    pub knows_host: bool,
}

/// What a machine is doing.
pub enum Activity {
    Off,
    Applying { token: Box<Token>, key: NodeKey, name: String },
    Refused(Refusal),
    Running(Box<Process>),
}

pub struct Machine {
    pub tuning: Tuning,
    pub plans: BTreeMap<u8, Plan>,
    pub pop: Option<Card>,
    /// Absent until it is admitted.
    pub stored: Option<Stored>,
    pub activity: Activity,
    /// The control messages that it has sent, and their bytes.
    pub sent: (u64, u64),
}

impl Machine {
    pub fn new(tuning: Tuning, stored: Option<Stored>) -> Machine {
        Machine {
            tuning,
            plans: BTreeMap::new(),
            pop: None,
            stored,
            activity: Activity::Off,
            sent: (0, 0),
        }
    }

    pub fn settings(&self, number: usize) -> Settings {
        let contacts = vec![address_of(number).into()];
        Settings {
            tuning: self.tuning,
            plans: self.plans.clone(),
            contacts,
            port: PORT,
            pop: self.pop.clone(),
            ..Settings::default()
        }
    }

    pub fn process(&self) -> Option<&Process> {
        if let Activity::Running(process) = &self.activity { Some(process) } else { None }
    }

    pub fn process_mut(&mut self) -> Option<&mut Process> {
        if let Activity::Running(process) = &mut self.activity { Some(process) } else { None }
    }

    pub fn boot(&mut self, number: usize, seed: u64, now: Now) {
        let Stored { credentials, roster, hints, leases, .. } =
            self.stored.clone().expect("only a machine that was admitted can start");
        let settings = self.settings(number);
        let segments = vec![Arc::new(Segment::new(0, Vni::default(), None, 0))];
        let tables = Tables::new(segments, Arc::new(FloodLimit::new(self.tuning.flood_rate)), PORT);
        let mut overlay = Overlay::new(Start { credentials, roster, hints, settings, seed }, now);
        leases.into_iter().for_each(|(client, address)| overlay.restore_lease(client, address));
        self.activity = Activity::Running(Box::new(Process {
            overlay,
            soundings: Soundings::default(),
            tables,
            wakes_at: None,
            traffic: BTreeMap::new(),
            knows_host: false,
        }));
    }

    /// Brings the state folder up to date.
    pub fn store(&mut self) {
        if let (Activity::Running(process), Some(stored)) = (&self.activity, &mut self.stored) {
            stored.credentials = process.overlay.credentials().clone();
            stored.roster = process.overlay.roster().clone();
            stored.leases = crate::keys::leases(&process.overlay);
            let adjacencies = process.overlay.adjacencies();
            stored
                .hints
                .extend(adjacencies.map(|link| (link.peer, link.course.route.nominal().into())));
        }
    }
}
