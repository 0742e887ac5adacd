//! A file system that runs one request at a time, and says whether an answer could be right.
//!
//! It has a few fixed directories, which hold files and empty directories. File ids are the
//! server's to choose, but never one that was used before.

use std::{collections::BTreeMap, ops::Range};

use weft_proto::nfs4::{Status, share};

/// A directory's number, and a name in it.
pub type Path = (usize, char);
/// A client's number, and one of its open-owners. Each has at most one file open.
pub type Owner = (usize, usize);
pub type DelegationId = [u8; 12];

#[derive(Clone, Debug)]
pub enum Request {
    Mkdir(Path),
    Remove(Path),
    Rename(Path, Path),
    Lookup(Path),
    List(usize),
    Open {
        path: Path,
        create: Create,
        access: u32,
        deny: u32,
    },
    ReturnDelegation(DelegationId),
    // The rest are about the owner's open file.
    Close,
    Link(Path),
    SetXattr(u64),
    GetXattr,
    Lock {
        bytes: Range<u64>,
        write: bool,
    },
    TestLock {
        bytes: Range<u64>,
        write: bool,
    },
    Unlock(Range<u64>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Create {
    No,
    IfMissing,
    Exclusively,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Done,
    Refused(Status),
    File(u64),
    /// With a delegation, and whether it is for writing.
    Opened(u64, Option<(DelegationId, bool)>),
    Names(BTreeMap<char, u64>),
    Value(u64),
}

#[derive(Clone, Default, PartialEq, Eq, Hash, Debug)]
pub struct Model {
    names: BTreeMap<Path, u64>,
    /// Every object that ever was, and whether it is a directory.
    objects: BTreeMap<u64, bool>,
    xattrs: BTreeMap<u64, u64>,
    opens: BTreeMap<Owner, Open>,
    delegations: BTreeMap<DelegationId, Delegation>,
}

#[derive(Clone, PartialEq, Eq, Hash, Debug)]
struct Open {
    file: u64,
    access: u32,
    deny: u32,
    /// Each locked byte, and whether for writing.
    locks: BTreeMap<u64, bool>,
}

#[derive(Clone, PartialEq, Eq, Hash, Debug)]
struct Delegation {
    client: usize,
    file: u64,
    write: bool,
}

/// Why a request does not succeed here.
enum Stop {
    Refuse(Status),
    /// No answer like the given one could have come at this point.
    Impossible,
}

fn require(condition: bool, otherwise: Status) -> Result<(), Stop> {
    condition.then_some(()).ok_or(Stop::Refuse(otherwise))
}

impl Model {
    /// The state after the request, if it could have been given `answer` in this one.
    pub fn after(&self, owner: Owner, request: &Request, answer: &Answer) -> Option<Self> {
        let mut next = self.clone();
        let expected = match next.run(owner, request, answer) {
            Ok(expected) => expected,
            Err(Stop::Refuse(status)) => Answer::Refused(status),
            Err(Stop::Impossible) => return None,
        };
        (expected == *answer).then_some(next)
    }

    fn run(&mut self, owner: Owner, request: &Request, answer: &Answer) -> Result<Answer, Stop> {
        match *request {
            Request::Mkdir(path) => return self.create(path, true, answer).map(Answer::File),
            Request::Lookup(path) => return self.find(path).map(Answer::File),
            Request::List(directory) => {
                let names = self.names.iter().filter(|(path, _)| path.0 == directory);
                return Ok(Answer::Names(
                    names.map(|(path, &file)| (path.1, file)).collect(),
                ));
            }
            Request::Open {
                path,
                create,
                access,
                deny,
            } => {
                let file = match create {
                    Create::No => self.find(path)?,
                    Create::IfMissing if self.names.contains_key(&path) => self.find(path)?,
                    _ => self.create(path, false, answer)?,
                };
                let locks = BTreeMap::new();
                return self.open(
                    owner,
                    Open {
                        file,
                        access,
                        deny,
                        locks,
                    },
                    answer,
                );
            }
            Request::Remove(path) => {
                self.require_removable(owner, self.find(path)?)?;
                self.names.remove(&path);
            }
            Request::Rename(from, to) => self.rename(owner, from, to)?,
            Request::ReturnDelegation(id) => {
                require(self.delegations.remove(&id).is_some(), Status::BadStateid)?
            }
            Request::Close => drop(self.opens.remove(&owner)),
            _ => return self.use_open_file(owner, request),
        }
        Ok(Answer::Done)
    }

    fn use_open_file(&mut self, owner: Owner, request: &Request) -> Result<Answer, Stop> {
        let file = self.opens[&owner].file;
        match request {
            Request::Link(path) => {
                require(!self.names.contains_key(path), Status::Exist)?;
                require(
                    self.names.values().any(|&named| named == file),
                    Status::NoEnt,
                )?;
                self.names.insert(*path, file);
            }
            Request::SetXattr(value) => drop(self.xattrs.insert(file, *value)),
            Request::GetXattr => {
                let value = self
                    .xattrs
                    .get(&file)
                    .ok_or(Stop::Refuse(Status::NoXattr))?;
                return Ok(Answer::Value(*value));
            }
            Request::Lock { bytes, write } | Request::TestLock { bytes, write } => {
                let others = self
                    .opens
                    .iter()
                    .filter(|(o, open)| **o != owner && open.file == file);
                let mut held = others.flat_map(|(_, open)| open.locks.range(bytes.clone()));
                require(
                    !held.any(|(_, &for_writing)| for_writing || *write),
                    Status::Denied,
                )?;
                if let Request::Lock { .. } = request {
                    self.locks(owner)
                        .extend(bytes.clone().map(|byte| (byte, *write)));
                }
            }
            Request::Unlock(bytes) => self.locks(owner).retain(|byte, _| !bytes.contains(byte)),
            _ => unreachable!("{request:?} needs no open file"),
        }
        Ok(Answer::Done)
    }

    fn locks(&mut self, owner: Owner) -> &mut BTreeMap<u64, bool> {
        &mut self.opens.get_mut(&owner).unwrap().locks
    }

    fn find(&self, path: Path) -> Result<u64, Stop> {
        self.names
            .get(&path)
            .copied()
            .ok_or(Stop::Refuse(Status::NoEnt))
    }

    fn create(&mut self, path: Path, is_directory: bool, answer: &Answer) -> Result<u64, Stop> {
        require(!self.names.contains_key(&path), Status::Exist)?;
        match *answer {
            Answer::File(id) | Answer::Opened(id, _)
                if self.objects.insert(id, is_directory).is_none() =>
            {
                self.names.insert(path, id);
                Ok(id)
            }
            _ => Err(Stop::Impossible),
        }
    }

    fn rename(&mut self, owner: Owner, from: Path, to: Path) -> Result<(), Stop> {
        let file = self.find(from)?;
        match self.names.get(&to) {
            Some(&replaced) if replaced == file => return Ok(()),
            Some(&replaced) => {
                require(
                    self.objects[&replaced] == self.objects[&file],
                    Status::Exist,
                )?;
                self.require_removable(owner, replaced)?;
            }
            None => {}
        }
        self.require_recalled(owner, file, true)?;
        self.names.remove(&from);
        self.names.insert(to, file);
        Ok(())
    }

    fn open(&mut self, owner: Owner, new: Open, answer: &Answer) -> Result<Answer, Stop> {
        let file = new.file;
        require(!self.objects[&file], Status::IsDir)?;
        let others = || self.opens.iter().filter(|(_, open)| open.file == file);
        let clashes = |open: &Open| open.deny & new.access != 0 || open.access & new.deny != 0;
        require(
            !others().any(|(_, open)| clashes(open)),
            Status::ShareDenied,
        )?;
        self.require_recalled(owner, file, new.access & share::WRITE != 0)?;
        let &Answer::Opened(_, delegation) = answer else {
            return Err(Stop::Impossible);
        };
        if let Some((id, write)) = delegation {
            self.require_recalled(owner, file, write)?;
            let mut strangers = others().filter(|(other, _)| other.0 != owner.0);
            if strangers.any(|(_, open)| write || open.access & share::WRITE != 0) {
                return Err(Stop::Impossible);
            }
            let client = owner.0;
            self.delegations.insert(
                id,
                Delegation {
                    client,
                    file,
                    write,
                },
            );
        }
        self.opens.insert(owner, new);
        Ok(Answer::Opened(file, delegation))
    }

    fn require_removable(&self, owner: Owner, file: u64) -> Result<(), Stop> {
        let denies = |open: &Open| open.file == file && open.deny & share::WRITE != 0;
        require(!self.opens.values().any(denies), Status::FileOpen)?;
        self.require_recalled(owner, file, true)
    }

    /// A request is delayed, never answered, while another client's delegation stands in its way.
    fn require_recalled(&self, owner: Owner, file: u64, changes: bool) -> Result<(), Stop> {
        let blocks = |held: &Delegation| {
            held.file == file && held.client != owner.0 && (held.write || changes)
        };
        match self.delegations.values().any(blocks) {
            true => Err(Stop::Impossible),
            false => Ok(()),
        }
    }
}
