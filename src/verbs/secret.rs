//! `weft secret`.

use std::path::PathBuf;

/// Make a cluster secret in a file, unless the file has one
#[derive(clap::Args)]
pub struct Args {
    /// For --secret-file; only its owner may read it. With -, a new secret is printed
    file: PathBuf,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if args.file.as_os_str() == "-" {
        return outln!("{}", crate::secret::draw());
    }
    let existed = args.file.exists();
    crate::secret::read_or_make(&args.file)?;
    match existed {
        true => outln!("{} has a secret already", args.file.display()),
        false => outln!("Made a secret in {}", args.file.display()),
    }
}
