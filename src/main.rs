//! The `weft` command: arguments, wiring and printing.
//!
//! Each verb is a file in `verbs`. Output goes through `terminal`, which neither panics on a
//! closed pipe nor lets text from the network steer the terminal.
#![deny(clippy::print_stdout, clippy::print_stderr)]

#[macro_use]
mod terminal;

mod admin;
mod logging;
mod protection;
mod reload;
mod retirement;
mod secret;
mod server;
mod settings;
mod threads;
mod units;
mod verbs;

use std::{path::PathBuf, process::ExitCode};

use anyhow::Context;
use caps::CapSet;
use clap::{CommandFactory, FromArgMatches, Parser};
use rustix::process::{Resource, getrlimit, setrlimit};

/// Buffers are often freed by another thread than made them, which the C library does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The status that clap gives to a wrong flag, used for a wrong variable or key too.
const EXIT_USAGE: u8 = 2;
/// What a shell reports for a process ended by SIGPIPE.
const EXIT_CLOSED_PIPE: u8 = 141;

/// A parallel NFS cluster: Raft-replicated metadata and striped data in one binary.
#[derive(Parser)]
#[command(
    version,
    after_help = "Start with `weft up`. Every flag is also a variable (--mds-count is \
                  WEFT_MDS_COUNT) and a key in --config FILE."
)]
struct Cli {
    #[command(subcommand)]
    verb: verbs::Verb,
    /// A TOML file whose keys are the names of flags
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        help_heading = "Common options"
    )]
    config: Option<PathBuf>,
    #[command(flatten)]
    logging: logging::Options,
}

fn main() -> ExitCode {
    let variable = |name: &str| std::env::var_os(name);
    let words = match settings::complete(Cli::command(), std::env::args_os().collect(), variable) {
        Ok(words) => words,
        Err(error) => {
            terminal::report(&error);
            return ExitCode::from(EXIT_USAGE);
        }
    };
    let matches = Cli::command().get_matches_from(words);
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    match run(cli) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<terminal::ClosedPipe>() => ExitCode::from(EXIT_CLOSED_PIPE),
        Err(error) => {
            terminal::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    cli.logging.start(cli.verb.is_server());
    raise_descriptor_limit();
    raise_capabilities();
    let runtime = cli.verb.runtime().context("cannot start threads")?;
    let result = runtime.block_on(cli.verb.run());
    // A name lookup or a read of a dead disk must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Connections and mapped files each take a descriptor, and the usual soft limit is 1,024.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::warn!(%error, "cannot raise the limit on open files; set it with `ulimit -n`");
    }
}

/// The image's binary is only permitted its capabilities. Were they marked effective too, it could
/// not start in a container that lacks one. Threads inherit them, so this comes before any.
fn raise_capabilities() {
    let raised = caps::read(None, CapSet::Permitted)
        .and_then(|permitted| caps::set(None, CapSet::Effective, &permitted));
    if let Err(error) = raised {
        tracing::debug!(%error, "cannot raise capabilities");
    }
}

#[test]
fn the_command_line_is_consistent() {
    Cli::command().debug_assert();
}
