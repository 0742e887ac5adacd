//! The background work that makes one member's copies like the primary's: its backlog, and a walk
//! over the whole group.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout};
use weft_proto::{
    control::v1::{LookupRequest, catalog_client::CatalogClient},
    format::Format,
    id::FileId,
};

use super::{
    Primary,
    backlog::BACKLOG_MAX,
    compare::{Findings, Mode, are_equal},
    session::Session,
};
use crate::{
    disk::{Key, Name},
    error::{Error, Result},
    facts::Facts,
    node::{Core, MDS_PATIENCE},
    store::Component,
};

/// How many components are summarized, or looked up, in one call.
pub(super) const BATCH: usize = 256;
/// How many components of one group are compared at once.
pub(super) const COMPARISONS_MAX: usize = 4;
/// How many components of a group are compared before a member that has its backlog counts as level.
const SAMPLE: usize = 32;
/// The rest of the walk takes at most one part in this many of the time.
const WALK_DUTY: u32 = 10;

/// How much of a group a pass compares.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// The components that only one side has, and the first few others.
    Sample,
    All,
    /// What is left, slowly.
    Rest,
}

/// The facts of the files that exist.
pub(super) type Catalog = BTreeMap<FileId, Facts>;

impl Core {
    pub(super) async fn look_up(&self, names: &[Name]) -> Result<Catalog> {
        if names.is_empty() {
            return Ok(Catalog::new());
        }
        let call = |channel| async move {
            let files = names.iter().map(|name| name.file.0).collect();
            CatalogClient::new(channel)
                .lookup(LookupRequest { files })
                .await
        };
        let reply = self.leaders.call(MDS_PATIENCE, call).await;
        let files = reply.map_err(|_| Error::Again)?.into_inner().files;
        let one = |facts| Facts::new(Some(facts)).map(|it| (FileId(it.file), it));
        files.into_iter().map(one).collect()
    }
}

impl Primary<'_> {
    /// The component, told what the leader has recorded of it.
    pub(super) async fn component(
        &self,
        name: Name,
        facts: Option<&Facts>,
    ) -> Result<Arc<Component>> {
        let group = self.group.id;
        let component = self.core.store.get(Key { group, name }).await?;
        facts.inspect(|facts| component.require(facts.version(name.stripe)));
        Ok(component)
    }

    /// Makes this server's copy and the required members' good and equal, as far as it can.
    pub(super) async fn settle(
        &self,
        component: &Arc<Component>,
        facts: &Facts,
    ) -> Result<Findings> {
        let mut findings = self.compare(component).await?;
        let is_lost =
            || !component.summary().exists && facts.is_recorded(component.key.name.stripe);
        if !component.glance().is_current() || is_lost() {
            findings |= self.restore(component).await?;
        }
        if is_lost() {
            findings.damaged = Some(0);
        }
        Ok(findings)
    }

    /// Walks the group from where the session has come to, and levels what is not equal.
    pub(super) async fn pass(&self, session: &Arc<Session>, mut reach: Reach) -> Result<()> {
        let Some(after) = session.walked_to() else {
            return Ok(());
        };
        if reach == Reach::All {
            // Whatever changes from here on is noted, and the walk finds the rest.
            session.backlog.set_complete(false);
        }
        let here = BTreeSet::from_iter(self.core.store.list(self.group.id, after).await?);
        let there = BTreeSet::from_iter(session.list(after).await?);
        let one_sided = here.symmetric_difference(&there);
        if reach == Reach::Sample && one_sided.clone().count() > BACKLOG_MAX / 2 {
            reach = Reach::All;
        } else if reach == Reach::Sample {
            one_sided.for_each(|&name| session.doubt(name));
        }
        let mut names = here;
        names.extend(there);
        if reach == Reach::All {
            // A newcomer may replace the only member that still has a component.
            for other in self
                .required()?
                .iter()
                .filter(|it| !Arc::ptr_eq(it, session))
            {
                names.extend(other.list(after).await?);
            }
        }
        let limit = if reach == Reach::Sample {
            SAMPLE
        } else {
            usize::MAX
        };
        let (is_all, names) = (
            names.len() <= limit,
            Vec::from_iter(names.into_iter().take(limit)),
        );
        for batch in names.chunks(BATCH) {
            let (began, mut unequal) = (Instant::now(), Vec::new());
            for (&name, there) in batch.iter().zip(session.summarize(batch, false).await?) {
                let here = self.component(name, None).await?.summary();
                let is_equal = here.exists && are_equal(&here, &there);
                if !is_equal && !session.is_compared(name) && !session.backlog.contains(name) {
                    unequal.push(name);
                }
            }
            let took = began.elapsed();
            self.level_all(session, &unequal).await?;
            batch
                .last()
                .inspect(|&&last| session.note_compared_up_to(last));
            if reach == Reach::Rest {
                let _ = timeout(took * WALK_DUTY, session.ended()).await;
            }
        }
        match is_all {
            true => session.note_all_compared(),
            false => session.note_surveyed(),
        }
        Ok(())
    }

    /// Levels what the backlog names. Says false if damage holds some of it back.
    pub(super) async fn work_off_backlog(&self, session: &Arc<Session>) -> Result<bool> {
        let (mut after, mut is_done) = (None, true);
        loop {
            let batch = session.backlog.batch(after, BATCH);
            if batch.is_empty() {
                return Ok(is_done);
            }
            is_done &= self.level_all(session, &batch).await?;
            after = batch.last().copied();
        }
    }

    /// Says false if damage holds some back. Whatever is not levelled ends in the backlog.
    async fn level_all(&self, session: &Arc<Session>, names: &[Name]) -> Result<bool> {
        let catalog = &self.core.look_up(names).await?;
        let one = |name: Name| async move {
            let outcome = self.level_one(session, name, catalog.get(&name.file)).await;
            if !matches!(outcome, Ok(true)) {
                session.doubt(name);
            }
            outcome
        };
        let outcomes = stream::iter(names.to_vec()).map(one);
        // Every comparison runs to its end, even if another fails.
        let outcomes: Vec<_> = outcomes.buffer_unordered(COMPARISONS_MAX).collect().await;
        (outcomes.into_iter()).try_fold(true, |all, outcome| Ok(all & outcome?))
    }

    async fn level_one(
        &self,
        session: &Arc<Session>,
        name: Name,
        facts: Option<&Facts>,
    ) -> Result<bool> {
        let component = self.component(name, facts).await?;
        if session.is_compared(name) {
            return Ok(true);
        }
        let mut findings = match facts {
            Some(facts) => self.settle(&component, facts).await?,
            None if component.summary().exists => self.compare(&component).await?,
            None => Findings::default(),
        };
        let is_behind = !self.required()?.iter().any(|it| Arc::ptr_eq(it, session));
        if is_behind {
            let mode = Mode {
                verify: false,
                paced: true,
            };
            findings |= self.push(session, &component, mode).await?;
        }
        if findings.damaged.is_some() && facts.is_some() {
            self.group.note_damage(component.key, findings.damaged);
            // Format 1 cannot tell a copy that lacks something from a whole one.
            if is_behind && self.core.store.format() < Format::CHECKED {
                return Ok(false);
            }
        } else {
            // The last trace of lost data is not deleted, though it is never served.
            self.drop_extra(session, &component).await?;
        }
        let _guard = component.lock(0..1).await;
        if !component.summary().usable && findings.damaged.is_some() || facts.is_none() {
            session.note_compared(name);
        }
        Ok(true)
    }
}
