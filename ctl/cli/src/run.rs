//! `vswitch run`.

use std::io;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use vswitch_api::port::Toggle;
use vswitch_daemon::{Cores, Daemon, Engine, Options, PollMode};

/// Runs the daemon, in the foreground, until SIGTERM or SIGINT.
#[derive(Args)]
pub struct Run {
    /// The cores that each get a worker: a list such as 2,4-7; auto, for the isolated cores or else
    /// up to four others than the first; or none, for one worker that is not pinned.
    #[arg(long, value_name = "auto|none|LIST", default_value = "auto")]
    cores: Cores,
    /// What workers do when there is no traffic.
    #[arg(long, value_enum, default_value = "adaptive")]
    poll: Poll,
    /// How workers talk to the kernel.
    #[arg(long, value_enum, default_value = "auto")]
    io: Io,
    /// Whether devices and links pass super-frames and pending checksums.
    #[arg(long, value_enum, default_value = "on")]
    offloads: Toggle,
    /// A group whose members may use the control socket too.
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    #[arg(long, hide = true)]
    config: Option<PathBuf>,
    #[arg(long, hide = true)]
    ovs_dir: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Poll {
    /// They spin for a moment after traffic, and then sleep.
    Adaptive,
    /// They spin.
    Busy,
    /// They sleep at once.
    Sleep,
}

#[derive(Clone, Copy, ValueEnum)]
enum Io {
    /// By io_uring, or by epoll where that is missing or blocked.
    Auto,
    /// By epoll.
    Epoll,
}

pub fn run(
    Run { cores, poll, io, offloads, group, config, ovs_dir }: Run,
    folders: Options,
) -> Result<()> {
    if config.is_some() {
        bail!("--config is not supported by this release; use `vswitch batch` or single commands");
    }
    if ovs_dir.is_some() {
        bail!("--ovs-dir is not supported: this release serves neither OVSDB nor OpenFlow");
    }
    let poll = match poll {
        Poll::Adaptive => PollMode::Adaptive,
        Poll::Busy => PollMode::Busy,
        Poll::Sleep => PollMode::Sleep,
    };
    let engine = match io {
        Io::Auto => Engine::Uring,
        Io::Epoll => Engine::Epoll,
    };
    let options =
        Options { cores, poll, engine, offloads: offloads == Toggle::On, group, ..folders };
    let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false);
    // Libraries log each malformed packet, which would let a stranger fill the log.
    let own = Targets::new().with_target("vswitch", LevelFilter::INFO);
    log.log_internal_errors(false).finish().with(own).init();

    // Caught before the start, so that one which comes during it still ends in a clean stop.
    // A limit on file size, like a full disk, then fails only the write.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
    let daemon = Daemon::start(&options)?;
    let stopper = daemon.stopper();
    std::thread::Builder::new().name("signals".to_owned()).spawn(move || {
        signals.forever().filter(|&signal| signal != SIGXFSZ).for_each(|_| stopper.stop());
    })?;
    Ok(daemon.run()?)
}
