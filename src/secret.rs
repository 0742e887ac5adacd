//! Finding the cluster's secret. It is never a flag's value, since `ps` would show it.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use weft_proto::control::Secret;

use crate::{reload, settings};

/// Where `weft up` keeps its data unless told otherwise.
pub const UP_DIR: &str = "./weft-data";
/// The file in which `weft up` keeps a secret that it made.
pub const UP_FILE: &str = "secret";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// A file that holds the cluster's secret, used in place of WEFT_SECRET; reloaded when it changes
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
}

impl Options {
    pub fn given(&self) -> Result<Option<Secret>> {
        if let Some(path) = &self.secret_file {
            return read(path).map(Some);
        }
        let text = std::env::var_os("WEFT_SECRET").filter(|text| !text.is_empty());
        let secret = text.map(|text| parse(text.as_encoded_bytes(), "WEFT_SECRET"));
        secret.transpose()
    }

    pub fn required(&self) -> Result<Secret> {
        self.given()?.context(
            "no cluster secret; set WEFT_SECRET or pass --secret-file, the same on every node \
             (`weft secret FILE` makes one)",
        )
    }

    /// The given secret, else the one that `weft up` made when it was started with the same
    /// variables in the same working directory.
    pub fn given_or_default(&self) -> Result<Secret> {
        if let Some(secret) = self.given()? {
            return Ok(secret);
        }
        let dir = std::env::var_os("WEFT_DIR").filter(|dir| !dir.is_empty());
        let path = PathBuf::from(dir.unwrap_or(UP_DIR.into())).join(UP_FILE);
        anyhow::ensure!(
            !matches!(path.try_exists(), Ok(false)),
            "no cluster secret, and no {} from `weft up`; set WEFT_SECRET or pass --secret-file",
            path.display()
        );
        read(&path)
    }
}

/// The text of a new secret.
pub fn draw() -> String {
    format!("{:032x}", rand::random::<u128>())
}

/// The secret in a file, which is made if it is missing. Only its owner may read it.
pub fn read_or_make(path: &Path) -> Result<Secret> {
    let make = || {
        let mut draft = path.as_os_str().to_owned();
        draft.push(format!(".{:x}", rand::random::<u64>()));
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        writeln!(file, "{}", draw())?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    if !path.exists() {
        make().with_context(|| format!("cannot write {}", path.display()))?;
    }
    read(path)
}

/// The secret in a file, now and whenever the file changes.
pub fn read(path: &Path) -> Result<Secret> {
    let file = path.to_owned();
    let load = move || read_once(&file);
    reload::follow(
        "the cluster secret",
        vec![path.into()],
        load,
        Secret::replace,
    )
}

fn read_once(path: &Path) -> Result<Secret> {
    let text = settings::read_text(path).context("no cluster secret")?;
    parse(text.as_bytes(), &path.to_string_lossy())
}

fn parse(text: &[u8], origin: &str) -> Result<Secret> {
    let secret = Secret::new(text).with_context(|| origin.to_owned())?;
    if secret.is_weak() {
        tracing::warn!(
            "the secret in {origin} is weak: anyone who can reach a gRPC port can guess it \
             offline, and then controls the cluster; change it to one from `weft secret FILE`"
        );
    }
    Ok(secret)
}
