//! The control thread's loop.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mio::{Events, Token, Waker};
use vswitch_api::event::Event;
use vswitch_flow::Expiry;

use crate::errands::Finished;
use crate::network::Node;
use crate::{Daemon, report};

pub const WAKER: Token = Token(0);
pub const MONITOR: Token = Token(1);
pub const LISTENER: Token = Token(2);

const EXPIRY_PERIOD_MS: u64 = 250;
/// The pause before a device or a socket that failed is tried again doubles between these. It starts
/// short, because the kernel takes a moment to release those of a daemon that was killed.
const RETRY_MS: (u64, u64) = (20, 2000);
const MAX_NEWS_PER_TURN: usize = 1024;

/// Why a daemon stopped without being asked to.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    /// A worker has ended.
    #[error("{0}")]
    Worker(String),
    /// The control thread cannot wait.
    #[error("cannot wait for events: {0}")]
    Poll(#[from] io::Error),
}

/// Stops a daemon, from any thread.
#[derive(Clone)]
pub struct Stopper {
    asked: Arc<AtomicBool>,
    waker: Arc<Waker>,
}

impl Stopper {
    pub(crate) fn new(waker: Arc<Waker>) -> Stopper {
        Stopper { asked: Arc::default(), waker }
    }

    /// Makes [`Daemon::run`] return.
    pub fn stop(&self) {
        self.asked.store(true, Ordering::Release);
        // This fails only if the daemon is gone.
        let _ = self.waker.wake();
    }
}

#[derive(Default)]
pub struct Timers {
    expire_at: Option<u64>,
    retry_at: Option<u64>,
    retry_pause: u64,
}

impl Timers {
    pub fn plan_retry(&mut self, is_needed: bool, now_ms: u64) {
        let pause = (2 * self.retry_pause).clamp(RETRY_MS.0, RETRY_MS.1);
        self.retry_pause = if is_needed { pause } else { 0 };
        self.retry_at = is_needed.then_some(now_ms + pause);
    }
}

impl Daemon {
    /// What stops it.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Serves until it is stopped. It then closes its links and gives `system` ports back to the
    /// host. TAP devices stay, with their addresses and routes, for the next start.
    pub fn run(mut self) -> Result<(), RunError> {
        let status = self.status();
        status.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let (workers, bridges) = (status.workers.len(), status.bridges.len());
        tracing::info!(workers, bridges, networks = status.networks.len(), "ready");
        let outcome = self.serve();
        self.save_nodes();
        outcome
    }

    fn serve(&mut self) -> Result<(), RunError> {
        let (mut events, mut has_news) = (Events::with_capacity(256), true);
        while !self.stopper.asked.load(Ordering::Acquire) {
            let is_busy = has_news || !self.server.ready().is_empty();
            let patience = if is_busy { Some(Duration::ZERO) } else { self.patience() };
            match self.poll.poll(&mut events, patience) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other?,
            }
            for event in events.iter().filter(|event| event.token() >= LISTENER) {
                self.server.notice(event, self.poll.registry());
            }
            if self.heralded.swap(false, Ordering::Acquire)
                || events.iter().any(|event| event.token() == MONITOR)
                || self.timers.retry_at.is_some_and(|time| time <= self.clock.ms())
            {
                self.follow_host();
            }
            has_news = self.read_news()?;
            self.tend_networks();
            for caller in self.server.ready() {
                if let Some(request) = self.server.next_request(caller) {
                    self.dispatch(caller, request);
                }
            }
            self.expire_rules();
        }
        Ok(())
    }

    fn patience(&self) -> Option<Duration> {
        let own = [self.timers.expire_at, self.timers.retry_at, self.steering.deadline()];
        let deadlines = own.into_iter().chain(self.nodes.iter().map(Node::deadline));
        deadlines.flatten().min().map(|deadline| self.clock.until(deadline))
    }

    /// Takes in what other threads have to tell, and says whether there is more.
    fn read_news(&mut self) -> Result<bool, RunError> {
        while let Some(finished) = self.errands.finished() {
            match finished {
                Finished::Resolved(resolved) => self.dial_resolved(resolved),
                Finished::StunServers(network, lookups) => self.use_stun_servers(network, lookups),
                Finished::Joined(joined) => self.finish_joining(*joined),
            }
        }
        for _ in 0..MAX_NEWS_PER_TURN {
            let Some(news) = self.crew.news() else { return Ok(false) };
            self.hear(news).map_err(RunError::Worker)?;
        }
        Ok(true)
    }

    /// Rules with time-outs are not stored, so this commits nothing.
    fn expire_rules(&mut self) {
        let now_ms = self.clock.ms();
        if self.timers.expire_at.take_if(|time| *time <= now_ms).is_some() {
            self.crew.sync();
            let mut events = Vec::new();
            for (name, bridge) in &mut self.config.bridges {
                for (rule, expiry) in bridge.flow.table.expired(now_ms) {
                    Arc::make_mut(bridge).table_mut().remove(&rule);
                    let reason =
                        if expiry == Expiry::Idle { "idle_timeout" } else { "hard_timeout" };
                    let (bridge, rule) = (name.clone(), report::rule(&rule, now_ms));
                    events.push(Event::Rule { bridge, reason: reason.to_owned(), rule });
                }
            }
            if !events.is_empty() {
                self.publish();
            }
            events.iter().for_each(|event| self.server.tell(event));
        }
        if self.config.bridges.values().any(|bridge| bridge.flow.table.has_timeouts()) {
            self.timers.expire_at.get_or_insert(now_ms + EXPIRY_PERIOD_MS);
        }
    }
}
