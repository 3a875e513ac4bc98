//! A rule of a flow table.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::action::Action;
use crate::pattern::Pattern;
use crate::text::{self, ActionList};
use crate::{ParseError, Ports};

/// The priority of a rule that names none.
pub(crate) const DEFAULT_PRIORITY: u16 = 0x8000;

/// The flags that a rule keeps for controllers, in the order of their bits.
pub(crate) const FLAGS: [&str; 3] = ["send_flow_rem", "no_packet_counts", "no_byte_counts"];

/// A match, its actions, and counters that all workers add to. It prints as one canonical line.
#[derive(Debug)]
pub struct Rule {
    pub(crate) pattern: Pattern,
    pub(crate) actions: Arc<[Action]>,
    pub(crate) settings: Settings,
    id: u64,
    added_ms: u64,
    used_ms: AtomicU64,
    packets: AtomicU64,
    bytes: AtomicU64,
}

/// What a rule's text says besides its match and its actions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    pub cookie: u64,
    pub priority: u16,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub table: u8,
    pub flags: u8,
}

/// The time-out that ended a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// No frame matched it for its idle time-out.
    Idle,
    /// It reached its hard time-out.
    Hard,
}

impl Rule {
    /// Reads one rule in `ovs-ofctl`'s syntax. `ports` gives the numbers of the ports it names.
    pub fn parse(text: &str, ports: &Ports) -> Result<Rule, ParseError> {
        text::RuleReader::new(ports).read(text)
    }

    pub(crate) fn new(pattern: Pattern, actions: Arc<[Action]>, settings: Settings) -> Rule {
        let [used_ms, packets, bytes] = [0; 3].map(AtomicU64::new);
        Rule { pattern, actions, settings, id: 0, added_ms: 0, used_ms, packets, bytes }
    }

    /// The rule as it enters a table.
    pub(crate) fn installed(self, id: u64, now_ms: u64) -> Rule {
        Rule { id, added_ms: now_ms, ..self }
    }

    /// The table that it belongs in.
    pub fn table(&self) -> u8 {
        self.settings.table
    }

    /// Of the rules that match a frame, that with the highest priority applies.
    pub fn priority(&self) -> u16 {
        self.settings.priority
    }

    /// A number that means something only to whoever wrote the rule.
    pub fn cookie(&self) -> u64 {
        self.settings.cookie
    }

    /// The seconds without a frame after which it expires; 0 for never.
    pub fn idle_timeout(&self) -> u16 {
        self.settings.idle_timeout
    }

    /// The seconds after which it expires in any case; 0 for never.
    pub fn hard_timeout(&self) -> u16 {
        self.settings.hard_timeout
    }

    /// Whether it has neither time-out.
    pub fn is_permanent(&self) -> bool {
        self.idle_timeout() == 0 && self.hard_timeout() == 0
    }

    /// The number that it was inserted with; 0 until then.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// When it was inserted.
    pub fn added_ms(&self) -> u64 {
        self.added_ms
    }

    /// The frames that it matched, as of each datapath's last flush. A super-frame counts once.
    pub fn packets(&self) -> u64 {
        self.packets.load(Relaxed)
    }

    /// The bytes in those frames as they reached the bridge.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Its match, without table and priority. Empty if it matches every frame.
    pub fn match_text(&self) -> String {
        self.pattern.expand().to_string()
    }

    /// What follows `actions=`.
    pub fn actions_text(&self) -> String {
        ActionList(&self.actions).to_string()
    }

    /// Whether the two differ only in their IDs, times and counters.
    pub fn same_as(&self, other: &Rule) -> bool {
        self.settings == other.settings
            && self.pattern == other.pattern
            && self.actions == other.actions
    }

    /// Whether this wins when both match.
    #[inline]
    pub(crate) fn outranks(&self, other: &Rule) -> bool {
        (self.priority(), other.id) > (other.priority(), self.id)
    }

    pub(crate) fn credit(&self, packets: u64, bytes: u64, used_ms: u64) {
        self.packets.fetch_add(packets, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
        if self.used_ms.load(Relaxed) < used_ms {
            self.used_ms.fetch_max(used_ms, Relaxed);
        }
    }

    pub(crate) fn expiry(&self, now_ms: u64) -> Option<Expiry> {
        let over = |timeout: u16, since: u64| {
            timeout != 0 && now_ms.saturating_sub(since) >= u64::from(timeout) * 1000
        };
        if over(self.hard_timeout(), self.added_ms) {
            return Some(Expiry::Hard);
        }
        let used_ms = self.used_ms.load(Relaxed).max(self.added_ms);
        over(self.idle_timeout(), used_ms).then_some(Expiry::Idle)
    }
}

/// A clone is the same rule before insertion: it has no ID, and has counted nothing.
impl Clone for Rule {
    fn clone(&self) -> Rule {
        Rule::new(self.pattern.clone(), self.actions.clone(), self.settings)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { cookie, priority, idle_timeout, hard_timeout, table, flags } = self.settings;
        if cookie != 0 {
            write!(out, "cookie={cookie:#x},")?;
        }
        write!(out, "table={table},")?;
        if idle_timeout != 0 {
            write!(out, "idle_timeout={idle_timeout},")?;
        }
        if hard_timeout != 0 {
            write!(out, "hard_timeout={hard_timeout},")?;
        }
        for (_, flag) in FLAGS.iter().enumerate().filter(|(bit, _)| flags >> bit & 1 != 0) {
            write!(out, "{flag},")?;
        }
        write!(out, "priority={priority},")?;
        if !self.pattern.values.is_empty() {
            write!(out, "{},", self.pattern.expand())?;
        }
        write!(out, "actions={}", ActionList(&self.actions))
    }
}
