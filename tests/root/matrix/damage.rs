//! Where each structure lies (`docs/formats.md`), and what each fault does to it.

use std::{
    fs::{self, File},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::fs::{FallocateFlags, fallocate};
use weft_harness::{COMPONENT_DATA, noise, run};

use super::{
    cell::{Fault, Structure},
    files::{MARKER, PIECE_BYTES},
};

const PAGE: u64 = 4096;
const HEADER: Range<u64> = 0..512;
const CHECKSUMS: Range<u64> = 512..512 + PIECE_BYTES as u64 / PAGE * 8;
const INDEX: Range<u64> = 10 << 20..(10 << 20) + 16;
const DATA: Range<u64> = COMPONENT_DATA.start as u64 + PAGE..COMPONENT_DATA.start as u64 + 3 * PAGE;

/// A structure on disk.
pub struct Target {
    pub path: PathBuf,
    /// The part of the file that it takes, or none if it is the whole.
    part: Option<Range<u64>>,
}

impl Target {
    /// `component` is the path of the cell's own, within the server's directory.
    pub fn new(structure: Structure, dir: &Path, component: &Path) -> Self {
        let (name, part) = match structure {
            Structure::Header => (component, Some(HEADER)),
            Structure::Checksums => (component, Some(CHECKSUMS)),
            Structure::Index => (component, Some(INDEX)),
            Structure::Data => (component, Some(DATA)),
            Structure::Component => (component, None),
            Structure::Groups => ("groups".as_ref(), None),
            Structure::Pulse => ("pulse".as_ref(), None),
            Structure::Identity => ("identity".as_ref(), None),
            Structure::SpareIdentity => ("identity.spare".as_ref(), None),
            Structure::Log => ("log-0000000000000001".as_ref(), None),
            Structure::Store => ("store.redb".as_ref(), None),
            Structure::Directory => ("".as_ref(), None),
        };
        let path = dir.join(name).components().collect();
        Self { path, part }
    }

    /// `source` is the same structure as it was, or another's.
    pub fn damage(&self, fault: Fault, source: &Target) {
        match (fault, &self.part) {
            (Fault::Missing, None) => remove(&self.path),
            (Fault::Older | Fault::Anothers, None) => {
                let diff = run(Command::new("diff")
                    .arg("-rq")
                    .args([&source.path, &self.path]));
                assert_eq!(diff.code, Some(1), "{fault:?} would change nothing");
                copy(&source.path, &self.path);
            }
            _ if self.path.is_dir() => {
                for entry in fs::read_dir(&self.path).unwrap() {
                    let (path, part) = (entry.unwrap().path(), None);
                    // That file only holds room, and is never read.
                    if !path.ends_with("reserve") {
                        Self { path, part }.damage(fault, source);
                    }
                }
            }
            _ => self.damage_file(fault, source),
        }
    }

    fn damage_file(&self, fault: Fault, source: &Target) {
        let file = File::options().write(true).open(&self.path).unwrap();
        let before = fs::read(&self.path).unwrap();
        let write = |at, bytes: &[u8]| file.write_all_at(bytes, at).unwrap();
        for (range, at) in self.places() {
            let (start, length) = (range.start, (range.end - range.start) as usize);
            match fault {
                Fault::BitFlip => write(at, &[before[at as usize] ^ 1]),
                Fault::Zeros => write(start, &vec![0; length]),
                Fault::Junk => write(start, &noise(start, length)),
                Fault::CutShort => return file.set_len(at).unwrap(),
                Fault::Missing => {
                    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                    fallocate(&file, flags, start, length as u64).unwrap();
                }
                _ => write(
                    start,
                    &fs::read(&source.path).unwrap()[start as usize..][..length],
                ),
            }
        }
        let is_changed = fs::read(&self.path).unwrap() != before;
        assert!(is_changed, "{fault:?} left {:?} as it was", self.path);
    }

    /// The ranges to strike, each with a byte that matters. Most of a log or a store is unused,
    /// so there they are the pages that hold the name of one file.
    pub fn places(&self) -> Vec<(Range<u64>, u64)> {
        if let Some(part) = &self.part {
            return vec![(part.clone(), part.start + 9)];
        }
        let content = fs::read(&self.path).unwrap();
        let length = content.len() as u64;
        let found = (0..).zip(content.windows(MARKER.len()));
        let found = found.filter(|(_, window)| *window == MARKER.as_bytes());
        let page = |(at, _)| (at / PAGE * PAGE..length.min((at / PAGE + 1) * PAGE), at);
        let mut places: Vec<_> = found.map(page).collect();
        if places.is_empty() {
            let is_component = length > DATA.end && content[8..].starts_with(b"WFTC");
            // In an identity file, this byte is the number of the format.
            let at = if is_component { DATA.start } else { 8 };
            places.push((0..length, at));
        }
        places
    }

    /// Every byte, since no test can say which the next write will take.
    pub fn extent(&self) -> Range<u64> {
        let whole = || 0..fs::metadata(&self.path).unwrap().len();
        self.part.clone().unwrap_or_else(whole)
    }
}

pub fn remove(path: &Path) {
    run(Command::new("rm").arg("-rf").arg(path)).ok();
}

pub fn copy(from: &Path, to: &Path) {
    remove(to);
    run(Command::new("cp").arg("-a").args([from, to])).ok();
}
