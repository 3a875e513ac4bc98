//! The control socket of Open vSwitch's daemon. Running `ovs-appctl` instead would take
//! milliseconds, at a time that varies, and perhaps on the core that is being measured.

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::{Deserializer, Value, json};
use vswitch_lab::PATIENCE;

/// Runs a command of `ovs-appctl`, and returns what that would print.
pub fn call(socket: &Path, command: &str, arguments: &[&str]) -> Result<String> {
    let exchange = || -> Result<Value> {
        let mut stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let request = json!({"id": 0, "method": command, "params": arguments});
        stream.write_all(request.to_string().as_bytes())?;
        Ok(Value::deserialize(&mut Deserializer::from_reader(BufReader::new(stream)))?)
    };
    let response = exchange().with_context(|| format!("Open vSwitch does not answer {command}"))?;
    if !response["error"].is_null() {
        bail!("Open vSwitch refuses {command}: {}", response["error"]);
    }
    Ok(response["result"].as_str().unwrap_or_default().to_owned())
}
