//! Applying the exports to a request, for every front end and for the data servers' grants.
//!
//! A front end calls [`Step::enter`] before each operation on a file. That decides who the caller
//! is there and whether it may change anything; until then it may change nothing. A directory that
//! is closed to a host, but lies above an export that is not, is a *passage*: it shows only the
//! names that lead on.

use std::{net::IpAddr, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use ipnet::IpNet;
use weft_proto::{id::FileId, rpc::Flavor};

use super::{Caller, Outcome, Service, Step, Stop};
use crate::{
    error::{Error, Result},
    exports::{Access, Origin, Ruling},
    fs::{
        self, Inode, Name, Rights, User, access,
        directory::{self, Cookie, Listed},
    },
};

/// What a caller may do where it has entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Inside {
        export: FileId,
        writable: bool,
    },
    /// With the answer to a name that does not lead on.
    Passage(Error),
    Refused(Error),
}

/// Where a request is from, and where it has entered.
pub(super) struct Entry {
    pub(super) origin: Origin,
    standing: Standing,
    /// The version of the exports that gave the standing, and the file, unless it holds for all.
    judged: Option<(u64, Option<FileId>)>,
    /// Who the caller is, while a rule makes it somebody else.
    unsquashed: Option<User>,
    /// The caller's groups were to be looked up, and could not be.
    pub(super) lacks_groups: bool,
}

impl Entry {
    pub(super) fn new(origin: Origin) -> Self {
        Self {
            origin,
            standing: Standing::Refused(Error::Access),
            judged: None,
            unsquashed: None,
            lacks_groups: false,
        }
    }
}

impl Caller {
    pub(crate) fn require_inside(&self) -> Result<()> {
        match self.entry.standing {
            Standing::Inside { .. } => Ok(()),
            Standing::Passage(_) => Err(Error::Access),
            Standing::Refused(error) => Err(error),
        }
    }

    pub(crate) fn require_writable(&self) -> Result<()> {
        match self.entry.standing {
            Standing::Inside { writable: true, .. } => Ok(()),
            Standing::Refused(error) | Standing::Passage(error @ Error::WrongSecurity) => {
                Err(error)
            }
            Standing::Inside { .. } | Standing::Passage(_) => Err(Error::ReadOnly),
        }
    }

    fn host(&self) -> IpAddr {
        self.entry.origin.host
    }
}

impl Step<'_, '_> {
    /// Makes the caller what the rules make it at a file.
    pub(crate) fn enter(&self, caller: &mut Caller, file: FileId) -> Outcome<()> {
        if caller.entry.lacks_groups {
            return Err(Error::Delay.into());
        }
        let version = self.service.exports_version.load(Relaxed);
        let is_known = |(judged, at): (u64, Option<FileId>)| {
            judged == version && at.is_none_or(|at| at == file)
        };
        if !caller.entry.judged.is_some_and(is_known) {
            caller.entry.standing = Standing::Refused(Error::Access);
            caller.entry.judged = None;
            if let Some(user) = caller.entry.unsquashed.take() {
                caller.user = user;
            }
            self.judge_caller(caller, file, version)?;
        }
        match caller.entry.standing {
            Standing::Refused(error) => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn judge_caller(&self, caller: &mut Caller, file: FileId, version: u64) -> Outcome<()> {
        let origin = caller.entry.origin;
        let (ruling, is_flat) = {
            let exports = self.service.exports.lock();
            let is_flat = exports.is_flat();
            let ruling = is_flat.then(|| exports.ruling(FileId::ROOT, origin.host));
            (ruling.flatten(), is_flat)
        };
        let ruling = if is_flat {
            ruling
        } else {
            self.ruling(&origin, file)?
        };
        let standing = self.standing(&origin, file, ruling.as_ref());
        match (&ruling, standing) {
            (Some(Ruling { rule, .. }), Standing::Inside { .. }) => {
                if let Some(user) = rule.squashed(&caller.user, origin.security.flavor) {
                    caller.entry.unsquashed = Some(std::mem::replace(&mut caller.user, user));
                }
            }
            (_, Standing::Refused(_)) => self.service.log_refusal(&origin, ruling.as_ref()),
            _ => {}
        }
        caller.entry.standing = standing;
        caller.entry.judged = Some((version, (!is_flat).then_some(file)));
        Ok(())
    }

    /// The rule for a call at a file. Of those at its several names, the most generous.
    pub(super) fn ruling(&self, origin: &Origin, file: FileId) -> Result<Option<Ruling>> {
        let mut exports = self.service.exports.lock();
        let homes = exports.homes(self.txn, file)?.into_iter();
        let rulings = homes.filter_map(|home| exports.ruling(home, origin.host));
        Ok(rulings.max_by_key(|Ruling { rule, .. }| (rule.check(origin).is_ok(), rule.access)))
    }

    fn standing(&self, origin: &Origin, file: FileId, ruling: Option<&Ruling>) -> Standing {
        let error = match ruling.map(|it| (it, it.rule.check(origin))) {
            Some((Ruling { export, rule }, Ok(()))) => {
                return Standing::Inside {
                    export: *export,
                    writable: rule.access == Access::ReadWrite,
                };
            }
            Some((_, Err(error))) => error,
            None => Error::Access,
        };
        let exports = self.service.exports.lock();
        let mut below = (exports.open_from(file, origin.host)).filter(|(it, _)| *it != file);
        match error {
            // Unless this security opens something below, the client should change it here.
            Error::WrongSecurity if below.any(|(_, rule)| rule.check(origin).is_ok()) => {
                Standing::Passage(error)
            }
            Error::Access if below.next().is_some() => Standing::Passage(Error::NotFound),
            _ => Standing::Refused(error),
        }
    }

    /// Checks that the caller could enter a directory that it is about to be shown.
    pub(crate) fn require_open(&self, caller: &Caller, file: FileId) -> Result<()> {
        if !self.service.exports.lock().is_junction(file) {
            return Ok(());
        }
        let origin = &caller.entry.origin;
        match self.standing(origin, file, self.ruling(origin, file)?.as_ref()) {
            Standing::Refused(error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Checks that a listing may show the caller more of an entry than its name and type.
    pub(crate) fn require_listable(&self, caller: &Caller, inode: &Inode) -> Result<()> {
        match inode.is_directory() {
            true => self.require_open(caller, inode.id),
            false => Ok(()),
        }
    }

    /// Checks the second file of an operation: it must be in the export that the caller entered.
    pub(super) fn require_same_export(&self, caller: &Caller, file: FileId) -> Result<()> {
        let Standing::Inside { export, .. } = caller.entry.standing else {
            return caller.require_inside();
        };
        let mut exports = self.service.exports.lock();
        let homes = exports.homes(self.txn, file)?.into_iter();
        let mut rulings = homes.filter_map(|home| exports.ruling(home, caller.host()));
        if rulings.any(|ruling| ruling.export == export) {
            Ok(())
        } else {
            Err(Error::CrossDevice)
        }
    }

    /// All that the caller may do to an object where it has entered.
    pub(crate) fn rights(&self, caller: &Caller, inode: &Inode) -> Rights {
        match caller.entry.standing {
            Standing::Inside { writable: true, .. } => {
                access::rights(self.txn, inode, &caller.user)
            }
            Standing::Inside { .. } => {
                access::rights(self.txn, inode, &caller.user) & Rights::LOOKING
            }
            Standing::Passage(_) => Rights::READ_DATA | Rights::EXECUTE,
            Standing::Refused(_) => Rights::empty(),
        }
    }

    pub(crate) fn may_delete_children(&self, caller: &Caller, directory: &Inode) -> bool {
        caller.require_writable().is_ok()
            && access::may_delete_children(self.txn, directory, &caller.user)
    }

    /// The object with a name in the directory that the caller entered, if it is shown one.
    pub(crate) fn search(
        &self,
        caller: &Caller,
        directory: &Inode,
        name: &Name,
    ) -> Result<Option<FileId>> {
        let (Standing::Passage(error) | Standing::Refused(error)) = caller.entry.standing else {
            return directory::find(self.txn, directory, name, &caller.user);
        };
        let found = directory::find(self.txn, directory, name, &User::ROOT)?;
        let exports = self.service.exports.lock();
        match found.filter(|file| exports.open_from(*file, caller.host()).next().is_some()) {
            None if error != Error::NotFound => Err(error),
            found => Ok(found),
        }
    }

    pub(crate) fn lookup(&self, caller: &Caller, directory: &Inode, name: &Name) -> Result<FileId> {
        let file = (self.search(caller, directory, name)?).ok_or(Error::NotFound)?;
        self.require_open(caller, file).map(|()| file)
    }

    /// The directory above, whether or not the caller may enter it.
    pub(crate) fn above(&self, caller: &Caller, directory: &Inode) -> Result<FileId> {
        let is_inside = caller.require_inside().is_ok();
        let user = if is_inside { &caller.user } else { &User::ROOT };
        directory::parent(self.txn, directory, user)
    }

    pub(crate) fn parent(&self, caller: &Caller, directory: &Inode) -> Result<FileId> {
        let file = self.above(caller, directory)?;
        self.require_open(caller, file).map(|()| file)
    }

    /// Up to `limit` entries that come after a cookie.
    pub(crate) fn list(
        &self,
        caller: &Caller,
        directory: &Inode,
        after: Cookie,
        limit: usize,
    ) -> Result<Vec<(Cookie, Listed)>> {
        match caller.entry.standing {
            Standing::Inside { .. } => {
                directory::list(self.txn, directory, after, limit, &caller.user)
            }
            Standing::Passage(Error::NotFound) => {
                let ways = self
                    .service
                    .exports
                    .lock()
                    .ways(directory.id, caller.host());
                let mut entries = directory::named(self.txn, directory, ways);
                entries.retain(|(cookie, _)| *cookie > after);
                entries.truncate(limit);
                Ok(entries)
            }
            Standing::Passage(error) | Standing::Refused(error) => Err(error),
        }
    }

    /// The flavors that the caller should use at a file, the preferred one first.
    pub(crate) fn flavors(&self, caller: &Caller, file: FileId) -> Result<Vec<Flavor>> {
        let origin = &caller.entry.origin;
        let ruling = self.ruling(origin, file)?;
        if let Some(Ruling { rule, .. }) = ruling.filter(|it| it.rule.access != Access::Denied) {
            return Ok(rule.flavors(origin).to_vec());
        }
        let (exports, mut flavors) = (self.service.exports.lock(), Vec::new());
        for flavor in (exports.open_from(file, origin.host)).flat_map(|(_, it)| it.flavors(origin))
        {
            if !flavors.contains(flavor) {
                flavors.push(*flavor);
            }
        }
        Some(flavors)
            .filter(|flavors| !flavors.is_empty())
            .ok_or(Error::Access)
    }

    /// Like [`Self::enter`], for an operation that finds out which security to use. With the wrong
    /// one, the caller is shown no names but those that lead to exports.
    pub(crate) fn approach(&self, caller: &mut Caller, file: FileId) -> Outcome<()> {
        match self.enter(caller, file) {
            Err(Stop::Failed(Error::WrongSecurity)) => Ok(()),
            entered => entered,
        }
    }

    /// The directory at a path, for the MOUNT protocol, and the flavors to use there.
    pub(crate) fn mount(
        &self,
        caller: &mut Caller,
        path: &Bytes,
    ) -> Outcome<(FileId, Vec<Flavor>)> {
        let mut here = self.inode(FileId::ROOT)?;
        self.approach(caller, here.id)?;
        for name in fs::components(path) {
            let next = if name == ".." && here.id == FileId::ROOT {
                here.id
            } else if name == ".." {
                self.above(caller, &here)?
            } else {
                let missing = caller.require_inside().err().unwrap_or(Error::NotFound);
                (self.search(caller, &here, &Name::new(name)?)?).ok_or(missing)?
            };
            here = self.inode(next)?;
            self.approach(caller, here.id)?;
        }
        here.require_directory()?;
        if caller.entry.standing == Standing::Passage(Error::NotFound) {
            return Err(Error::Access.into());
        }
        Ok((here.id, self.flavors(caller, here.id)?))
    }

    /// Fails for an exported directory and for those above it, which stay where they are.
    pub(super) fn require_unpinned(&self, file: FileId) -> Result<()> {
        if self.service.exports.lock().is_junction(file) {
            Err(Error::Access)
        } else {
            Ok(())
        }
    }

    /// Lets the rules of its new place take hold of an object that has moved.
    pub(super) fn note_moved(&mut self, file: FileId, from: FileId, to: FileId) -> Result<()> {
        let mut exports = self.service.exports.lock();
        if from == to
            || exports.is_flat()
            || exports.nearest(self.txn, from)? == exports.nearest(self.txn, to)?
        {
            return Ok(());
        }
        self.service.exports_version.fetch_add(1, Relaxed);
        if self.inode(file)?.is_directory() {
            exports.forget_places();
            self.cut_off_all();
        } else {
            self.fence(file);
        }
        Ok(())
    }

    /// Lets the rules of its other names take hold of a file that has lost one.
    pub(super) fn note_unlinked(&mut self, inode: &Inode) {
        if inode.links > 0 && !self.service.exports.lock().is_flat() {
            self.service.exports_version.fetch_add(1, Relaxed);
            self.fence(inode.id);
        }
    }

    /// Notes which exports a file with no name belongs to, since its directory may go before it.
    pub(super) fn note_orphan(&mut self, inode: &Inode) {
        let mut exports = self.service.exports.lock();
        if exports.is_flat() || inode.last_junction.is_some() {
            return;
        }
        if let Ok(junction) = exports.nearest(self.txn, inode.parent) {
            Inode {
                last_junction: Some(junction),
                ..inode.clone()
            }
            .save(self.txn);
        }
    }
}

impl Service {
    /// The exports that are open to a host, each with the network that names it.
    pub(crate) fn exports_for(&self, host: IpAddr) -> Vec<(Bytes, IpNet)> {
        let exports = self.exports.lock();
        let open = exports.open_from(FileId::ROOT, host.to_canonical());
        let mut open: Vec<_> = (open.map(|(it, rule)| (exports.path(it), rule.network))).collect();
        open.sort();
        open
    }
}
