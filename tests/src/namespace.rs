//! A network namespace that cannot outlive the process.
//!
//! The namespace has no name in the file system. A thread of ours lives in it and starts its
//! processes, which the kernel kills when that thread ends. So even `kill -9` leaves no daemon
//! behind to keep the namespace alive, and parallel tests have no names to collide on.

use std::fs::File;
use std::io;
use std::process::{Child, Command};
use std::sync::mpsc::{self, Sender};
use std::{panic, thread};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{Pid, gettid};

use crate::error::{During, Error, Result};

type Order = (Command, Sender<io::Result<Child>>);

#[derive(Debug)]
pub struct Namespace {
    network: File,
    resident: Pid,
    orders: Sender<Order>,
}

impl Namespace {
    pub fn new() -> Result<Self> {
        let (orders, inbox) = mpsc::channel::<Order>();
        let (report, moved_in) = mpsc::channel();
        thread::spawn(move || {
            let _ = report.send(move_in());
            for (mut command, reply) in inbox {
                let _ = reply.send(command.spawn());
            }
        });
        let (network, resident) = moved_in.recv().expect("the thread reports before it ends")?;
        Ok(Self { network, resident, orders })
    }

    /// The id by which `ip link ... netns` finds this namespace.
    pub fn id(&self) -> Pid {
        self.resident
    }

    /// Starts a process inside, as a child of the resident thread.
    pub fn spawn(&self, command: Command) -> io::Result<Child> {
        let (reply, started) = mpsc::channel();
        let _ = self.orders.send((command, reply));
        started.recv().expect("the thread lives as long as its namespace")
    }

    /// Runs `work` on a new thread inside the network namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let visit = || {
            setns(&self.network, CloneFlags::CLONE_NEWNET).during("enter a namespace")?;
            Ok(work())
        };
        thread::scope(|scope| scope.spawn(visit).join())
            .unwrap_or_else(|it| panic::resume_unwind(it))
    }
}

/// Moves the calling thread to a new network, with a `/sys` that describes it.
fn move_in() -> Result<(File, Pid)> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
        .map_err(|errno| Error::Unprivileged(errno.into()))?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)
        .during("keep a host's mounts to itself")?;
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)
        .during("mount a host's /sys")?;
    Ok((File::open("/proc/thread-self/ns/net").during("open a namespace")?, gettid()))
}
