//! The rules for when a file's data servers must be asked or fenced, and when it is settled.

use weft_proto::id::FileId;

use super::{Step, step::Effect};
use crate::{
    data::{self, Content, Exposure, Stripes},
    error::{Error, Result},
    fleet,
    fs::{Inode, Policy},
    state::Holdings,
};

impl Step<'_, '_> {
    /// The stripes that may have been written in ways that the inode does not show.
    pub(super) fn doubted(&self, inode: &Inode) -> Stripes {
        let Some(content) = &inode.content else {
            return Stripes::NONE;
        };
        let Some(exposure) = self.memory.exposures.get(&inode.id) else {
            return content.doubtful(self.now.generation);
        };
        let mut doubted = exposure.suspect;
        for writer in exposure.holders.values().filter(|holder| holder.writes) {
            if writer.verifier != fleet::write_verifier(self.txn) {
                return content.all() - content.given_up;
            }
            let leads =
                |group| fleet::primary(self.txn, group).is_some_and(|p| p.id == writer.server.id);
            doubted |= content
                .stripe_groups()
                .filter(|(_, group)| leads(*group))
                .map(|(i, _)| i)
                .collect();
        }
        doubted - content.given_up
    }

    /// Whether the leader itself is writing to the file.
    pub(super) fn is_being_written(&self, file: FileId) -> bool {
        let exposure = self.memory.exposures.get(&file);
        exposure.is_some_and(|exposure| exposure.writes_in_flight().next().is_some())
    }

    pub(super) fn expose(&mut self, file: FileId, content: &Content) -> &mut Exposure {
        let (generation, round) = (self.now.generation, self.memory.rounds);
        let exposures = &mut self.memory.exposures;
        exposures
            .entry(file)
            .or_insert_with(|| Exposure::new(content, generation, round))
    }

    /// The file's content, after choosing its data servers if it has none. Call it before the
    /// operation has written anything that must be undone on failure.
    pub(super) fn place<'i>(&mut self, inode: &'i mut Inode) -> Result<&'i mut Content> {
        if inode.content.is_none() {
            let policy = inode.policy.unwrap_or_default();
            let fleet = &self.service.fleet;
            let groups = fleet.place(self.txn, policy.width, policy.copies);
            let unit = policy.stripe_unit.unwrap_or(Policy::DEFAULT_STRIPE_UNIT);
            inode.content = groups.map(|groups| Content::new(unit, groups, self.now.generation));
            if inode.content.is_some() {
                inode.save(self.txn);
            }
            // The fleet remembers the groups that it made.
            self.keep();
        }
        inode.content.as_mut().ok_or(Error::Delay)
    }

    /// Marks stripes unsettled, which must be committed before anything may write to them.
    pub(super) fn unsettle(&mut self, inode: &mut Inode, stripes: Stripes) {
        let Some(content) = &mut inode.content else {
            return;
        };
        self.expose(inode.id, content);
        if !(stripes - content.unsettled).is_empty() {
            content.unsettled |= stripes;
            data::store(self.txn, inode);
        }
    }

    /// Clears the marks that nothing justifies any more, and saves the inode if it then differs
    /// from `stored`.
    pub(super) fn settle(&mut self, mut inode: Inode, stored: &Inode) {
        let (file, doubted) = (inode.id, self.doubted(&inode));
        if inode.reserved > 0 && doubted.is_empty() && !self.is_being_written(file) {
            inode.reserved = 0;
        }
        let Some(content) = &mut inode.content else {
            return;
        };
        let may_be_written = !content.unsettled.is_empty()
            && (self.is_being_written(file) || Holdings::load(self.txn, file).has_write_layout());
        content.unsettled = doubted
            | if may_be_written {
                content.unsettled
            } else {
                Stripes::NONE
            };
        content.generation = self.now.generation;
        if content.unsettled.is_empty()
            && self
                .memory
                .exposures
                .get(&file)
                .is_some_and(Exposure::is_quiet)
        {
            self.memory.exposures.remove(&file);
        }
        if inode != *stored {
            data::store(self.txn, &inode);
        }
    }

    /// Makes the reply wait until the file's data servers have dropped their grants and applied
    /// its changes. Where there is nothing to tell them, settles the file at once.
    pub(crate) fn fence(&mut self, file: FileId) {
        let exposed = self
            .memory
            .exposures
            .get(&file)
            .is_some_and(|exposure| !exposure.is_quiet());
        match self.inode(file) {
            _ if exposed => self.effects.push(Effect::Fence(file)),
            Err(_) => drop(self.memory.exposures.remove(&file)),
            Ok(Inode { content: None, .. }) => {}
            Ok(inode) if self.needs_round(&inode) => self.effects.push(Effect::Fence(file)),
            Ok(inode) => self.settle(inode.clone(), &inode),
        }
    }

    fn needs_round(&self, inode: &Inode) -> bool {
        let pending = inode
            .content
            .as_ref()
            .is_some_and(|content| !content.pending.is_empty());
        pending || !self.memory.earlier_grants_gone || !self.doubted(inode).is_empty()
    }
}
