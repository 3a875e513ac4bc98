//! The files that commands read.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use vswitch_api::daemon::Step;
use vswitch_api::rpc::MAX_MESSAGE;

/// Reads a file, or standard input for `-`, in any of the encodings that editors save.
pub fn text(path: &Path) -> Result<String> {
    let read = || {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut bytes = Vec::new();
        source.take(MAX_MESSAGE as u64 + 1).read_to_end(&mut bytes)?;
        if bytes.len() > MAX_MESSAGE {
            bail!("it is over the limit of {} MiB", MAX_MESSAGE >> 20);
        }
        Ok(vswitch_flow::text::decode(&bytes)?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Reads the steps of a batch: a JSON array of them, or one after another.
pub fn steps(path: &Path) -> Result<Vec<Step>> {
    let text = text(path)?;
    let steps: Result<Vec<Step>, _> = match text.trim_start().starts_with('[') {
        true => serde_json::from_str(&text),
        false => serde_json::Deserializer::from_str(&text).into_iter().collect(),
    };
    let mut steps = steps.with_context(|| format!("cannot read {}", path.display()))?;
    // Parameters are sent as they were written, but a message is one line. Within a JSON string,
    // a line break is always escaped.
    for params in steps.iter_mut().filter_map(|step| step.params.as_mut()) {
        *params = serde_json::value::RawValue::from_string(params.get().replace('\n', " "))?;
    }
    Ok(steps)
}
