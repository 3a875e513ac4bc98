//! A thread that holds an allocation on a TURN server, and passes packets through it.
//!
//! It tries every server and transport, each with a head start on the next, and keeps the first
//! that grants an allocation. When that is lost it starts over.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crossbeam::queue::ArrayQueue;
use mio::{Events, Poll, Token, Waker};
use parking_lot::Mutex;
use vswitch_link::earliest;
use vswitch_link::identity::Secret;
use vswitch_nat::discovery::{Allocation, Transport, TurnError, TurnServer};

use super::turn_connection::Connection;
use crate::clock::Clock;
use crate::network::socket::resolve;

const WAKER: Token = Token(0);
const SOCKET: Token = Token(1);
const STAGGER_MS: u64 = 150;
/// The pause after every server has failed doubles between these.
const RETRY_MS: (u64, u64) = (250, 16_000);
const QUEUE_LEN: usize = 1024;
/// The most messages that are read before the other direction has its turn.
const READ_BATCH: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum TurnState {
    #[default]
    Starting,
    Allocated {
        relayed: SocketAddr,
        server: String,
    },
    /// Why there is no allocation, while it goes on trying.
    Failed(String),
}

struct Shared {
    packets: ArrayQueue<(SocketAddr, Vec<u8>)>,
    /// The addresses that may call, besides those that are called.
    permitted: Mutex<Vec<IpAddr>>,
    state: Mutex<TurnState>,
    is_stopping: AtomicBool,
    waker: Waker,
}

impl Shared {
    /// This fails only if the thread has ended.
    fn wake(&self) {
        let _ = self.waker.wake();
    }
}

/// The thread's handle. Dropping it gives the allocation back.
pub struct TurnClient(Arc<Shared>);

impl TurnClient {
    /// `deliver` gets each packet that arrives, after its sender. `changed` is called with the state.
    pub fn start(
        servers: Vec<TurnServer>,
        deliver: impl Fn(SocketAddr, &[u8]) + Send + 'static,
        changed: impl Fn(&TurnState) + Send + 'static,
    ) -> io::Result<TurnClient> {
        let poll = Poll::new()?;
        let (permitted, state, is_stopping) = Default::default();
        let (packets, waker) = (ArrayQueue::new(QUEUE_LEN), Waker::new(poll.registry(), WAKER)?);
        let shared = Arc::new(Shared { packets, permitted, state, is_stopping, waker });
        let (deliver, changed) = (Box::new(deliver), Box::new(changed));
        let clock = Clock { epoch: Instant::now() };
        let keeper = Keeper { servers, shared: shared.clone(), poll, clock, deliver, changed };
        std::thread::Builder::new().name("turn".to_owned()).spawn(|| keeper.run())?;
        Ok(TurnClient(shared))
    }

    pub fn state(&self) -> TurnState {
        self.0.state.lock().clone()
    }

    pub fn relayed(&self) -> Option<SocketAddr> {
        if let TurnState::Allocated { relayed, .. } = *self.0.state.lock() {
            Some(relayed)
        } else {
            None
        }
    }

    pub fn permit(&self, addresses: Vec<IpAddr>) {
        if std::mem::replace(&mut *self.0.permitted.lock(), addresses.clone()) != addresses {
            self.0.wake();
        }
    }

    /// What sends packets of `stride` bytes each, laid end to end. Those that find no room are lost.
    pub fn outlet(&self) -> impl Fn(SocketAddr, &[u8], usize) + Send + Sync + use<> {
        let shared = self.0.clone();
        move |to, packets, stride| {
            packets
                .chunks(stride)
                .for_each(|packet| drop(shared.packets.push((to, packet.to_vec()))));
            shared.wake();
        }
    }
}

impl Drop for TurnClient {
    fn drop(&mut self) {
        self.0.is_stopping.store(true, Ordering::Release);
        self.0.wake();
    }
}

type Deliver = Box<dyn Fn(SocketAddr, &[u8]) + Send>;

struct Keeper {
    servers: Vec<TurnServer>,
    shared: Arc<Shared>,
    poll: Poll,
    clock: Clock,
    deliver: Deliver,
    changed: Box<dyn Fn(&TurnState) + Send>,
}

struct Attempt {
    name: String,
    connection: Connection,
    allocation: Allocation,
}

impl Attempt {
    /// Reads and writes what it can, and returns when it next needs to.
    fn turn(&mut self, deliver: &Deliver, now_ms: u64) -> Result<Option<u64>, String> {
        let mut work = || -> Result<_, Box<dyn std::error::Error>> {
            let mut count = 0;
            while count < READ_BATCH
                && let Some(message) = self.connection.receive()?
            {
                self.allocation
                    .receive(&message, now_ms)?
                    .inspect(|(from, packet)| deliver(*from, packet));
                count += 1;
            }
            self.allocation.review(now_ms)?;
            self.connection.send(self.allocation.outbox())?;
            Ok(if count == READ_BATCH { Some(now_ms) } else { self.allocation.deadline() })
        };
        work().map_err(|cause| format!("{}: {cause}", self.name))
    }
}

impl Drop for Attempt {
    /// If this does not get through, the allocation expires by itself.
    fn drop(&mut self) {
        self.allocation.release(0);
        let _ = self.connection.send(self.allocation.outbox());
    }
}

impl Keeper {
    fn run(mut self) {
        let mut pause = 0;
        while self.goes_on() {
            let began = self.clock.ms();
            let Err(why) =
                self.race().and_then(|winner| winner.map_or(Ok(()), |it| self.serve(it)))
            else {
                return;
            };
            let was_held = matches!(*self.shared.state.lock(), TurnState::Allocated { .. });
            self.set_state(TurnState::Failed(why));
            pause = if was_held { RETRY_MS.0 } else { (2 * pause).clamp(RETRY_MS.0, RETRY_MS.1) };
            while self.goes_on() && self.clock.ms() < began + pause {
                self.wait(Some(began + pause));
            }
        }
    }

    fn goes_on(&self) -> bool {
        !self.shared.is_stopping.load(Ordering::Acquire)
    }

    fn set_state(&self, state: TurnState) {
        if std::mem::replace(&mut *self.shared.state.lock(), state.clone()) != state {
            (self.changed)(&state);
        }
    }

    /// Every socket is looked at after each wait, so the events themselves do not matter.
    fn wait(&mut self, until: Option<u64>) {
        let _ =
            self.poll.poll(&mut Events::with_capacity(8), until.map(|time| self.clock.until(time)));
    }

    fn open(
        &self,
        server: &TurnServer,
        transport: Transport,
        address: SocketAddr,
    ) -> Result<Attempt, String> {
        let name = format!("{} over {transport}", server.server);
        let connection = Connection::open(
            (&server.server.host, address),
            transport,
            (self.poll.registry(), SOCKET),
        );
        let connection = connection.map_err(|error| format!("{name}: {error}"))?;
        let allocation =
            Allocation::new(server.clone(), transport, Secret::generate(), self.clock.ms());
        Ok(Attempt { name, connection, allocation })
    }

    /// The first attempt to be granted an allocation, or none if the thread is to stop.
    fn race(&mut self) -> Result<Option<Attempt>, String> {
        let (mut waiting, mut running, mut failures) = (VecDeque::new(), Vec::new(), Vec::new());
        for server in &self.servers {
            let addresses =
                resolve(&server.server).map_err(|why| failures.push(why)).unwrap_or_default();
            for &transport in &server.transports {
                waiting
                    .extend(addresses.iter().map(|&address| (server.clone(), transport, address)));
            }
        }
        let mut next_at = 0;
        while self.goes_on() {
            let now_ms = self.clock.ms();
            if let Some((server, transport, address)) =
                waiting.pop_front_if(|_| running.is_empty() || next_at <= now_ms)
            {
                running.extend(
                    self.open(&server, transport, address).map_err(|why| failures.push(why)),
                );
                next_at = now_ms + STAGGER_MS;
            }
            let mut until = waiting.front().map(|_| next_at);
            running.retain_mut(|attempt: &mut Attempt| {
                let outcome =
                    attempt.turn(&self.deliver, now_ms).map(|next| until = earliest(until, next));
                outcome.map_err(|why| failures.push(why)).is_ok()
            });
            if let Some(at) = running.iter().position(|it| it.allocation.relayed().is_some()) {
                return Ok(Some(running.swap_remove(at)));
            }
            if !running.is_empty() {
                self.wait(until);
            } else if waiting.is_empty() {
                // Silence says least, so it comes last.
                failures.sort_by_key(|why| {
                    (why.ends_with(&TurnError::Silent.to_string()), why.clone())
                });
                failures.dedup();
                return Err(failures.join("; "));
            }
        }
        Ok(None)
    }

    /// Passes packets until the thread is to stop, or the allocation is lost.
    fn serve(&mut self, mut attempt: Attempt) -> Result<(), String> {
        let Some(relayed) = attempt.allocation.relayed() else { return Ok(()) };
        while self.goes_on() {
            let now_ms = self.clock.ms();
            // Newcomers call from allocations on the same server.
            for &ip in self.shared.permitted.lock().iter().chain([&relayed.ip()]) {
                attempt.allocation.permit(ip, now_ms);
            }
            for (to, packet) in std::iter::from_fn(|| self.shared.packets.pop()).take(QUEUE_LEN) {
                if !attempt.connection.is_congested() {
                    attempt.allocation.send(to, &packet, now_ms);
                }
            }
            let until = attempt.turn(&self.deliver, now_ms)?;
            if matches!(*self.shared.state.lock(), TurnState::Starting | TurnState::Failed(_)) {
                self.set_state(TurnState::Allocated { relayed, server: attempt.name.clone() });
            }
            self.wait(until);
        }
        Ok(())
    }
}
