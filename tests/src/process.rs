//! Processes in the background: ending them, and what they print and use.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::sync::Arc;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::{Signal, killpg};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{PidfdFlags, pidfd_open};

use crate::error::{During, Error, Result};
use crate::wait::{self, Deadline, GLANCE, PATIENCE};

/// A child that leads a process group, which ends with it.
#[derive(Debug)]
pub(crate) struct Group {
    leader: Child,
    /// Readable once the leader has exited, while its id is still ours.
    exited: OwnedFd,
    /// Set when the leader is reaped. Its id may then be another process's, and is not used again.
    status: Option<ExitStatus>,
}

impl Group {
    pub fn new(leader: Child) -> Result<Self> {
        let pid = rustix::process::Pid::from_child(&leader);
        let exited = pidfd_open(pid, PidfdFlags::empty()).during("watch a process")?;
        Ok(Self { leader, exited, status: None })
    }

    pub fn wait(&mut self, limit: Duration, what: &str) -> Result<ExitStatus> {
        let deadline = Deadline::after(limit);
        loop {
            if let Some(status) = self.status_within(GLANCE)? {
                return Ok(status);
            }
            deadline.check(what)?;
        }
    }

    fn status_within(&mut self, limit: Duration) -> Result<Option<ExitStatus>> {
        let watched = &mut [PollFd::new(&self.exited, PollFlags::IN)];
        let exited = poll(watched, Timespec::try_from(limit).ok().as_ref()) == Ok(1);
        exited.then(|| self.kill()).transpose()
    }

    fn kill(&mut self) -> Result<ExitStatus> {
        if self.status.is_none() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
        }
        Ok(*self.status.insert(self.leader.wait().during("wait for a process")?))
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.leader.id().cast_signed())
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}

/// A handle on a process that [`Host::start`](crate::Host::start) began.
#[derive(Clone, Debug)]
pub struct Process(Arc<Started>);

#[derive(Debug)]
struct Started {
    group: Mutex<Group>,
    pid: Pid,
    host: String,
    command: String,
    log: PathBuf,
}

impl Process {
    pub(crate) fn new(group: Group, host: &str, command: &str, log: PathBuf) -> Self {
        let (pid, group) = (group.pid(), Mutex::new(group));
        Self(Arc::new(Started { group, pid, host: host.into(), command: command.into(), log }))
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.0.pid.as_raw().cast_unsigned()
    }

    /// Fails, with the end of its log, if it has exited.
    pub fn check_running(&self) -> Result<()> {
        let Started { group, host, command, .. } = &*self.0;
        let Some(status) = group.lock().status_within(Duration::ZERO)? else { return Ok(()) };
        let output = last_lines(&self.log());
        Err(Error::Command { host: host.clone(), command: command.clone(), status, output })
    }

    /// Sends it a signal. It must be running.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.check_running()?;
        nix::sys::signal::kill(self.0.pid, signal).during(format!("send {signal}"))
    }

    /// Waits for it to exit.
    pub fn wait(&self) -> Result<ExitStatus> {
        self.0.group.lock().wait(PATIENCE, &format!("`{}` to exit", self.0.command))
    }

    /// Sends it SIGTERM, and waits for it to exit.
    pub fn terminate(&self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    /// Ends it and its children as `kill -9` does, unless it has ended, and waits for that.
    pub fn kill(&self) {
        let _ = self.0.group.lock().kill();
    }

    /// All that it has written to standard output and standard error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.0.log).unwrap_or_default()).into_owned()
    }

    /// Waits until its log holds `text`.
    pub fn until_logged(&self, text: &str) -> Result<()> {
        wait::until(&format!("`{}` to log {text:?}", self.0.command), || {
            let running = self.check_running();
            if self.log().contains(text) { Ok(Some(())) } else { running.map(|()| None) }
        })
    }

    /// The processor time of all its threads so far, in user and kernel mode.
    pub fn cpu_time(&self) -> Result<Duration> {
        self.check_running()?;
        let time = clock_getcpuclockid(self.0.pid).and_then(|clock| clock.now());
        Ok(time.during("read a process's clock")?.into())
    }

    /// Its resident memory, in MiB.
    pub fn resident_mib(&self) -> Result<f64> {
        self.memory_mib("VmRSS:")
    }

    /// The most resident memory that it has had, in MiB.
    pub fn peak_resident_mib(&self) -> Result<f64> {
        self.memory_mib("VmHWM:")
    }

    fn memory_mib(&self, label: &str) -> Result<f64> {
        self.check_running()?;
        let path = format!("/proc/{}/status", self.0.pid);
        let status = fs::read_to_string(&path).during(format!("read {path}"))?;
        let kib = status.split_whitespace().skip_while(|&word| word != label).nth(1);
        kib.and_then(|kib| Some(kib.parse::<f64>().ok()? / 1024.0))
            .ok_or_else(|| Error::Unexpected(format!("{path} has no {label}")))
    }

    pub(crate) fn excerpt(&self) -> Option<String> {
        let Started { host, command, .. } = &*self.0;
        let lines = last_lines(&self.log());
        (!lines.is_empty()).then(|| format!("--- {host}: {command}\n{lines}\n"))
    }
}

/// The cores that this process, and so those that it starts, may run on.
pub fn allowed_cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).during("ask for the allowed cores")?;
    Ok((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect())
}

/// As much of the end of some output as belongs in an error message.
pub(crate) fn last_lines(output: &str) -> String {
    let output = output.trim();
    let start = output.rmatch_indices('\n').nth(20).map_or(0, |(at, _)| at + 1);
    output[start..].to_owned()
}
