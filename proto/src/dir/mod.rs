//! A server's data directory: its lock, and the file that says what it holds.
//!
//! From format 2 that file has a spare, and each is mended from the other when the directory is
//! opened. A refused directory is left as it was.

mod identity;

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

pub use identity::Owners;
use identity::{Flaw, Identity};
use parking_lot::Mutex;
use prost::Message;

use crate::format::Format;

const IDENTITY: &str = "identity";
const IDENTITY_SPARE: &str = "identity.spare";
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

    /// A name that shows a directory to be of this role, though its identity is lost.
    fn landmark(self) -> &'static str {
        match self {
            Self::Mds => "store.redb",
            Self::Ds => "groups",
            Self::Up => "mds-1",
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
    #[error(
        "it is locked by another process; stop that server, or give a second server a --dir of its own"
    )]
    Locked,
    #[error("it holds files that are not Weft's; give --dir an empty or new directory")]
    Foreign,
    #[error("it belongs to `weft {0}`; run that command on it, or correct --dir")]
    OtherRole(String),
    #[error("it has format {found}, newer than format {known} of this program; upgrade weft")]
    Newer { found: u32, known: u32 },
    #[error(
        "its `{IDENTITY}` file is damaged or missing, and has no good spare; keep the \
         directory, and restore that file, or replace the server with one on a new --dir if \
         `weft status` shows that others have its data"
    )]
    Damaged,
    #[error(
        "its files name different servers; keep the directory, and put its own `{IDENTITY}` file \
         back, or replace the server with one on a new --dir if `weft status` shows that others \
         have its data"
    )]
    Mixed,
    #[error("{0}; check its owner, its disk and --dir")]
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
    /// What the directory has. The lock is held while it is written.
    identity: Mutex<Identity>,
}

impl DataDir {
    /// Locks `path`, first making it if need be. `known` is the newest format that the caller
    /// reads. A new directory has the first, until its cluster is known to have [a later one](Self::raise).
    pub fn open(path: impl Into<PathBuf>, role: Role, known: u32) -> Result<Self, DirError> {
        let (of, named) = (|_: &[u8]| 0, None);
        Self::open_owned(path, role, known, Owners { of, named })
    }

    /// Like [`Self::open`], but takes another server's identity for damage.
    pub fn open_owned(
        path: impl Into<PathBuf>,
        role: Role,
        known: u32,
        owners: Owners,
    ) -> Result<Self, DirError> {
        let path = path.into();
        match lock(&path) {
            Ok(handle) => {
                let dir = Self {
                    path,
                    handle,
                    role,
                    identity: Mutex::default(),
                };
                let claimed = dir.claim(known, &owners);
                *dir.identity.lock() = claimed.map_err(|problem| dir.error(problem))?;
                Ok(dir)
            }
            Err(problem) => Err(DirError { path, problem }),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn format(&self) -> Format {
        self.identity.lock().format
    }

    /// Durably labels the directory with a later format, which keeps earlier releases out of it.
    pub fn raise(&self, format: Format) -> Result<(), DirError> {
        let mut identity = self.identity.lock();
        if format > identity.format {
            *identity = self.store(format, identity.serial, identity.body.clone())?;
        }
        Ok(())
    }

    /// What [`Self::set_identity`] last stored. A message with no field set counts as none.
    pub fn identity<M: Message + Default>(&self) -> Result<Option<M>, DirError> {
        let body = &self.identity.lock().body;
        let decoded = (!body.is_empty()).then(|| M::decode(&body[..]));
        decoded
            .transpose()
            .map_err(|_| self.error(Problem::Damaged))
    }

    /// Stores the identity, atomically and durably.
    pub fn set_identity(&self, message: &impl Message) -> Result<(), DirError> {
        let mut identity = self.identity.lock();
        *identity = self.store(identity.format, identity.serial, message.encode_to_vec())?;
        Ok(())
    }

    /// Fails if the path no longer leads to the directory that was opened.
    pub fn check_in_place(&self) -> io::Result<()> {
        check_in_place(&self.path, &self.handle)
    }

    fn error(&self, problem: Problem) -> DirError {
        DirError {
            path: self.path.clone(),
            problem,
        }
    }

    fn claim(&self, known: u32, owners: &Owners) -> Result<Identity, Problem> {
        let copies = [IDENTITY, IDENTITY_SPARE].map(|name| {
            let content = fs::read(self.path.join(name)).map_err(Problem::Io)?;
            Identity::decode(&content, self.role, known)
        });
        let is_newer = |it: &Flaw| it.is_intact && matches!(it.problem, Problem::Newer { .. });
        let usable: Vec<_> = copies.iter().flatten().collect();
        if usable.is_empty() || copies.iter().any(|it| it.as_ref().is_err_and(is_newer)) {
            let mut flaws: Vec<_> = copies.into_iter().filter_map(Result::err).collect();
            flaws.retain(|it| !matches!(&it.problem, Problem::Io(it) if is_missing(it)));
            flaws.sort_by_key(|flaw| (!is_newer(flaw), !flaw.is_intact));
            return self.claim_anew(flaws.into_iter().next());
        }
        let chosen = owners.choose(&usable).ok_or(Problem::Mixed)?;
        for (name, copy) in [IDENTITY, IDENTITY_SPARE].into_iter().zip(&copies) {
            if chosen.format >= Format::CHECKED && copy.as_ref().ok() != Some(chosen) {
                let path = self.path.join(name);
                match self.write(name, chosen) {
                    Ok(()) => tracing::warn!("mended {} from its other copy", path.display()),
                    Err(error) => tracing::warn!("cannot mend {}: {error}", path.display()),
                }
            }
        }
        Ok(chosen.clone())
    }

    /// With no identity to go by, only an empty directory will do.
    fn claim_anew(&self, flaw: Option<Flaw>) -> Result<Identity, Problem> {
        let was_ours = self.path.join(self.role.landmark()).exists();
        match flaw.map(|flaw| flaw.problem) {
            None | Some(Problem::Foreign) if was_ours => return Err(Problem::Damaged),
            Some(problem) => return Err(problem),
            None => {}
        }
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            if name != "lost+found" && name != IDENTITY_DRAFT {
                return Err(Problem::Foreign);
            }
        }
        let identity = Identity::default();
        self.write(IDENTITY, &identity)?;
        Ok(identity)
    }

    /// The spare comes second, so that it never exists where an earlier release could still run.
    fn store(&self, format: Format, last_serial: u64, body: Vec<u8>) -> Result<Identity, DirError> {
        let has_spare = format >= Format::CHECKED;
        let identity = Identity {
            format,
            serial: last_serial.saturating_add(has_spare.into()),
            body,
        };
        (self.write(IDENTITY, &identity)).map_err(|error| self.error(error.into()))?;
        if has_spare && let Err(error) = self.write(IDENTITY_SPARE, &identity) {
            let path = self.path.join(IDENTITY_SPARE);
            tracing::warn!("cannot write {}: {error}; check the disk", path.display());
        }
        Ok(identity)
    }

    fn write(&self, name: &str, identity: &Identity) -> io::Result<()> {
        self.check_in_place()?;
        let content = identity.encode(self.role);
        match self.replace(name, &content) {
            Err(error) if error.kind() == ErrorKind::StorageFull && self.has_other_copy(name) => {
                self.overwrite(name, &content).or(Err(error))
            }
            outcome => outcome,
        }
    }

    fn replace(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let draft = self.path.join(IDENTITY_DRAFT);
        let mut file = File::create(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(name))?;
        self.handle.sync_all()
    }

    /// Needs no new inode and seldom a new block, but a crash can tear it.
    fn overwrite(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let mut file = File::options().write(true).open(self.path.join(name))?;
        file.write_all(content)?;
        file.set_len(content.len() as u64)?;
        file.sync_all()
    }

    /// Whether the copy of that name could be mended.
    fn has_other_copy(&self, name: &str) -> bool {
        let other = [IDENTITY, IDENTITY_SPARE][usize::from(name == IDENTITY)];
        let content = fs::read(self.path.join(other)).unwrap_or_default();
        Identity::decode(&content, self.role, Format::NEWEST.number()).is_ok()
    }
}

/// Whether `path` is some server's directory.
pub fn is_data_dir(path: &Path) -> bool {
    let label = File::open(path.join(IDENTITY)).and_then(|mut file| {
        let mut label = [0; 5];
        io::Read::read_exact(&mut file, &mut label).map(|()| label)
    });
    label.is_ok_and(|label| label == *b"weft ")
}

fn is_missing(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
}

/// Fails if `path` no longer leads to what `handle` has open.
pub fn check_in_place(path: &Path, handle: &File) -> io::Result<()> {
    let held = handle.metadata()?;
    match fs::metadata(path) {
        Ok(found) if (found.dev(), found.ino()) == (held.dev(), held.ino()) => Ok(()),
        Err(error) if !is_missing(&error) => Err(error),
        _ => Err(io::Error::other(format!(
            "{} was removed or replaced, and the server must be restarted",
            path.display()
        ))),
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
        fs::remove_file(path.join(IDENTITY_SPARE)).unwrap();
        let mut content = fs::read(path.join(IDENTITY)).unwrap();
        content["weft ds 2\n".len() + 1] ^= 1;
        fs::write(path.join(IDENTITY), content).unwrap();
        assert!(matches!(problem(path, Role::Ds, 2), Problem::Damaged));
    }

    /// A directory of format 2, and what its identity file held at each step on the way.
    fn upgraded(owner: u64) -> (tempfile::TempDir, [Vec<u8>; 3]) {
        let root = tempfile::tempdir().unwrap();
        let dir = DataDir::open(root.path(), Role::Ds, 2).unwrap();
        let content = || fs::read(root.path().join(IDENTITY)).unwrap();
        dir.set_identity(&DsId(owner)).unwrap();
        assert!(!root.path().join(IDENTITY_SPARE).exists());
        let first = content();
        dir.raise(Format::CHECKED).unwrap();
        let second = content();
        dir.set_identity(&DsId(owner)).unwrap();
        let contents = [first, second, content()];
        (root, contents)
    }

    fn open_as(path: &Path, named: Option<u64>) -> Result<DataDir, Problem> {
        let of = |body: &[u8]| DsId::decode(body).unwrap().0;
        DataDir::open_owned(path, Role::Ds, 2, Owners { of, named }).map_err(|it| it.problem)
    }

    #[test]
    fn either_copy_is_mended_from_the_other() {
        let (root, [first, second, good]) = upgraded(7);
        let (_, [.., others]) = upgraded(8);
        let mut contents = vec![first, second, others, vec![0; good.len()]];
        for at in 0..good.len() {
            let mut flipped = good.clone();
            flipped[at] ^= 1;
            contents.extend([flipped, good[..at].to_vec()]);
        }
        for name in [IDENTITY, IDENTITY_SPARE] {
            let path = root.path().join(name);
            for content in contents.iter().map(Some).chain([None]) {
                content
                    .map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it))
                    .unwrap();
                let dir = open_as(root.path(), Some(7)).unwrap();
                assert_eq!(dir.identity().unwrap(), Some(DsId(7)));
                assert_eq!(fs::read(&path).unwrap(), good);
            }
        }
    }

    #[test]
    fn a_spare_excuses_neither_a_newer_format_nor_a_doubt_about_the_owner() {
        let (root, _) = upgraded(7);
        let (path, (_, [.., others])) = (root.path(), upgraded(8));
        drop(open_as(path, Some(8)).unwrap());
        fs::write(path.join(IDENTITY), others).unwrap();
        assert!(matches!(open_as(path, None), Err(Problem::Mixed)));
        let newer = Identity {
            format: Format::new(3),
            ..Identity::default()
        };
        fs::write(path.join(IDENTITY), newer.encode(Role::Ds)).unwrap();
        assert!(matches!(open_as(path, Some(7)), Err(Problem::Newer { .. })));
        fs::create_dir(path.join("groups")).unwrap();
        for name in [IDENTITY, IDENTITY_SPARE] {
            fs::remove_file(path.join(name)).unwrap();
        }
        assert!(matches!(open_as(path, Some(7)), Err(Problem::Damaged)));
    }
}
