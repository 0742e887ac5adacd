//! `weft secret`.

use std::path::PathBuf;

/// Make a cluster secret in a file, unless the file has one
#[derive(clap::Args)]
pub struct Args {
    /// For --secret-file; only its owner may read it
    file: PathBuf,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let existed = args.file.exists();
    crate::secret::read_or_make(&args.file)?;
    match existed {
        true => outln!("{} has a secret already", args.file.display()),
        false => outln!("Made a secret in {}", args.file.display()),
    }
}
