//! A machine of the lab: its commands, processes and cables.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{During, Error, Result};
use crate::namespace::Namespace;
use crate::process::{Group, Process, last_lines};
use crate::wait::{self, PATIENCE};

/// A handle on a network namespace. Its commands also share mounts that no other host sees.
#[derive(Clone, Debug)]
pub struct Host(Arc<Machine>);

#[derive(Debug)]
struct Machine {
    name: String,
    dir: PathBuf,
    namespace: Namespace,
    env: Mutex<BTreeMap<String, OsString>>,
    processes: Mutex<Vec<Process>>,
}

/// How a command ended, and what it printed.
#[derive(Debug)]
pub struct Output {
    /// Its exit status.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

/// Makes one shell word of a text or a path.
pub fn quote(word: impl AsRef<OsStr>) -> String {
    format!("'{}'", word.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

impl Host {
    pub(crate) fn new(name: &str, dir: &Path) -> Result<Self> {
        let host = Self(Arc::new(Machine {
            name: name.to_owned(),
            dir: dir.to_owned(),
            namespace: Namespace::new()?,
            env: Mutex::default(),
            processes: Mutex::default(),
        }));
        // Debian leaves the administrator's tools out of an ordinary user's PATH.
        let mut path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        path.push(":/usr/sbin:/sbin");
        host.set_env("PATH", path);
        host.set_env("LC_ALL", "C.UTF-8");
        host.sh("ip link set lo up")?;
        Ok(host)
    }

    /// The name that it was given.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The lab's scratch folder.
    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// Sets an environment variable for all later commands of this host.
    pub fn set_env(&self, name: &str, value: impl Into<OsString>) {
        self.0.env.lock().insert(name.to_owned(), value.into());
    }

    /// Runs a script with `sh -e`, and returns its standard output. It must succeed.
    ///
    /// If this program is killed, only the shell dies with it: `exec` a command that could hang.
    pub fn sh(&self, script: &str) -> Result<String> {
        self.sh_within(PATIENCE, script)
    }

    /// Like [`sh`](Self::sh), for a script that may take up to `limit`.
    pub fn sh_within(&self, limit: Duration, script: &str) -> Result<String> {
        let Output { status, stdout, stderr } = self.attempt_within(limit, script)?;
        if status.success() {
            return Ok(stdout);
        }
        let output = last_lines(if stderr.trim().is_empty() { &stdout } else { &stderr });
        Err(Error::Command { host: self.name().into(), command: script.into(), status, output })
    }

    /// Runs a script that is allowed to fail.
    pub fn attempt(&self, script: &str) -> Result<Output> {
        self.attempt_within(PATIENCE, script)
    }

    /// Like [`attempt`](Self::attempt), for a script that may take up to `limit`.
    pub fn attempt_within(&self, limit: Duration, script: &str) -> Result<Output> {
        // Unlike pipes, files need no reader while the script runs.
        let capture = || tempfile::tempfile_in(self.dir()).during("make a file for output");
        let (stdout, stderr) = (capture()?, capture()?);
        let mut group = self.spawn(script, &stdout, &stderr)?;
        let status = group.wait(limit, &format!("`{script}` on host {} to end", self.name()))?;
        Ok(Output { status, stdout: contents(stdout)?, stderr: contents(stderr)? })
    }

    /// Repeats a script until it succeeds, and returns its standard output.
    pub fn until(&self, script: &str) -> Result<String> {
        wait::until(&format!("`{script}` on host {} to succeed", self.name()), || {
            let output = self.attempt(script)?;
            Ok(output.status.success().then_some(output.stdout))
        })
    }

    /// Starts one command in the background. It runs until it is stopped or the lab is dropped.
    pub fn start(&self, command: &str) -> Result<Process> {
        let mut processes = self.0.processes.lock();
        let path = self.dir().join(format!("{}-{}.log", self.name(), processes.len()));
        let log = File::create(&path).during("make a log file")?;
        let group = self.spawn(&format!("exec {command}"), &log, &log)?;
        let process = Process::new(group, self.name(), command, path);
        processes.push(process.clone());
        Ok(process)
    }

    /// Runs `work` on this host's network. A socket that it returns stays on that network.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        self.0.namespace.enter(work)
    }

    /// Joins two hosts by a veth pair with default offloads, and brings both ends up.
    pub fn cable(&self, device: &str, peer: &Host, peer_device: &str) -> Result<()> {
        let there = peer.0.namespace.id();
        self.sh(&format!(
            "ip link add name {device} up type veth peer name {peer_device} netns {there}"
        ))?;
        peer.sh(&format!("ip link set dev {peer_device} up")).map(drop)
    }

    /// Gives a device an IPv4 or IPv6 address, usable at once, and brings the device up.
    pub fn address(&self, device: &str, cidr: &str) -> Result<()> {
        let flags = if cidr.contains(':') { "nodad" } else { "" };
        self.sh(&format!("ip addr add {cidr} dev {device} {flags}; ip link set dev {device} up"))
            .map(drop)
    }

    /// A device's Ethernet address, as `ip` prints it.
    pub fn mac(&self, device: &str) -> Result<String> {
        Ok(self.sh(&format!("cat /sys/class/net/{device}/address"))?.trim().to_owned())
    }

    /// Every process started on this host, whether or not it still runs.
    pub fn processes(&self) -> Vec<Process> {
        self.0.processes.lock().clone()
    }

    fn spawn(&self, script: &str, stdout: &File, stderr: &File) -> Result<Group> {
        let share = |file: &File| file.try_clone().during("share a file for output");
        let mut command = Command::new("setpriv");
        command
            .args(["--pdeathsig", "KILL", "sh", "-ec", script])
            .envs(self.0.env.lock().iter())
            .current_dir(self.dir())
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(share(stdout)?)
            .stderr(share(stderr)?);
        Group::new(self.0.namespace.spawn(command).during("run setpriv, from util-linux")?)
    }
}

fn contents(mut file: File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).during("read a command's output")?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
