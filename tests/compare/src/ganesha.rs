//! The peer. It ends with the suite's network.

use std::{fs, path::PathBuf, process::Command};

use tempfile::TempDir;
use weft_harness::{asset, run};

pub const IP: &str = "192.0.2.9";
pub const URL: &str = "nfs://192.0.2.9/export";

pub struct Ganesha {
    pub pid: u32,
    directory: TempDir,
}

impl Ganesha {
    pub fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        run(Command::new(asset("bin/ganesha-peer")).arg(directory.path())).ok();
        let pid = fs::read_to_string(directory.path().join("ganesha.pid")).unwrap();
        Self {
            pid: pid.trim().parse().unwrap(),
            directory,
        }
    }

    pub fn export(&self) -> PathBuf {
        self.directory.path().join("export").canonicalize().unwrap()
    }

    pub fn v3_url(&self) -> String {
        format!("nfs://{IP}{}", self.export().display())
    }
}
