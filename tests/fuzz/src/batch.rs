//! Feeding many inputs to the same servers.
//!
//! A failure may then depend on earlier inputs, and libFuzzer keeps only the last. So each is added
//! to a file before it runs, and that file replays the failure, even one that killed the process.

use std::{fs::File, io::Write, mem, path::PathBuf};

use crate::targets::server::{NEXT_INPUT, Site};

/// More would spread the start over more inputs, but what they leave behind slows the servers.
const INPUTS_MAX: usize = 200;

pub struct Batch {
    site: Site,
    path: PathBuf,
    record: File,
    inputs: usize,
}

impl Batch {
    pub fn start(path: PathBuf) -> Self {
        Self {
            site: Site::start(),
            record: File::create(&path).unwrap(),
            path,
            inputs: 0,
        }
    }

    pub fn feed(&mut self, input: &[u8]) {
        if self.inputs == INPUTS_MAX {
            mem::replace(&mut self.site, Site::start()).end();
            (self.record, self.inputs) = (File::create(&self.path).unwrap(), 0);
        }
        let separator = if self.inputs == 0 { &[] } else { NEXT_INPUT };
        self.record.write_all(&[separator, input].concat()).unwrap();
        self.inputs += 1;
        self.site.feed(input);
    }
}
