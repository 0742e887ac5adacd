//! Settling files in the background: those whose writers went quiet, whose data servers were away,
//! or that an earlier leader left unsettled.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};
use weft_proto::id::FileId;

use super::{Service, Step};
use crate::{data::BUSY, fleet, replica::Deposed};

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// How often a new leader looks whether every data server has heard of it.
const TERM_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// How many files are dealt with at a time.
const FILES_AT_ONCE: usize = 32;

enum Chore {
    Fence,
    /// Fence it only if its writers have stopped, so that steady I/O keeps its grants.
    FenceIfIdle,
}

impl Step<'_, '_> {
    fn chore(&mut self, file: FileId) -> Option<Chore> {
        let inode = self.inode(file).ok()?;
        let content = inode.content.as_ref()?;
        let exposure = self.memory.exposures.get(&file);
        let writers = exposure.is_some_and(|exposure| exposure.holders.values().any(|h| h.writes));
        if !content.pending.is_empty() || !writers && !self.doubted(&inode).is_empty() {
            return Some(Chore::Fence);
        }
        if writers {
            return Some(Chore::FenceIfIdle);
        }
        self.settle(inode.clone(), &inode);
        None
    }
}

impl Service {
    pub(super) async fn sweep_files(&self) -> Result<(), Deposed> {
        while !self.run(|step| step.note_terms()).await? {
            sleep(TERM_CHECK_INTERVAL).await;
        }
        let mut changes = self.topology.clone();
        loop {
            changes.mark_unchanged();
            let mut after = None;
            while let Some(last) = self.sweep_page(after).await? {
                after = Some(last);
                tokio::task::yield_now().await;
            }
            self.sweep_exposures().await?;
            let _ = timeout(SWEEP_INTERVAL, changes.changed()).await;
        }
    }

    async fn sweep_page(&self, after: Option<FileId>) -> Result<Option<FileId>, Deposed> {
        let plan = |step: &mut Step<'_, '_>| {
            let files = BUSY.scan(step.txn, &(), after.as_ref(), FILES_AT_ONCE);
            let chores = files
                .iter()
                .filter_map(|(file, ())| Some((*file, step.chore(*file)?)));
            (
                chores.collect::<Vec<_>>(),
                files.last().map(|(file, ())| *file),
            )
        };
        let (chores, last) = self.step(plan)?.0;
        let work = async |(file, chore): (FileId, Chore)| match chore {
            Chore::FenceIfIdle if self.refresh(file).await? == Ok(true) => Ok(()),
            _ => self.fence(file).await,
        };
        try_join_all(chores.into_iter().map(work)).await?;
        Ok(last)
    }

    /// Ends the exposures that no close will: those of files on which nobody holds any state.
    async fn sweep_exposures(&self) -> Result<(), Deposed> {
        let files: Vec<FileId> =
            self.with_memory(|memory| memory.exposures.keys().copied().collect());
        for files in files.chunks(FILES_AT_ONCE) {
            let plan = |step: &mut Step<'_, '_>| {
                for &file in files {
                    if BUSY.get(step.txn, &file).is_none()
                        && !crate::state::STATES.any(step.txn, &file)
                    {
                        step.fence(file);
                    }
                }
                step.fences().collect::<Vec<_>>()
            };
            try_join_all(self.step(plan)?.0.into_iter().map(|file| self.fence(file))).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

impl Step<'_, '_> {
    /// A data server drops its grants when it hears of a new term, or when its lease ends.
    fn note_terms(&mut self) -> bool {
        let fleet = &self.service.fleet;
        let clean = |(id, _): &_| fleet.in_term(*id) || !fleet.has_lease(*id);
        self.memory.earlier_grants_gone = fleet::nfs_addresses(self.txn).iter().all(clean);
        self.memory.earlier_grants_gone
    }
}
