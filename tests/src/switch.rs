//! The `vswitch` daemon on a host, driven as its users drive it.

use std::env;
use std::path::{self, Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use serde_json::{Value, json};

use crate::error::{During, Error, Result};
use crate::{Control, Host, Output, Process, quote, wait};

/// Enough for a development build to load a million rules.
const COMMAND_LIMIT: Duration = Duration::from_secs(120);

/// The `vswitch` binary: `VSWITCH_BIN`, or the one built with the running program's profile.
pub fn binary() -> Result<PathBuf> {
    let path = match env::var_os("VSWITCH_BIN") {
        Some(path) => path::absolute(path).during("resolve VSWITCH_BIN")?,
        None => {
            let mut folder = env::current_exe().during("find the running program")?;
            folder.pop();
            if folder.ends_with("deps") {
                folder.pop();
            }
            folder.join("vswitch")
        }
    };
    if path.is_file() { Ok(path) } else { Err(Error::NoBinary(path)) }
}

/// How to start a daemon. Its fields may be changed before [`start`](Self::start).
#[derive(Clone, Debug)]
pub struct Launch {
    /// Where it runs.
    pub host: Host,
    /// The `vswitch` binary.
    pub binary: PathBuf,
    /// The arguments of `vswitch run`, as shell words.
    pub arguments: String,
    /// Its `--state-dir`.
    pub state_dir: PathBuf,
    /// Its `--run-dir`.
    pub run_dir: PathBuf,
}

impl Launch {
    /// One unpinned worker, with folders named after the host.
    pub fn new(host: &Host, binary: &Path) -> Self {
        let folder = |kind| host.dir().join(format!("{}-{kind}", host.name()));
        Self {
            host: host.clone(),
            binary: binary.to_owned(),
            arguments: "--cores none".to_owned(),
            state_dir: folder("state"),
            run_dir: folder("run"),
        }
    }

    /// The shell command for `vswitch ARGUMENTS` on these folders.
    pub fn command(&self, arguments: &str) -> String {
        let [binary, state, run] = [&self.binary, &self.state_dir, &self.run_dir].map(quote);
        format!("{binary} {arguments} --state-dir {state} --run-dir {run}")
    }

    /// Starts `vswitch run` without waiting for it, as for a daemon that should refuse to start.
    pub fn spawn(&self) -> Result<Process> {
        self.host.start(&self.command(&format!("run {}", self.arguments)))
    }

    /// Starts `vswitch run`, and waits until `vswitch status` succeeds.
    pub fn start(self) -> Result<Switch> {
        let switch = Switch { process: self.spawn()?, launch: self };
        wait::until("the daemon to be ready", || {
            switch.process.check_running()?;
            Ok(switch.attempt("status")?.status.success().then_some(()))
        })?;
        Ok(switch)
    }
}

/// A daemon with folders of its own. It runs until it is stopped or the lab is dropped.
#[derive(Debug)]
pub struct Switch {
    launch: Launch,
    process: Process,
}

impl Switch {
    /// Starts `vswitch run --cores none`, and waits until it is ready.
    pub fn start(host: &Host) -> Result<Self> {
        Launch::new(host, &binary()?).start()
    }

    /// Starts `vswitch run ARGUMENTS`, and waits until it is ready.
    pub fn start_with(host: &Host, arguments: &str) -> Result<Self> {
        Launch { arguments: arguments.to_owned(), ..Launch::new(host, &binary()?) }.start()
    }

    /// Its host, folders and arguments.
    pub fn launch(&self) -> &Launch {
        &self.launch
    }

    /// The daemon's current process, which has its log, memory and processor time.
    pub fn process(&self) -> &Process {
        &self.process
    }

    /// Runs `vswitch ARGUMENTS`, given as shell words, and returns its output. It must succeed.
    pub fn cli(&self, arguments: &str) -> Result<String> {
        self.launch.host.sh_within(COMMAND_LIMIT, &self.script(arguments))
    }

    /// Runs each line as the arguments of `vswitch`. All must succeed.
    pub fn configure(&self, lines: &str) -> Result<()> {
        let mut commands = lines.lines().map(str::trim).filter(|line| !line.is_empty());
        commands.try_for_each(|command| self.cli(command).map(drop))
    }

    /// Runs `vswitch ARGUMENTS`, which must fail, and returns what it says.
    pub fn refusal(&self, arguments: &str) -> Result<String> {
        match self.attempt(arguments)? {
            Output { status, stderr, .. } if !status.success() => Ok(stderr),
            _ => Err(Error::Unexpected(format!("`{arguments}` was not refused"))),
        }
    }

    /// Runs `vswitch ARGUMENTS`, which is allowed to fail.
    pub fn attempt(&self, arguments: &str) -> Result<Output> {
        self.launch.host.attempt(&self.script(arguments))
    }

    /// Runs `vswitch ARGUMENTS --json`, and parses its report.
    pub fn json(&self, arguments: &str) -> Result<Value> {
        let report = self.cli(&format!("{arguments} --json"))?;
        serde_json::from_str(&report).map_err(|error| {
            Error::Unexpected(format!("`{arguments} --json` printed no JSON ({error}): {report}"))
        })
    }

    /// Opens a connection to the control socket.
    pub fn control(&self) -> Result<Control> {
        Control::connect(&self.launch.run_dir.join("ctl.sock"))
    }

    /// Calls a method on a connection of its own, and returns the result. It must succeed.
    pub fn ask(&self, method: &str, params: Value) -> Result<Value> {
        let mut response = self.control()?.call(method, params)?;
        match response.get("error") {
            Some(error) => Err(Error::Unexpected(format!("{method} failed: {error}"))),
            None => Ok(response["result"].take()),
        }
    }

    /// How many frames it has dropped for this reason.
    pub fn drops(&self, reason: &str) -> Result<u64> {
        Ok(self.ask("status", json!({}))?["drops"][reason].as_u64().unwrap_or(0))
    }

    /// Waits until what `vswitch ARGUMENTS` prints holds `text`.
    pub fn until_shown(&self, arguments: &str, text: &str) -> Result<()> {
        wait::until(
            &format!("`{arguments}` on {} to show {text:?}", self.launch.host.name()),
            || Ok(self.cli(arguments)?.contains(text).then_some(())),
        )
    }

    /// Sends SIGTERM, and waits for the daemon to exit.
    pub fn terminate(&self) -> Result<ExitStatus> {
        self.process.terminate()
    }

    /// Ends the daemon as `kill -9` does.
    pub fn kill(&self) {
        self.process.kill();
    }

    /// Kills the daemon if it still runs, and starts another on the same folders.
    pub fn restart(&mut self) -> Result<()> {
        self.kill();
        *self = self.launch.clone().start()?;
        Ok(())
    }

    fn script(&self, arguments: &str) -> String {
        format!("exec {}", self.launch.command(arguments))
    }
}
