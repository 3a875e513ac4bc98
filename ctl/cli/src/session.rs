//! A connection to the daemon, and the printing of what it answers.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

use anyhow::{Result, anyhow};
use serde::Serialize;
use vswitch_api::{Client, ClientError, Method};

/// Where reports are written.
pub type Out<'a> = &'a mut dyn Write;

pub struct Session {
    pub client: Client,
    pub json: bool,
}

impl Session {
    pub fn open(run_dir: &Path, json: bool) -> Result<Session> {
        let client = Client::connect(run_dir).map_err(|error| match &error {
            ClientError::Connect { cause, .. } if cause.kind() == ErrorKind::PermissionDenied => {
                anyhow!("{error}; only the daemon's user, and the group in its --group, may")
            }
            _ => anyhow!("{error}; start the daemon with `vswitch run`, or name its --run-dir"),
        })?;
        Ok(Session { client, json })
    }

    /// Calls a method, and prints its result for a person, or as JSON.
    pub fn report<M: Method>(
        &mut self,
        parameters: &M,
        show: impl FnOnce(Out<'_>, &M::Output) -> io::Result<()>,
    ) -> Result<()> {
        let result = self.client.call(parameters)?;
        print(self.json, &result, show)
    }

    /// Calls a method of whose success a person needs no word.
    pub fn change(&mut self, parameters: &impl Method) -> Result<()> {
        self.report(parameters, |_, _| Ok(()))
    }
}

pub fn print<T: Serialize>(
    json: bool,
    result: &T,
    show: impl FnOnce(Out<'_>, &T) -> io::Result<()>,
) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    if json {
        serde_json::to_writer_pretty(&mut out, result).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        show(&mut out, result)?;
    }
    Ok(out.flush()?)
}

/// Tells a person something that is no part of the result.
pub fn remark(text: &str) {
    // There is nowhere to report that this failed.
    let _ = writeln!(io::stderr(), "vswitch: {}", crate::show::plain(text));
}
