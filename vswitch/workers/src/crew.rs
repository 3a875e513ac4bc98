//! The control thread's handle on the workers.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use foldhash::HashMap;
use vswitch_link::{Route, worker_of};
use vswitch_nat::Handoff;
use vswitch_packet::{Depot, Frame};
use vswitch_ports::io::Engine;

use crate::mailbox::{Mailbox, Shared};
use crate::published::Published;
use crate::worker::Worker;
use crate::{Command, Cores, NetworkId, News, PollMode, Report, Switch, cores};

/// How workers run.
#[derive(Clone, Debug)]
pub struct Options {
    /// Where.
    pub cores: Cores,
    /// How they wait.
    pub poll: PollMode,
    /// The engine that they try first.
    pub engine: Engine,
}

/// How one worker runs.
#[derive(Clone, Debug)]
pub struct WorkerInfo {
    /// Its core.
    pub core: Option<usize>,
    /// That core's NUMA node.
    pub node: Option<usize>,
    /// Its engine.
    pub engine: Engine,
    /// Why that is not the one that was asked for.
    pub obstacle: Option<String>,
}

/// Why workers cannot start.
#[derive(Debug, thiserror::Error)]
pub enum CrewError {
    /// A core cannot be used.
    #[error("core {0} does not exist, or this process may not run on it")]
    Core(usize),
    /// The kernel refused something.
    #[error("cannot start a worker: {0}")]
    Io(#[from] io::Error),
}

/// The workers. Dropping this stops them.
pub struct Crew {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    workers: Vec<WorkerInfo>,
    switch: Arc<Switch>,
}

impl Crew {
    /// Starts the workers, with an empty switch. They count milliseconds from `epoch`, and call
    /// `wake` when there is [`Crew::news`].
    pub fn start(
        options: &Options,
        epoch: Instant,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Result<Crew, CrewError> {
        let cores = options.cores.resolve();
        let shared = Arc::new(Shared {
            switch: Published::new(),
            mailboxes: cores.iter().map(|_| Mailbox::new()).collect::<io::Result<_>>()?,
            depots: depots(&cores),
            news: Default::default(),
            wake_control: Box::new(wake),
        });
        let mut crew =
            Crew { shared, threads: Vec::new(), workers: Vec::new(), switch: Arc::default() };
        for (index, core) in cores.into_iter().enumerate() {
            let (shared, options, (ready, outcome)) =
                (crew.shared.clone(), options.clone(), channel::bounded(1));
            let thread = std::thread::Builder::new().name(format!("worker-{index}"));
            crew.threads
                .push(thread.spawn(move || work(index, core, &options, epoch, &shared, &ready))?);
            crew.workers.push(outcome.recv().map_err(io::Error::other)??);
        }
        Ok(crew)
    }

    /// How each worker runs.
    pub fn workers(&self) -> &[WorkerInfo] {
        &self.workers
    }

    /// Queues a command for the worker with this index.
    pub fn send(&self, worker: usize, command: Command) {
        let mailbox = &self.shared.mailboxes[worker];
        mailbox.commands.push(command);
        mailbox.doorbell.ring();
    }

    /// What gives a network's links a datagram from any thread. One that finds no room is lost.
    pub fn inlet(&self, network: NetworkId) -> impl Fn(Route, &[u8]) + Send + use<> {
        let shared = self.shared.clone();
        move |route, datagram| {
            let mailbox = &shared.mailboxes[worker_of(datagram, shared.mailboxes.len())];
            drop(mailbox.handoff.push((network, Handoff::Datagram(route, Frame::new(datagram)))));
            mailbox.doorbell.ring();
        }
    }

    /// Asks every worker, and waits for all that are alive.
    fn ask<T>(&self, question: fn(Sender<T>) -> Command) -> Vec<T> {
        let (sender, receiver) = channel::bounded(self.threads.len());
        (0..self.threads.len()).for_each(|worker| self.send(worker, question(sender.clone())));
        let mut answers = Vec::new();
        while answers.len() < self.threads.len() {
            match receiver.recv_timeout(Duration::from_secs(1)) {
                Ok(answer) => answers.push(answer),
                Err(RecvTimeoutError::Timeout)
                    if !self.threads.iter().any(JoinHandle::is_finished) => {}
                Err(_) => break,
            }
        }
        answers
    }

    /// Puts `switch` in force. When this returns, no worker uses anything of the one before.
    ///
    /// A queue that changes workers is first given to none. Its old reader has then sent all that
    /// it took from it before the new one begins, and no frame overtakes another.
    pub fn publish(&mut self, switch: Switch) {
        if !Arc::ptr_eq(&self.switch.queues, &switch.queues) {
            let readers: HashMap<_, _> =
                self.switch.queues.iter().map(|(it, worker)| (Arc::as_ptr(it), *worker)).collect();
            let mut staying = Vec::clone(&switch.queues);
            staying.retain(|(it, new)| readers.get(&Arc::as_ptr(it)).is_none_or(|old| old == new));
            if staying.len() != switch.queues.len() {
                self.replace(Switch { queues: Arc::new(staying), ..switch.clone() });
            }
        }
        self.replace(switch);
    }

    fn replace(&mut self, switch: Switch) {
        let old = std::mem::replace(&mut self.switch, Arc::new(switch));
        self.shared.switch.replace(&self.switch);
        self.catch_up();
        drop(old);
    }

    /// Waits until every worker has carried out the commands so far.
    pub fn catch_up(&self) {
        self.ask(Command::Acknowledge);
    }

    /// Stops the networks that `is_gone` accepts, and leaves all else as it is.
    pub fn withdraw(&mut self, is_gone: impl Fn(NetworkId) -> bool) {
        let mut switch = Switch::clone(&self.switch);
        switch.networks.retain(|network| !is_gone(network.id));
        self.publish(switch);
    }

    /// Brings the rules' counters up to date.
    pub fn sync(&self) {
        self.ask(Command::Sync);
    }

    /// Every worker's counters, in order.
    pub fn report(&self) -> Vec<Report> {
        let mut reports = self.ask(Command::Report);
        reports.sort_by_key(|report| report.worker);
        reports
    }

    /// The oldest unread news.
    pub fn news(&self) -> Option<News> {
        self.shared.news.pop()
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        (0..self.threads.len()).for_each(|worker| self.send(worker, Command::Stop));
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Workers share spare buffers only within a NUMA node.
fn depots(cores: &[Option<usize>]) -> Vec<Arc<Depot>> {
    let mut by_node = HashMap::<_, Arc<Depot>>::default();
    cores
        .iter()
        .map(|core| by_node.entry(core.and_then(cores::node)).or_default().clone())
        .collect()
}

/// A worker's thread. It pins itself before it allocates, so that its memory is near its core.
fn work(
    index: usize,
    core: Option<usize>,
    options: &Options,
    epoch: Instant,
    shared: &Shared,
    ready: &Sender<Result<WorkerInfo, CrewError>>,
) {
    let started = match core.filter(|&core| !cores::pin(core)) {
        Some(core) => Err(CrewError::Core(core)),
        None => Worker::new(index, core, options, epoch, shared).map_err(CrewError::Io),
    };
    let mut worker = match started {
        Ok((worker, info)) => {
            drop(ready.send(Ok(info)));
            worker
        }
        Err(error) => return drop(ready.send(Err(error))),
    };
    let cause = match catch_unwind(AssertUnwindSafe(|| worker.run())) {
        Ok(Ok(())) => return,
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it panicked".to_owned(),
    };
    shared.tell(News::Failed(format!("worker {index} has stopped: {cause}")));
}
