//! Changes to the namespace, with what they mean for delegations, opens and file data.

use weft_proto::id::FileId;

use super::{
    Caller, Outcome, Step,
    step::{Effect, Stop},
};
use crate::{
    data::{Stripes, removal},
    error::{Error, Result},
    fs::{
        Inode, MAX_FILE_BYTES,
        attributes::Changes,
        namespace::{self, DirectoryChange, New, Place, Renamed},
    },
    state::{ClientId, Holdings, Share, client::CLIENTS, open::Reservation},
};

impl Step<'_, '_> {
    pub(crate) fn create(
        &mut self,
        caller: &Caller,
        place: Place<'_>,
        new: New,
        changes: &Changes,
    ) -> Result<(Inode, DirectoryChange)> {
        caller.require_writable()?;
        let (mut inode, change) =
            namespace::create(self.txn, place, new, changes, &caller.user, self.now)?;
        match changes.size {
            None | Some(0) => {}
            Some(_) if !inode.is_file() => return Err(Error::Invalid),
            Some(size) if size > MAX_FILE_BYTES => return Err(Error::TooBig),
            Some(size) => {
                self.require_room(caller, &inode, size)
                    .map_err(Stop::without_waiting)?;
                inode.size = size;
                inode.save(self.txn);
            }
        }
        Ok((inode, change))
    }

    pub(crate) fn link(
        &mut self,
        caller: &Caller,
        file: FileId,
        place: Place<'_>,
    ) -> Outcome<DirectoryChange> {
        caller.require_writable()?;
        self.require_same_export(caller, file)?;
        self.rehearse(&[(file, false)], caller, |step| {
            namespace::link(step.txn, file, place, &caller.user, step.now)
        })
    }

    pub(crate) fn remove(&mut self, caller: &Caller, place: Place<'_>) -> Outcome<DirectoryChange> {
        caller.require_writable()?;
        let file = self.find(caller, place)?.ok_or(Error::NotFound)?;
        self.require_unpinned(file)?;
        let (inode, change) = self.rehearse(&[(file, true)], caller, |step| {
            namespace::remove(step.txn, place, &caller.user, step.now)
        })?;
        self.reap(&inode)?;
        self.note_unlinked(&inode);
        Ok(change)
    }

    pub(crate) fn rename(
        &mut self,
        caller: &Caller,
        from: Place<'_>,
        to: Place<'_>,
    ) -> Outcome<Renamed> {
        caller.require_writable()?;
        self.require_same_export(caller, from.directory)?;
        let moved = self.find(caller, from)?.map(|file| (file, false));
        let replaced = self.find(caller, to)?.map(|file| (file, true));
        let mut touched: Vec<_> = moved.into_iter().chain(replaced).collect();
        // Between two names of one file, a rename does nothing (RFC 5661, 18.26.3).
        if matches!(touched[..], [(moved, _), (replaced, _)] if moved == replaced) {
            touched.clear();
        }
        touched
            .iter()
            .try_for_each(|(file, _)| self.require_unpinned(*file))?;
        let renamed = self.rehearse(&touched, caller, |step| {
            namespace::rename(step.txn, from, to, &caller.user, step.now)
        })?;
        if let Some(replaced) = renamed.replaced {
            let replaced = self.inode(replaced)?;
            self.reap(&replaced)?;
            self.note_unlinked(&replaced);
        }
        self.note_moved(renamed.moved, from.directory, to.directory)?;
        Ok(renamed)
    }

    pub(crate) fn find(&self, caller: &Caller, place: Place<'_>) -> Result<Option<FileId>> {
        self.search(caller, &self.inode(place.directory)?, place.name)
    }

    /// Makes a change that touches some files, each marked if it loses a name. Others' state is
    /// disturbed only for a change that is known to be allowed, so the change is tried first, and
    /// undone if something has to be recalled.
    fn rehearse<T>(
        &mut self,
        touched: &[(FileId, bool)],
        caller: &Caller,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Outcome<T> {
        let before = self.txn.savepoint();
        let result = change(self)?;
        for &(file, loses_name) in touched {
            let holdings = Holdings::load(self.txn, file);
            let keepers = if loses_name {
                self.keepers(&holdings)
            } else {
                Vec::new()
            };
            let mut delegations = holdings.delegations_against(caller.client, true).peekable();
            if !keepers.is_empty() {
                self.txn.roll_back(before);
                self.overcome(&holdings, keepers.into_iter())?;
                return Err(Stop::Failed(Error::FileOpen));
            }
            if delegations.peek().is_some() {
                self.txn.roll_back(before);
                return Err(self.recall_all(delegations));
            }
        }
        Ok(result)
    }

    /// The clients whose opens keep a file from losing a name. RFC 5661, 18.25.4 gives that power
    /// to one that denies writing. NFSv4.0 does not, and its clients remove what they hold so.
    fn keepers(&self, holdings: &Holdings) -> Vec<ClientId> {
        let writing = Reservation {
            access: Share::WRITE,
            deny: Share::empty(),
        };
        let deniers = holdings.opens_against(writing).map(|state| state.client);
        deniers
            .filter(|id| {
                !CLIENTS
                    .get(self.txn, id)
                    .is_some_and(|client| client.is_v40())
            })
            .collect()
    }

    /// Deletes an object that has no name left, unless somebody still has it open.
    pub(super) fn reap(&mut self, inode: &Inode) -> Result<()> {
        if inode.links > 0 {
            return Ok(());
        }
        if inode.is_file() && Holdings::load(self.txn, inode.id).iter().count() > 0 {
            self.note_orphan(inode);
            return Ok(());
        }
        if let Some(content) = &inode.content {
            let unsure = if self.is_being_written(inode.id) {
                content.unsettled
            } else {
                Stripes::NONE
            };
            removal::queue(
                self.txn,
                inode,
                self.doubted(inode) | unsure,
                self.now.generation,
            );
            self.effects.push(Effect::Deleted);
        }
        for attribute in namespace::destroy(self.txn, inode)? {
            self.reap(&self.inode(attribute)?)?;
        }
        self.fence(inode.id);
        Ok(())
    }
}
