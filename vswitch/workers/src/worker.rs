//! One worker's loop.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use vswitch_packet::{DropCounts, Pool};
use vswitch_ports::io::{Completion, Engine, Io, Token};

use crate::mailbox::Shared;
use crate::networks::Networks;
use crate::ports::Ports;
use crate::spin::Spin;
use crate::{Command, NetworkId, Options, Report, Switch, WorkerInfo};

const MAX_COMMANDS_PER_TURN: usize = 256;

/// What every stage of a turn works with.
pub struct Context<'a> {
    pub index: usize,
    pub shared: &'a Shared,
    pub io: Io,
    pub pool: Pool,
    pub drops: DropCounts,
    /// Read once a turn.
    pub now: Instant,
    pub now_ms: u64,
}

/// What a descriptor belongs to. The three kinds take turns at the tokens.
#[derive(Clone, Copy)]
pub enum Owner {
    Port(u32),
    Network(NetworkId),
    Spare(u32),
}

impl Owner {
    pub fn token(self) -> Token {
        match self {
            Owner::Port(index) => 3 * index,
            Owner::Network(id) => 3 * id + 1,
            Owner::Spare(index) => 3 * index + 2,
        }
    }

    fn of(token: Token) -> Owner {
        match token % 3 {
            0 => Owner::Port(token / 3),
            1 => Owner::Network(token / 3),
            _ => Owner::Spare(token / 3),
        }
    }
}

pub struct Worker<'a> {
    context: Context<'a>,
    epoch: Instant,
    spin: Spin,
    switch: Arc<Switch>,
    generation: u64,
    ports: Ports,
    networks: Networks,
    completions: Vec<Completion>,
    turns: Histogram<u64>,
}

impl<'a> Worker<'a> {
    pub fn new(
        index: usize,
        core: Option<usize>,
        options: &Options,
        epoch: Instant,
        shared: &'a Shared,
    ) -> io::Result<(Worker<'a>, WorkerInfo)> {
        let mut pool = Pool::sharing(shared.depot.clone());
        let (io, obstacle) = Io::new(options.engine, &shared.mailboxes[index].doorbell, &mut pool)?;
        let engine = if obstacle.is_some() { Engine::Epoll } else { options.engine };

        let worker = Worker {
            context: Context {
                index,
                shared,
                io,
                pool,
                drops: DropCounts::default(),
                now: epoch,
                now_ms: 0,
            },
            epoch,
            spin: Spin::new(options.poll, epoch),
            switch: Arc::default(),
            generation: 0,
            ports: Ports::default(),
            networks: Networks::default(),
            completions: Vec::new(),
            turns: Histogram::new_with_max(1_000_000_000, 2).map_err(io::Error::other)?,
        };
        Ok((worker, WorkerInfo { core, engine, obstacle: obstacle.map(|error| error.to_string()) }))
    }

    pub fn run(&mut self) -> io::Result<()> {
        loop {
            // Sends what the last turn queued, and takes in what has arrived.
            let (patience, context) = (self.patience(), &mut self.context);
            context.io.turn(patience, &mut self.completions, &mut context.pool)?;
            let is_idle = self.completions.is_empty() && patience == Some(Duration::ZERO);
            context.now = Instant::now();
            context.now_ms = (context.now - self.epoch).as_millis() as u64;

            self.sort_completions();
            let Worker { context, switch, ports, networks, .. } = self;
            ports.poll(context);
            let relayed = networks.receive(ports, context);
            let switched = ports.forward(switch, networks, context);
            networks.transmit(context);
            if relayed || switched {
                let ended = Instant::now();
                self.spin.note_frames(context.now, ended);
                self.turns.saturating_record((ended - context.now).as_nanos() as u64);
            } else if is_idle {
                self.spin.give_way(context.now);
            }

            // No frame is in hand here, so a change never meets one halfway.
            if self.obey()?.is_break() {
                return self.stop();
            }
        }
    }

    /// How long the next wait may be.
    fn patience(&self) -> Option<Duration> {
        let Context { shared, index, now, .. } = &self.context;
        let mailbox = &shared.mailboxes[*index];
        let has_work = self.ports.has_work()
            || self.networks.has_work()
            || !mailbox.commands.is_empty()
            || !mailbox.handoff.is_empty();
        if has_work || self.spin.goes_on(*now) {
            return Some(Duration::ZERO);
        }
        self.networks.deadline().map(|deadline| deadline.saturating_duration_since(*now))
    }

    fn sort_completions(&mut self) {
        for completion in self.completions.drain(..) {
            match Owner::of(completion.token()) {
                Owner::Port(index) => self.ports.complete(index, completion, &mut self.context),
                socket => self.networks.complete(socket, completion, &mut self.context),
            }
        }
    }

    fn obey(&mut self) -> io::Result<ControlFlow<()>> {
        let shared = self.context.shared;
        for _ in 0..MAX_COMMANDS_PER_TURN {
            let command = shared.mailboxes[self.context.index].commands.pop();
            // After taking the command, so that it sees whatever was published before it was sent.
            if let Some(switch) = shared.switch.newer(&mut self.generation) {
                self.ports.reconfigure(&self.switch, &switch, &mut self.context)?;
                self.networks.reconfigure(&switch, &mut self.context)?;
                self.switch = switch;
            }
            match command {
                None => break,
                Some(Command::Stop) => return Ok(ControlFlow::Break(())),
                Some(Command::Sync(done)) => {
                    self.ports.flush_counters();
                    // Whoever asked may have stopped waiting.
                    let _ = done.send(());
                }
                Some(Command::Report(answer)) => drop(answer.send(self.report())),
                Some(Command::Inject(port, frame)) => self.ports.arrive(port, frame),
                Some(Command::Link(id, command)) => {
                    self.networks.obey(id, command, &mut self.ports, &mut self.context);
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn report(&mut self) -> Report {
        self.ports.flush_counters();
        Report {
            worker: self.context.index,
            drops: self.context.drops.clone(),
            cache: self.ports.cache_stats(),
            turns: self.turns.clone(),
            links: self.networks.reports(),
        }
    }

    /// Lets go of every descriptor now: the kernel is slow to do so for a ring that is just closed.
    fn stop(&mut self) -> io::Result<()> {
        let empty = Switch::default();
        self.networks.reconfigure(&empty, &mut self.context)?;
        self.ports.reconfigure(&self.switch, &empty, &mut self.context)
    }
}
