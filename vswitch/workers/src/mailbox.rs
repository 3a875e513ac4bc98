//! What passes between the control thread and workers, and between workers.

use std::net::SocketAddr;
use std::sync::Arc;

use crossbeam::channel::Sender;
use crossbeam::queue::{ArrayQueue, SegQueue};
use hdrhistogram::Histogram;
use vswitch_flow::CacheStats;
use vswitch_link::{Call, Event, LinkId, LinkStats, NodeId};
use vswitch_nat::{Handoff, Leeway, Obstacle};
use vswitch_packet::{Depot, DropCounts, Frame};
use vswitch_ports::io::Doorbell;
use vswitch_relay::{Message, Notice};

use crate::published::Published;
use crate::{Load, NetworkId, Switch};

/// A batch of super-frames makes this many packets on a link that is carried.
pub(crate) const HANDOFF_LEN: usize = 4096;
/// With this much news unread, what members can cause without limit is no longer passed on.
const MAX_NEWS: usize = 16_384;

/// Something for a worker to do.
pub enum Command {
    /// Answer once the published switch is in force.
    Acknowledge(Sender<()>),
    /// Answer once the rules' counters are up to date too.
    Sync(Sender<()>),
    /// The same, with its counters.
    Report(Sender<Report>),
    /// Take a frame as if it had arrived on the port with this index.
    Inject(u32, Frame),
    /// Act on one of a network's links.
    Link(NetworkId, LinkCommand),
    /// Have the station of this network's PoP do these.
    Pop(NetworkId, Vec<vswitch_tunnelless::Order>),
    /// Close every link and end.
    Stop,
}

/// Something to do with links.
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum LinkCommand {
    /// Make one.
    Dial(Call),
    /// Let its frames in and keep its path, or stop both.
    Admit(LinkId, Option<Leeway>),
    /// Send a control message.
    Send(LinkId, Vec<u8>),
    /// Close it, for this reason.
    Close(LinkId, &'static str),
    /// Send a datagram that belongs to no link, from the links' socket.
    Emit(SocketAddr, Vec<u8>),
    /// Send a probe through the overlay.
    Probe { application: u8, to: NodeId, ttl: u8, number: u32 },
    /// Send messages through it, all in one turn.
    Post(Vec<Message>),
}

/// Something that a worker tells the control thread.
#[derive(Debug)]
pub enum News {
    /// From a network's links.
    Link(NetworkId, Event),
    /// From its relay.
    Relay(NetworkId, Notice),
    /// What looks like a STUN answer has come to its socket.
    Stun(NetworkId, Vec<u8>),
    /// The bytes sent to each node in the last second.
    Traffic(NetworkId, Vec<(NodeId, u64)>),
    /// From the station that this worker has for its PoP.
    Pop(NetworkId, usize, Vec<vswitch_tunnelless::Notice>),
    /// The worker is busy enough that a queue might be better off elsewhere.
    Strained,
    /// The worker has ended, and the switch cannot go on.
    Failed(String),
}

/// A worker's counters.
pub struct Report {
    /// Its index.
    pub worker: usize,
    /// Frames that it dropped.
    pub drops: DropCounts,
    /// Its flow caches, summed.
    pub cache: CacheStats,
    /// For the turns in which there were frames, the nanoseconds from having them to having queued them.
    pub turns: Histogram<u64>,
    /// Its last whole period.
    pub load: Load,
    /// Its links.
    pub links: Vec<LinkReport>,
}

/// How a link is doing.
pub struct LinkReport {
    /// Its network.
    pub network: NetworkId,
    /// The link.
    pub link: LinkId,
    /// Its figures.
    pub stats: LinkStats,
    /// Why it is relayed, if it is.
    pub obstacle: Option<Obstacle>,
}

pub(crate) struct Mailbox {
    pub commands: SegQueue<Command>,
    /// What other threads have for this worker's links.
    pub handoff: ArrayQueue<(NetworkId, Handoff)>,
    pub doorbell: Doorbell,
}

impl Mailbox {
    pub fn new() -> std::io::Result<Mailbox> {
        let (commands, handoff) = (SegQueue::new(), ArrayQueue::new(HANDOFF_LEN));
        Ok(Mailbox { commands, handoff, doorbell: Doorbell::new()? })
    }
}

/// What all threads share.
pub(crate) struct Shared {
    pub switch: Published<Switch>,
    pub mailboxes: Vec<Mailbox>,
    /// For each worker, that of its NUMA node.
    pub depots: Vec<Arc<Depot>>,
    pub news: SegQueue<News>,
    pub wake_control: Box<dyn Fn() + Send + Sync>,
}

impl Shared {
    pub fn tell(&self, news: News) {
        let dispensable =
            matches!(news, News::Relay(..) | News::Stun(..) | News::Link(_, Event::Refused { .. }));
        if !dispensable || self.news.len() < MAX_NEWS {
            self.news.push(news);
            (self.wake_control)();
        }
    }
}
