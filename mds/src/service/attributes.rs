//! Reading and setting attributes that data servers and delegation holders have a say in.

use weft_proto::id::FileId;

use super::{Caller, Certainty, Need, Outcome, Position, Step, Stop, authority::Authority};
use crate::{
    data,
    error::{Error, Result},
    fs::{
        Inode, MAX_FILE_BYTES, Time,
        attributes::{self, Changes, NewTime},
    },
    state::{Holdings, Share, State, delegation},
};

/// What the holder of a write delegation says of its file.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Held {
    pub(crate) change: Option<u64>,
    pub(crate) size: Option<u64>,
    pub(crate) accessed: Option<Time>,
    pub(crate) modified: Option<Time>,
}

impl Step<'_, '_> {
    /// Blocks until the files' sizes and times reflect every write that ended before the request.
    pub(crate) fn require_sizes<'i>(
        &self,
        caller: &Caller,
        inodes: impl IntoIterator<Item = &'i Inode>,
        certainty: Certainty,
    ) -> Outcome<()> {
        let unknown = |inode: &&Inode| {
            let known = match certainty {
                Certainty::Exact => caller.learned(inode.id).sized == Some(true),
                Certainty::Available => caller.learned(inode.id).sized.is_some(),
            };
            !known && !self.doubted(inode).is_empty()
        };
        let files: Vec<FileId> = inodes
            .into_iter()
            .filter(unknown)
            .map(|inode| inode.id)
            .collect();
        if files.is_empty() {
            Ok(())
        } else {
            Err(Stop::Blocked(Need::Sizes(files, certainty)))
        }
    }

    /// Brings inodes up to date for showing to the caller, which includes writes that another
    /// client still caches under a delegation. They must not be saved afterwards.
    pub(crate) fn freshen(
        &self,
        caller: &Caller,
        inodes: &mut [Inode],
        certainty: Certainty,
    ) -> Outcome<()> {
        self.require_sizes(caller, inodes.iter(), certainty)?;
        let mut unasked = Vec::new();
        let files = inodes.iter().filter(|inode| inode.is_file());
        let files = delegation::possibly_delegated(self.txn, files.map(|inode| inode.id).collect());
        for inode in (inodes.iter_mut()).filter(|inode| files.binary_search(&inode.id).is_ok()) {
            let writer = delegation::writer(self.txn, inode.id);
            let Some(writer) = writer.filter(|writer| Some(writer.client) != caller.client) else {
                continue;
            };
            let learned = caller.learned(inode.id);
            inode.size = learned.held_size.unwrap_or(inode.size);
            if !learned.asked_holder {
                unasked.push(writer);
            }
        }
        if unasked.is_empty() {
            Ok(())
        } else {
            Err(Stop::Blocked(Need::Holders(unasked, certainty)))
        }
    }

    /// Whether to keep a file's size from the caller, because it is only the last known one and
    /// the caller is writing the file: it would append over its own data.
    pub(crate) fn size_would_mislead(&self, caller: &Caller, inode: &Inode) -> bool {
        let file = inode.id;
        let writes = |client| {
            Holdings::load(self.txn, file)
                .access_of(client)
                .contains(Share::WRITE)
        };
        caller.learned(file).sized == Some(false)
            && !self.doubted(inode).is_empty()
            && caller.client.is_some_and(writes)
    }

    /// Takes in a holder's answer to CB_GETATTR (RFC 5661, 10.4.3). What it still caches moves the
    /// times when it arrives, and only then.
    pub(super) fn merge_held(&mut self, writer: &State, held: Held) -> Result<()> {
        let delegation = writer.as_delegation().ok_or(Error::BadState)?;
        let mut inode = self.inode(writer.file)?;
        let known = |change| change == delegation.change || change == inode.change;
        if !held.change.is_none_or(known) || held.size.is_some_and(|size| size != inode.size) {
            inode.raise_change(self.now);
            inode.save(self.txn);
        }
        if delegation.times {
            self.set_delegated_times(inode, held);
        }
        Ok(())
    }

    /// Sets the times that a delegation's holder has been keeping (RFC 9754, 5). Only release 0.1.0
    /// gave such delegations, and they outlive an upgrade.
    pub(crate) fn return_times(
        &mut self,
        caller: &Caller,
        state: &State,
        held: Held,
    ) -> Outcome<()> {
        caller.require_writable()?;
        if !state
            .as_delegation()
            .is_some_and(|delegation| delegation.times)
        {
            return Err(Error::BadState.into());
        }
        let inode = self.inode(state.file)?;
        self.require_user_of(state, caller, &inode, Share::WRITE)?;
        self.require_sizes(caller, [&inode], Certainty::Available)?;
        self.set_delegated_times(inode, held);
        Ok(())
    }

    /// The times are taken as given, even earlier ones. The holder is the only writer, and Linux
    /// sends the times that `utimensat` sets on a delegated file by no other way.
    fn set_delegated_times(&mut self, mut inode: Inode, held: Held) {
        let before = (inode.accessed, inode.modified);
        inode.accessed = held.accessed.unwrap_or(inode.accessed);
        if let Some(modified) = held.modified.filter(|modified| *modified != inode.modified) {
            inode.modified = modified;
            inode.change = self.now.generation.next(inode.change);
            inode.changed = inode.changed.max(modified.min(self.now.time));
        }
        if before != (inode.accessed, inode.modified) {
            inode.save(self.txn);
        }
    }

    pub(crate) fn set_attributes(
        &mut self,
        caller: &Caller,
        file: FileId,
        authority: Authority,
        changes: &Changes,
    ) -> Outcome<()> {
        caller.require_writable()?;
        let mut inode = self.inode(file)?;
        if changes.size.is_some() {
            self.authorize(caller, &inode, authority, Share::WRITE)?;
        }
        if changes.is_empty() {
            return Ok(());
        }
        let privileged = inode.privilege_bits();
        if changes.size.is_some() {
            self.note_written(caller, &mut inode);
        }
        attributes::apply(self.txn, &mut inode, changes, &caller.user, self.now)?;
        // No such file may have a write delegation, not even the caller's own.
        if inode.privilege_bits() & !privileged != 0
            && let Some(writer) = delegation::writer(self.txn, file)
        {
            return Err(self.recall_all([&writer].into_iter()));
        }
        self.require_undelegated(caller, &inode)?;
        // A write that is merged later would move the time again, unless a truncation dates it.
        match (changes.modified, changes.size) {
            (None, _) | (Some(NewTime::Now), Some(_)) => {}
            (Some(_), _) => self.require_sizes(caller, [&inode], Certainty::Exact)?,
        }
        if let Some(size) = changes.size.filter(|size| *size <= MAX_FILE_BYTES) {
            self.require_room(caller, &inode, size)?;
        }
        let cut = changes
            .size
            .map_or(Ok(false), |size| self.resize(caller, &mut inode, size))?;
        data::store(self.txn, &inode);
        if cut || inode.privilege_bits() & !privileged != 0 {
            self.fence(file);
        } else if changes.accessed.or(changes.modified).is_some() {
            self.restart_atime(file);
        }
        if changes.accessed.is_some() {
            self.memory.reads.remove(&file);
        }
        Ok(())
    }

    /// Blocks until a request that has cut a file knows how much space that freed. Its reply has to
    /// wait for the same fence anyway.
    pub(crate) fn require_space(
        &self,
        caller: &Caller,
        inode: &Inode,
        fences: &[FileId],
    ) -> Outcome<()> {
        let (file, content) = (inode.id, inode.content.as_ref());
        let is_cut = content.is_some_and(|content| !content.pending.is_empty())
            && (fences.contains(&file) || self.fences().any(|it| it == file));
        let number = content.map(|content| content.change_number);
        match number.filter(|_| is_cut && caller.learned(file).fenced != number) {
            Some(number) => Err(Stop::Blocked(Need::Fence(file, number))),
            None => Ok(()),
        }
    }

    /// Punches a hole.
    pub(crate) fn deallocate(
        &mut self,
        caller: &Caller,
        Position {
            file,
            authority,
            offset,
        }: Position,
        length: u64,
    ) -> Outcome<()> {
        let mut inode = self.inode(file)?;
        self.authorize(caller, &inode, authority, Share::WRITE)?;
        if length == 0 || offset.checked_add(length).is_none() {
            return Err(Error::Invalid.into());
        }
        // Reports from before the hole will be dropped, so what they say must be in already.
        self.require_sizes(caller, [&inode], Certainty::Exact)?;
        self.note_written(caller, &mut inode);
        if let Some(content) = inode.content.as_mut().filter(|_| offset < MAX_FILE_BYTES) {
            data::cut(
                content,
                offset,
                Some(length.min(MAX_FILE_BYTES - offset)),
                self.now.generation,
            )?;
        }
        data::store(self.txn, &inode);
        self.fence(file);
        Ok(())
    }

    /// Moves the times as for a write, which also ends set-user-id unless root does it.
    pub(super) fn note_written(&self, caller: &Caller, inode: &mut Inode) {
        if !caller.user.is_root() {
            inode.mode &= !inode.privilege_bits_lost_to(&caller.user);
        }
        inode.note_modified(self.now);
    }

    /// Sets the size. Gives true if data may have been cut off, and so data servers must hear.
    fn resize(&mut self, caller: &Caller, inode: &mut Inode, size: u64) -> Result<bool> {
        if size > MAX_FILE_BYTES {
            return Err(Error::TooBig);
        }
        let unsure = !self.doubted(inode).is_empty() || self.is_being_written(inode.id);
        let shrinks = size < std::mem::replace(&mut inode.size, size);
        let Some(content) = inode.content.as_mut().filter(|_| shrinks || unsure) else {
            return Ok(false);
        };
        data::cut(content, size, None, self.now.generation)?;
        // Other clients' layouts were given for a file that is no longer there. The fence keeps
        // them safe, and the recall makes them finish their writes and look at the file afresh.
        let holdings = Holdings::load(self.txn, inode.id);
        let others = holdings
            .iter()
            .filter(|state| Some(state.client) != caller.client);
        for layout in others.filter(|state| state.as_layout().is_some()) {
            self.recall(layout.clone());
        }
        Ok(true)
    }
}
