//! Network namespaces that have no name and no process, and so vanish with this one.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::thread;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};
use vswitch_ports::netlink::{Netlink, Setting};

pub struct Namespace(File);

/// Moves this process into a network of its own, by way of a user namespace if it lacks the right.
/// It must have only one thread.
pub fn isolate() -> Result<()> {
    if unshare(CloneFlags::CLONE_NEWNET).is_err() {
        let (user, group) = (geteuid(), getegid());
        let enter = || -> Result<()> {
            unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET)?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
            Ok(fs::write("/proc/self/gid_map", format!("0 {group} 1"))?)
        };
        enter().context(
            "the demo needs network namespaces: run it as root (in a container, with CAP_SYS_ADMIN \
             and CAP_NET_ADMIN), or allow user namespaces",
        )?;
    }
    let tun = File::options().read(true).write(true).open("/dev/net/tun");
    tun.map(drop)
        .context("the demo needs /dev/net/tun: run it as root, or give this user access to that")
}

fn on_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a thread panicked"))?
}

impl Namespace {
    pub fn new() -> Result<Namespace> {
        on_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Ok(Namespace(File::open("/proc/thread-self/ns/net")?))
        })
        .context("cannot make a network namespace")
    }

    /// Runs `work` in the namespace. The sockets that it opens and the threads that it starts stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Joins two namespaces by a veth pair.
    pub fn cable(&self, name: &str, other: &Namespace, other_name: &str) -> Result<()> {
        self.enter(|| Ok(Netlink::open()?.add_veth(name, other_name, other.0.as_fd())?))
            .context("cannot make a veth pair")
    }

    /// Gives an interface an address, and brings it up.
    pub fn address(&self, name: &str, cidr: &str) -> Result<()> {
        self.enter(|| {
            let mut netlink = Netlink::open()?;
            let index = netlink.interface(name)?.context("an interface has vanished")?.index;
            netlink.add_address(index, cidr.parse()?)?;
            Ok(netlink.set(index, &[Setting::Up])?)
        })
    }
}
