//! One worker's loop.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use vswitch_packet::{DropCounts, Pool};
use vswitch_ports::io::{Completion, Engine, Io, Token};

use crate::balance::STRAINED;
use crate::load::Meter;
use crate::mailbox::Shared;
use crate::networks::Networks;
use crate::ports::Ports;
use crate::queues::Queues;
use crate::spin::Spin;
use crate::{Command, NetworkId, News, Options, Report, Switch, WorkerInfo, cores};

const MAX_COMMANDS_PER_TURN: usize = 256;

/// What every stage of a turn works with.
pub struct Context<'a> {
    pub index: usize,
    pub shared: &'a Shared,
    pub io: Io,
    pub pool: Pool,
    pub drops: DropCounts,
    pub meter: Meter,
    /// Where every worker's clock starts.
    pub epoch: Instant,
    /// Read once a turn.
    pub now: Instant,
    pub now_ms: u64,
}

/// What a descriptor belongs to. The four kinds take turns at the tokens.
#[derive(Clone, Copy)]
pub enum Owner {
    /// What is sent to a port.
    Port(u32),
    Queue(u32),
    Network(NetworkId),
    Spare(u32),
}

impl Owner {
    pub fn token(self) -> Token {
        match self {
            Owner::Port(index) => 4 * index,
            Owner::Queue(index) => 4 * index + 1,
            Owner::Network(id) => 4 * id + 2,
            Owner::Spare(index) => 4 * index + 3,
        }
    }

    fn of(token: Token) -> Owner {
        match token % 4 {
            0 => Owner::Port(token / 4),
            1 => Owner::Queue(token / 4),
            2 => Owner::Network(token / 4),
            _ => Owner::Spare(token / 4),
        }
    }
}

pub struct Worker<'a> {
    context: Context<'a>,
    spin: Spin,
    switch: Arc<Switch>,
    generation: u64,
    queues: Queues,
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
        let pool = Pool::sharing(shared.depots[index].clone());
        let (io, obstacle) = Io::new(options.engine, &shared.mailboxes[index].doorbell)?;
        let engine = if obstacle.is_some() { Engine::Epoll } else { options.engine };

        let worker = Worker {
            context: Context {
                index,
                shared,
                io,
                pool,
                drops: DropCounts::default(),
                meter: Meter::new(epoch),
                epoch,
                now: epoch,
                now_ms: 0,
            },
            spin: Spin::new(options.poll, epoch),
            switch: Arc::default(),
            generation: 0,
            queues: Queues::default(),
            ports: Ports::default(),
            networks: Networks::default(),
            completions: Vec::new(),
            turns: Histogram::new_with_max(1_000_000_000, 2).map_err(io::Error::other)?,
        };
        let (node, obstacle) = (core.and_then(cores::node), obstacle.map(|it| it.to_string()));
        Ok((worker, WorkerInfo { core, node, engine, obstacle }))
    }

    pub fn run(&mut self) -> io::Result<()> {
        let mut was_idle = false;
        loop {
            // Sends what the last turn queued, and takes in what has arrived.
            let (patience, context) = (self.patience(), &mut self.context);
            context.io.turn(patience, &mut self.completions, &mut context.pool)?;
            let is_quiet = self.completions.is_empty() && patience == Some(Duration::ZERO);
            let before = std::mem::replace(&mut context.now, Instant::now());
            context.now_ms = (context.now - context.epoch).as_millis() as u64;
            if was_idle && is_quiet {
                context.meter.note_idle_turn(context.now - before);
            }

            self.sort_completions();
            let ended = self.move_frames();
            was_idle = is_quiet && ended.is_none();
            let now = self.context.now;
            if let Some(ended) = ended {
                self.spin.note_frames(now, ended);
                self.turns.saturating_record((ended - now).as_nanos() as u64);
            } else if was_idle {
                self.spin.give_way(now);
            }
            if self.context.meter.is_due(now) {
                self.close_period();
            }

            // No frame is in hand here, so a change never meets one halfway.
            if self.obey()?.is_break() {
                // This lets go of every descriptor now. The kernel is slow to, for a closed ring.
                return self.reconfigure(Arc::default());
            }
        }
    }

    /// Takes all frames that are to be had to where they go, and says when it was done with them.
    #[inline]
    fn move_frames(&mut self) -> Option<Instant> {
        let Worker { context, switch, queues, ports, networks, .. } = self;
        ports.tend_stations(context);
        let polled = queues.poll(ports, context, |ports, context| {
            ports.forward(switch, networks, context);
        });
        let relayed = networks.receive(ports, context);
        let switched = ports.forward(switch, networks, context);
        networks.transmit(context);
        ports.proceed();
        ports.pops.tell(context);
        if relayed || switched { Some(Instant::now()) } else { polled }
    }

    /// How long the next wait may be.
    fn patience(&mut self) -> Option<Duration> {
        let Context { shared, index, epoch, now, .. } = &self.context;
        let mailbox = &shared.mailboxes[*index];
        let stays_awake = self.spin.goes_on(*now)
            || self.ports.has_work()
            || self.networks.has_work()
            || !mailbox.commands.is_empty()
            || !mailbox.handoff.is_empty()
            || !self.queues.rest();
        if stays_awake {
            return Some(Duration::ZERO);
        }
        let deadlines = [self.networks.deadline(*epoch), self.ports.pops.deadline(*epoch)];
        deadlines.into_iter().flatten().min().map(|it| it.saturating_duration_since(*now))
    }

    fn sort_completions(&mut self) {
        for completion in self.completions.drain(..) {
            match Owner::of(completion.token()) {
                Owner::Queue(slot) => {
                    self.queues.complete(slot, completion, &mut self.ports, &mut self.context);
                }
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
                self.reconfigure(switch)?;
            }
            match command {
                None => break,
                Some(Command::Stop) => return Ok(ControlFlow::Break(())),
                // Whoever asked may have stopped waiting.
                Some(Command::Acknowledge(done)) => _ = done.send(()),
                Some(Command::Sync(done)) => {
                    self.ports.flush_counters();
                    let _ = done.send(());
                }
                Some(Command::Report(answer)) => drop(answer.send(self.report())),
                Some(Command::Inject(port, frame)) => self.ports.arrive(port, frame),
                Some(Command::Pop(id, orders)) => self.ports.order(id, orders, &mut self.context),
                Some(Command::Link(id, command)) => {
                    self.networks.obey(id, command, &mut self.ports, &mut self.context);
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn reconfigure(&mut self, new: Arc<Switch>) -> io::Result<()> {
        let Worker { context, switch, queues, ports, networks, .. } = self;
        if queues.release(&new, ports, context)? {
            ports.forward(switch, networks, context);
            networks.transmit(context);
            context.io.flush(&mut context.pool)?;
        }
        ports.reconfigure(switch, &new, context)?;
        queues.adopt(&new, context)?;
        networks.reconfigure(&new, context)?;
        self.switch = new;
        Ok(())
    }

    fn close_period(&mut self) {
        let Context { meter, now, shared, .. } = &mut self.context;
        let load = meter.close(*now, self.ports.cache_stats(), self.queues.take_loads());
        if shared.mailboxes.len() > 1 && load.share(load.busy) > STRAINED {
            shared.tell(News::Strained);
        }
    }

    fn report(&mut self) -> Report {
        self.ports.flush_counters();
        Report {
            worker: self.context.index,
            drops: self.context.drops.clone(),
            cache: self.ports.cache_stats(),
            turns: self.turns.clone(),
            load: self.context.meter.last().clone(),
            links: self.networks.reports(),
        }
    }
}
