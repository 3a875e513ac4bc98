//! The `vswitch` program: the daemon, its command-line client, and the demo.

mod arguments;
mod commands;
mod demo;
mod input;
mod run;
mod session;
mod show;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let Err(error) = commands::execute(arguments::Arguments::parse()) else {
        return ExitCode::SUCCESS;
    };
    // Whoever reads the output, such as `head`, has had enough.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    // There is nowhere to report that this failed.
    let _ = writeln!(io::stderr(), "vswitch: {}", show::plain(&format!("{error:#}")));
    ExitCode::FAILURE
}
