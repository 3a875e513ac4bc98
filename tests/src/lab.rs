//! The owner of one experiment's hosts and files.

use std::path::{Path, PathBuf};
use std::{env, fs, thread};

use parking_lot::Mutex;
use tempfile::TempDir;

use crate::Host;
use crate::error::{During, Error, Result};

/// Hosts and a scratch folder. Dropping it kills the hosts' processes and removes the folder.
#[derive(Debug)]
pub struct Lab {
    hosts: Mutex<Vec<Host>>,
    scratch: TempDir,
}

impl Lab {
    /// Makes a lab with no hosts.
    pub fn new() -> Result<Self> {
        // Not under TMPDIR, which may be long: a Unix socket's path has at most 107 bytes.
        let scratch = tempfile::Builder::new()
            .prefix("lab-")
            .disable_cleanup(env::var_os("VSWITCH_LAB_KEEP").is_some())
            .tempdir_in("/tmp")
            .during("make a scratch folder")?;
        Ok(Self { hosts: Mutex::default(), scratch })
    }

    /// Adds a host that has only its loopback interface, which is up.
    pub fn host(&self, name: &str) -> Result<Host> {
        let mut hosts = self.hosts.lock();
        if hosts.iter().any(|host| host.name() == name) {
            return Err(Error::Unexpected(format!("the lab already has a host named {name}")));
        }
        let host = Host::new(name, self.dir())?;
        hosts.push(host.clone());
        Ok(host)
    }

    /// Adds several hosts.
    pub fn hosts<const N: usize>(&self, names: [&str; N]) -> Result<[Host; N]> {
        let hosts = names.into_iter().map(|name| self.host(name)).collect::<Result<Vec<_>>>()?;
        Ok(hosts.try_into().expect("there is one host for each name"))
    }

    /// The scratch folder, which is every command's working directory.
    pub fn dir(&self) -> &Path {
        self.scratch.path()
    }

    /// Writes a file in the scratch folder, making its folders, and returns its full path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.dir().join(name);
        fs::create_dir_all(path.parent().unwrap_or(self.dir()))
            .and_then(|()| fs::write(&path, contents))
            .during(format!("write {}", path.display()))?;
        Ok(path)
    }

    /// The last lines of every started process that has printed something, for a failure report.
    pub fn logs(&self) -> String {
        let hosts = self.hosts.lock();
        hosts.iter().flat_map(Host::processes).filter_map(|process| process.excerpt()).collect()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if thread::panicking() {
            eprint!("{}", self.logs());
        }
        for process in self.hosts.get_mut().iter().flat_map(Host::processes) {
            process.kill();
        }
    }
}
