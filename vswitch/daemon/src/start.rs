//! Starting: locks the folders, reads the configuration and puts it in force.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Poll, Waker};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use vswitch_ports::netlink::{Monitor, Netlink};
use vswitch_store::{OpenError, Store};
use vswitch_workers::{Crew, CrewError};

use crate::clock::Clock;
use crate::config::{LoadError, load};
use crate::devices::{Devices, Host, Placement};
use crate::errands::Errands;
use crate::network::{Binder, Node, Nodes};
use crate::run::{LISTENER, MONITOR, WAKER};
use crate::server::Server;
use crate::{Cores, Daemon, Engine, PollMode, Stopper};

const STATE_FILE: &str = "state.db";
const LOCK_FILE: &str = "vswitch.lock";
/// A daemon that was killed a moment ago may still hold the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// How a daemon runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// Where it keeps its configuration and keys.
    pub state_dir: PathBuf,
    /// Where its control socket is.
    pub run_dir: PathBuf,
    /// The name or number of a group that may use the control socket too.
    pub group: Option<String>,
    /// Which cores get a worker.
    pub cores: Cores,
    /// How workers wait.
    pub poll: PollMode,
    /// The engine that they try first.
    pub engine: Engine,
    /// Whether devices and sockets pass super-frames.
    pub offloads: bool,
}

/// Why a daemon cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A file or a folder cannot be used.
    #[error("cannot use {}: {}", .0.display(), .1)]
    File(PathBuf, io::Error),
    /// Another daemon has the run folder.
    #[error("another daemon is running in {}", .0.display())]
    Running(PathBuf),
    /// The group does not exist.
    #[error("there is no group {0:?}")]
    Group(String),
    /// The state file cannot be opened.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// Its contents cannot be used.
    #[error("cannot load {}: {}", .0.display(), .1)]
    Load(PathBuf, LoadError),
    /// A network's keys cannot be used.
    #[error("cannot start the network {0}: {1}")]
    Network(String, vswitch_api::Error),
    /// Workers cannot start.
    #[error(transparent)]
    Crew(#[from] CrewError),
    /// The kernel refused something else.
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

impl Options {
    /// The defaults of `vswitch run`, in these folders.
    pub fn new(state_dir: PathBuf, run_dir: PathBuf) -> Options {
        let (cores, poll, engine) = (Cores::Auto, PollMode::Adaptive, Engine::Uring);
        Options { state_dir, run_dir, group: None, cores, poll, engine, offloads: true }
    }

    /// Makes the two folders if they are missing. Only its owner can enter the one with the keys.
    pub fn make_folders(&self) -> Result<(), StartError> {
        [(&self.run_dir, 0o755), (&self.state_dir, 0o700)].into_iter().try_for_each(
            |(path, mode)| {
                std::fs::create_dir_all(path.parent().unwrap_or(path))
                    .and_then(|()| DirBuilder::new().recursive(true).mode(mode).create(path))
                    .map_err(|error| StartError::File(path.clone(), error))
            },
        )
    }
}

fn lock(run_dir: &Path) -> Result<File, StartError> {
    let (path, end) = (run_dir.join(LOCK_FILE), Instant::now() + LOCK_PATIENCE);
    let failed = |error| StartError::File(path.clone(), error);
    let file = File::options().append(true).create(true).mode(0o600).open(&path).map_err(failed)?;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Err(_) if Instant::now() > end => return Err(StartError::Running(run_dir.to_owned())),
            Err(_) => std::thread::sleep(LOCK_PATIENCE / 100),
        }
    }
}

fn group_id(name: &str) -> Result<u32, StartError> {
    let named = nix::unistd::Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
    named.or(name.parse().ok()).ok_or_else(|| StartError::Group(name.to_owned()))
}

impl Daemon {
    /// Puts the stored configuration in force. Frames flow from then on; clients are served once
    /// [`Daemon::run`] is called.
    pub fn start(options: &Options) -> Result<Daemon, StartError> {
        let group = options.group.as_deref().map(group_id).transpose()?;
        options.make_folders()?;
        let _lock = lock(&options.run_dir)?;
        let path = options.state_dir.join(STATE_FILE);
        let store = Store::open(&path)?;
        let (config, mut memories) = load(&store).map_err(|fault| StartError::Load(path, fault))?;
        // Each port takes a descriptor for each worker. The soft limit does if this is refused.
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));

        let (poll, monitor, clock) =
            (Poll::new()?, Monitor::open()?, Clock { epoch: Instant::now() });
        poll.registry().register(
            &mut SourceFd(&monitor.as_raw_fd()),
            MONITOR,
            Interest::READABLE,
        )?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let (errands, stopper) = (Errands::new(waker.clone()), Stopper::new(waker.clone()));
        let heralded = Arc::new(AtomicBool::new(false));
        let (flag, wake) = (heralded.clone(), waker.clone());
        let herald = Arc::new(move || {
            flag.store(true, Ordering::Release);
            drop(wake.wake());
        });
        let Options { cores, poll: poll_mode, engine, offloads, .. } = options.clone();
        let how = vswitch_workers::Options { cores, poll: poll_mode, engine };
        let crew = Crew::start(&how, clock.epoch, move || drop(waker.wake()))?;
        let workers = crew.workers().len();

        let (binder, mut nodes) = (Binder { workers, offloads }, Nodes::default());
        for (name, network) in &config.networks {
            let memory =
                memories.remove(&network.id).expect("each network is loaded with a roster");
            let sockets = binder.bind(network.listen);
            let node = Node::new(network.clone(), memory, sockets, workers, clock.now());
            nodes.insert(node.map_err(|error| StartError::Network(name.clone(), error))?);
        }
        let server = Server::open(&options.run_dir, group, poll.registry(), LISTENER)
            .map_err(|error| StartError::File(options.run_dir.join(vswitch_api::SOCKET), error))?;
        let mut devices =
            Devices::new(Host { netlink: Netlink::open()?, workers, offloads, herald });
        devices.adopt(&config, Default::default());
        let (ports, timers) = Default::default();
        let mut daemon = Daemon {
            placement: Placement::new(crew.workers()),
            crew,
            ports,
            devices,
            heralded,
            nodes,
            steering: Default::default(),
            config,
            store,
            server,
            errands,
            binder,
            clock,
            timers,
            poll_mode,
            poll,
            monitor,
            stopper,
            _lock,
        };
        daemon.follow_host();
        Ok(daemon)
    }
}
