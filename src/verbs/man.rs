//! `weft man`.

use std::{fs, path::PathBuf};

use anyhow::Context;
use clap::CommandFactory;

use crate::Cli;

/// Write the manual pages, one for each verb
#[derive(clap::Args)]
pub struct Args {
    /// Where to put them, such as /usr/local/share/man/man1; made if missing
    dir: PathBuf,
}

pub async fn run(Args { dir }: Args) -> anyhow::Result<()> {
    fs::create_dir_all(&dir)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir))
        .with_context(|| format!("cannot write to {}", dir.display()))
}
