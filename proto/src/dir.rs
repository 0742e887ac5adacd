//! A server's data directory: its lock, and the file that says what it holds.
//!
//! The identity file is a line of text, `weft ROLE FORMAT`, then a protobuf message of the role's
//! choosing, then the big-endian CRC-32C of both. The line alone decides whether the rest is read,
//! so a later format may change everything after it. A refused directory is left as it was.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use prost::Message;

use crate::format::Format;

const IDENTITY: &str = "identity";
const IDENTITY_DRAFT: &str = "identity.new";

/// The command that a directory belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Mds,
    Ds,
    /// Holds the directories of a whole local cluster.
    Up,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Mds => "mds",
            Self::Ds => "ds",
            Self::Up => "up",
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {problem}", path.display())]
pub struct DirError {
    pub path: PathBuf,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("it is locked by another process; stop that server, or choose another --dir")]
    Locked,
    #[error("it holds files that are not Weft's; give --dir an empty or new directory")]
    Foreign,
    #[error("it belongs to `weft {0}`; run that command on it, or choose another --dir")]
    OtherRole(String),
    #[error("it has format {found}, newer than format {known} of this program; upgrade weft")]
    Newer { found: u32, known: u32 },
    #[error("its `{IDENTITY}` file is damaged; restore the directory, or choose another --dir")]
    Damaged,
    #[error("{0}; check its owner and its disk, or choose another --dir")]
    Io(io::Error),
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// A directory that this process alone uses, until the value is dropped.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    /// Holds the lock.
    handle: File,
    role: Role,
    /// The newest format that the caller reads.
    known: u32,
    /// The one that the directory has. The lock is held while the identity is written.
    format: Mutex<Format>,
}

impl DataDir {
    /// Locks `path`, first making it if need be. `known` is the newest format that the caller
    /// reads. A new directory has the first, until its cluster is known to have [a later one](Self::raise).
    pub fn open(path: impl Into<PathBuf>, role: Role, known: u32) -> Result<Self, DirError> {
        let path = path.into();
        match lock(&path) {
            Ok(handle) => {
                let dir = Self {
                    path,
                    handle,
                    role,
                    known,
                    format: Mutex::default(),
                };
                dir.claim().map_err(|problem| dir.error(problem))?;
                Ok(dir)
            }
            Err(problem) => Err(DirError { path, problem }),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn format(&self) -> Format {
        *self.format.lock()
    }

    /// Durably labels the directory with a later format, which keeps earlier releases out of it.
    pub fn raise(&self, to: Format) -> Result<(), DirError> {
        let mut format = self.format.lock();
        if to > *format {
            let (_, body) = self.read().map_err(|problem| self.error(problem))?;
            (self.write(to, &body)).map_err(|error| self.error(error.into()))?;
            *format = to;
        }
        Ok(())
    }

    /// What [`Self::set_identity`] last stored. A message with no field set counts as none.
    pub fn identity<M: Message + Default>(&self) -> Result<Option<M>, DirError> {
        let (_, body) = self.read().map_err(|problem| self.error(problem))?;
        let decoded = (!body.is_empty()).then(|| M::decode(&body[..]));
        decoded
            .transpose()
            .map_err(|_| self.error(Problem::Damaged))
    }

    /// Stores the identity, atomically and durably.
    pub fn set_identity(&self, identity: &impl Message) -> Result<(), DirError> {
        self.write(*self.format.lock(), &identity.encode_to_vec())
            .map_err(|error| self.error(error.into()))
    }

    fn error(&self, problem: Problem) -> DirError {
        DirError {
            path: self.path.clone(),
            problem,
        }
    }

    fn claim(&self) -> Result<(), Problem> {
        match self.read() {
            Err(Problem::Io(error)) if error.kind() == io::ErrorKind::NotFound => {}
            other => return other.map(|(format, _)| *self.format.lock() = format),
        }
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            if name != "lost+found" && name != IDENTITY_DRAFT {
                return Err(Problem::Foreign);
            }
        }
        Ok(self.write(Format::FIRST, &[])?)
    }

    fn read(&self) -> Result<(Format, Vec<u8>), Problem> {
        let content = fs::read(self.path.join(IDENTITY))?;
        let line = content
            .split(|&byte| byte == b'\n')
            .next()
            .unwrap_or_default();
        let words = line.strip_prefix(b"weft ").ok_or(Problem::Foreign)?;
        let words = str::from_utf8(words)
            .ok()
            .and_then(|words| words.split_once(' '));
        let (role, found) = words.ok_or(Problem::Damaged)?;
        if role != self.role.name() {
            return Err(Problem::OtherRole(role.to_owned()));
        }
        let found = found.parse().map_err(|_| Problem::Damaged)?;
        if found > self.known {
            return Err(Problem::Newer {
                found,
                known: self.known,
            });
        }
        (content.split_last_chunk())
            .filter(|(covered, sum)| crc32c::crc32c(covered).to_be_bytes() == **sum)
            .and_then(|(covered, _)| covered.get(line.len() + 1..))
            .map(|body| (Format::new(found), body.to_vec()))
            .ok_or(Problem::Damaged)
    }

    fn write(&self, format: Format, body: &[u8]) -> io::Result<()> {
        let mut content = format!("weft {} {format}\n", self.role.name()).into_bytes();
        content.extend(body);
        content.extend(crc32c::crc32c(&content).to_be_bytes());
        let draft = self.path.join(IDENTITY_DRAFT);
        let mut file = File::create(&draft)?;
        file.write_all(&content)?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(IDENTITY))?;
        self.handle.sync_all()
    }
}

fn lock(path: &Path) -> Result<File, Problem> {
    create_durably(&std::path::absolute(path)?)?;
    let handle = File::open(path)?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::WouldBlock) => Err(Problem::Locked),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

/// Makes a directory and its missing ancestors, so that a power loss cannot unlink any of them.
fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else {
        return Ok(());
    };
    create_durably(parent)?;
    fs::create_dir_all(path)?;
    File::open(parent)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id::DsId;

    fn problem(path: &Path, role: Role, format: u32) -> Problem {
        DataDir::open(path, role, format).unwrap_err().problem
    }

    #[test]
    fn an_identity_outlives_the_lock() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("a/b");
        let dir = DataDir::open(&path, Role::Ds, 1).unwrap();
        assert_eq!(dir.identity::<DsId>().unwrap(), None);
        dir.set_identity(&DsId(7)).unwrap();
        assert!(matches!(problem(&path, Role::Ds, 1), Problem::Locked));
        drop(dir);
        let dir = DataDir::open(&path, Role::Ds, 1).unwrap();
        assert_eq!(dir.identity().unwrap(), Some(DsId(7)));
    }

    #[test]
    fn a_foreign_directory_is_left_as_it_was() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("thesis.tex"), "").unwrap();
        assert!(matches!(
            problem(root.path(), Role::Mds, 1),
            Problem::Foreign
        ));
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
    }

    #[test]
    fn another_role_a_newer_format_and_damage_are_told_apart() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path();
        let dir = DataDir::open(path, Role::Ds, 2).unwrap();
        dir.set_identity(&DsId(7)).unwrap();
        dir.raise(Format::new(2)).unwrap();
        assert_eq!(dir.identity().unwrap(), Some(DsId(7)));
        drop(dir);
        assert!(matches!(problem(path, Role::Mds, 2), Problem::OtherRole(role) if role == "ds"));
        assert!(matches!(
            problem(path, Role::Ds, 1),
            Problem::Newer { found: 2, known: 1 }
        ));
        let mut content = fs::read(path.join(IDENTITY)).unwrap();
        content["weft ds 2\n".len() + 1] ^= 1;
        fs::write(path.join(IDENTITY), content).unwrap();
        assert!(matches!(problem(path, Role::Ds, 2), Problem::Damaged));
    }
}
