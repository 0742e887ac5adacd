//! Makes two copies of a component equal by moving only the blocks whose checksums differ.
//!
//! Clients' writes go on meanwhile: each window is compared under its lock. No block is copied
//! unless it matches its checksum, so damage never spreads.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use futures_util::future::join;
use weft_proto::control::v1::{
    Summary, SumsReply,
    step::{Action, Write},
};

use super::{Primary, primary::Replica, session::Session};
use crate::{
    error::{Error, Result},
    store::{
        BAD, Component, WHOLE,
        layout::{self, BLOCK},
    },
    stripe::{REMOVE, SYNC},
};

/// The most blocks in one call.
const RUN_BLOCKS_MAX: usize = 256;

/// One side of a comparison.
#[derive(Clone, Copy)]
enum Side<'a> {
    Here,
    There(&'a Session),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Mode {
    /// The member's data is read too, and not only its checksums.
    pub verify: bool,
    pub paced: bool,
}

/// What a comparison or a scrub came across.
#[derive(Clone, Copy, Default)]
pub(crate) struct Findings {
    pub repaired: bool,
    /// Some data has no copy that is known to be good.
    pub damaged: bool,
}

impl std::ops::BitOrAssign for Findings {
    fn bitor_assign(&mut self, other: Self) {
        self.repaired |= other.repaired;
        self.damaged |= other.damaged;
    }
}

/// Whether two summaries prove the copies equal.
pub(super) fn are_equal(a: &Summary, b: &Summary) -> bool {
    a == b && (a.digest.is_some() || !a.exists)
}

struct Comparison<'a> {
    primary: &'a Primary<'a>,
    component: &'a Arc<Component>,
    from: Side<'a>,
    to: Side<'a>,
    mode: Mode,
    /// The copies were known to be equal, so sound blocks that differ cannot be told apart.
    were_equal: bool,
    findings: Findings,
}

impl Primary<'_> {
    /// Makes the component equal on every required member on which that is not yet known.
    pub async fn compare(&self, component: &Arc<Component>) -> Result<()> {
        let _alone = component.comparing.lock().await;
        for replica in self.replicas()?.iter().filter(|it| it.is_required) {
            if !replica.session.is_compared(component.key.name) {
                self.level(&replica.session, component, Mode::default())
                    .await?;
                replica.session.note_compared(component.key.name);
            }
        }
        Ok(())
    }

    /// Undoes a change that some copy had no room for.
    pub async fn even_out(&self, component: &Arc<Component>) {
        for Replica { session, .. } in self.replicas().unwrap_or_default() {
            let pushed = self.push(&session, component, Mode::default(), false).await;
            if pushed.is_err() || self.drop_extra(&session, component).await.is_err() {
                session.end();
            }
        }
    }

    /// Takes a component that is missing or unusable here from a member in sync. Says whether it
    /// is usable now.
    pub async fn restore(&self, component: &Arc<Component>) -> Result<bool> {
        self.pull(component).await?;
        Ok(component.summary().usable)
    }

    /// Makes one member's copy equal to this one, having first restored this one if need be.
    pub(super) async fn level(
        &self,
        session: &Session,
        component: &Arc<Component>,
        mode: Mode,
    ) -> Result<Findings> {
        let mut findings = self.pull(component).await?;
        let were_equal = mode.verify && session.is_compared(component.key.name);
        findings |= self.push(session, component, mode, were_equal).await?;
        Ok(findings)
    }

    pub(super) async fn pull(&self, component: &Arc<Component>) -> Result<Findings> {
        let _alone = component.restoring.lock().await;
        let mut findings = Findings::default();
        if !component.summary().usable {
            for replica in self.replicas()?.iter().filter(|it| it.is_required) {
                let from = Side::There(&replica.session);
                findings = self.comparison(component, from, Side::Here).run().await?;
                if component.summary().usable {
                    tracing::info!(key = ?component.key, "took a component from another copy");
                    break;
                }
            }
        }
        let summary = component.summary();
        findings.damaged = summary.exists && !summary.usable;
        Ok(findings)
    }

    async fn push(
        &self,
        session: &Session,
        component: &Arc<Component>,
        mode: Mode,
        were_equal: bool,
    ) -> Result<Findings> {
        let comparison = Comparison {
            mode,
            were_equal,
            ..self.comparison(component, Side::Here, Side::There(session))
        };
        comparison.run().await
    }

    /// Deletes one member's copy of a component that does not exist here.
    pub(super) async fn drop_extra(
        &self,
        session: &Session,
        component: &Arc<Component>,
    ) -> Result<()> {
        let _guard = component.lock(WHOLE).await;
        if component.summary().exists {
            return Ok(());
        }
        session
            .apply(component.key.name, &[REMOVE, SYNC], false)
            .await
    }

    fn comparison<'a>(
        &'a self,
        component: &'a Arc<Component>,
        from: Side<'a>,
        to: Side<'a>,
    ) -> Comparison<'a> {
        Comparison {
            primary: self,
            component,
            from,
            to,
            mode: Mode::default(),
            were_equal: false,
            findings: Findings::default(),
        }
    }

    /// Reads this server's copy of a range, and mends what does not match its checksums.
    pub async fn scrub(
        &self,
        component: &Arc<Component>,
        range: Range<u64>,
        paced: bool,
    ) -> Result<Findings> {
        let (mut findings, mut offset) = (Findings::default(), range.start);
        while offset < range.end.min(component.summary().length) {
            let window = layout::window(offset);
            let guard = component.lock(window.clone()).await;
            if !component.summary().usable {
                break;
            }
            let (reply, found) = self.verified_sums(component, window.start).await?;
            drop(guard);
            findings |= found;
            offset = reply.next_offset;
            if paced {
                self.core
                    .repairs
                    .pace(reply.sums.len() as u64 * BLOCK)
                    .await;
            }
        }
        Ok(findings)
    }

    /// The checksums of a locked window here, after mending what the required members can.
    async fn verified_sums(
        &self,
        component: &Arc<Component>,
        offset: u64,
    ) -> Result<(SumsReply, Findings)> {
        let (mut here, mut findings) = (component.sums(offset, true).await?, Findings::default());
        if !here.sums.contains(&BAD) {
            return Ok((here, findings));
        }
        for replica in self.replicas()?.iter().filter(|it| it.is_required) {
            let (name, from) = (component.key.name, Side::There(&replica.session));
            if !replica.session.summarize(&[name], false).await?[0].usable {
                continue;
            }
            let there = replica.session.sums(name, offset, true).await?.sums;
            let is_mendable = |index: usize| {
                here.sums[index] == BAD && there.get(index).is_some_and(|&it| it != BAD)
            };
            let mut mending = self.comparison(component, from, Side::Here);
            let length = component.summary().length;
            for run in runs(offset, here.sums.len(), is_mendable) {
                mending.copy(run.start..run.end.min(length)).await?;
                findings.repaired = true;
            }
            mending.apply(&[SYNC]).await?;
            here = component.sums(offset, true).await?;
        }
        findings.damaged = here.sums.contains(&BAD);
        tracing::warn!(key = ?component.key, offset, mended = !findings.damaged, "found damaged data");
        Ok((here, findings))
    }
}

/// The runs of blocks, in a window at `offset`, for whose indices `is_wanted` holds.
fn runs(offset: u64, blocks: usize, is_wanted: impl Fn(usize) -> bool) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for index in (0..blocks).filter(|&index| is_wanted(index)) {
        match runs.last_mut() {
            Some(run) if run.end == index && run.len() < RUN_BLOCKS_MAX => run.end += 1,
            _ => runs.push(index..index + 1),
        }
    }
    let place = |index: usize| offset + index as u64 * BLOCK;
    (runs.into_iter().map(|run| place(run.start)..place(run.end))).collect()
}

impl Comparison<'_> {
    async fn run(mut self) -> Result<Findings> {
        if !self.shape().await? {
            return Ok(self.findings);
        }
        let mut offset = 0;
        while let Some((next, bytes)) = self.window(offset).await? {
            if self.mode.paced {
                self.primary.core.repairs.pace(bytes).await;
            }
            offset = next;
        }
        self.finish().await?;
        Ok(self.findings)
    }

    /// Gives the target the source's length. Says whether the content needs comparing.
    async fn shape(&mut self) -> Result<bool> {
        let _guard = self.component.lock(WHOLE).await;
        let (from, to) = (self.summary(self.from).await?, self.summary(self.to).await?);
        if !from.exists && to.exists && !to.usable && matches!(self.to, Side::There(_)) {
            // Half a copy, of something that a power loss has since taken away.
            self.apply(&[REMOVE, SYNC]).await?;
        }
        if !from.usable || are_equal(&from, &to) && !self.mode.verify {
            return Ok(false);
        }
        let mut steps = Vec::new();
        if !to.usable {
            self.were_equal = false;
            self.findings.repaired = true;
            // A member that is not in sync is never read, so it needs no label.
            let is_unread = matches!(self.to, Side::There(session) if !self.is_required(session)?);
            steps.push(match is_unread && !to.exists {
                true => Action::Create(from.change_number),
                false => Action::SetIncomplete(true),
            });
        } else if self.were_equal && to.length > from.length {
            self.findings.damaged = true;
            return Ok(false);
        } else if to.change_number > from.change_number {
            // What that change cut off is about to come back.
            steps.extend([Action::SetChangeNumber(from.change_number), SYNC]);
        }
        if to.length != from.length || !to.usable {
            self.were_equal = false;
            steps.push(Action::SetLength(from.length));
        }
        if !steps.is_empty() {
            self.apply(&steps).await?;
        }
        Ok(true)
    }

    /// Compares one window. Gives the next one's offset, and how many bytes were read or moved.
    async fn window(&mut self, offset: u64) -> Result<Option<(u64, u64)>> {
        let _guard = self.component.lock(layout::window(offset)).await;
        let here = self.component.summary();
        if !here.exists || offset >= here.length {
            return Ok(None);
        }
        let (from, to) = join(self.sums(self.from, offset), self.sums(self.to, offset)).await;
        let (from, to) = (from?, to?);
        let mut moved = match from.sums.contains(&BAD) {
            true => Err(Error::Damaged),
            false => self.copy_differences(offset, &from.sums, &to.sums).await,
        };
        if let Err(Error::Damaged) = moved {
            let sound = match self.from {
                Side::Here => self.primary.verified_sums(self.component, offset).await?.0,
                Side::There(it) => it.sums(self.component.key.name, offset, true).await?,
            };
            moved = self.copy_differences(offset, &sound.sums, &to.sums).await;
        }
        let read = u64::from(self.mode.verify) * to.sums.len() as u64 * BLOCK;
        let next = from
            .next_offset
            .min(to.next_offset)
            .max(layout::window(offset).end);
        Ok(Some((next, read + moved?)))
    }

    /// Copies the sound blocks of a window that the target lacks, and says how many bytes that was.
    async fn copy_differences(&mut self, offset: u64, from: &[u64], to: &[u64]) -> Result<u64> {
        let (were_equal, length) = (self.were_equal, self.component.summary().length);
        let there = |index: usize| to.get(index).copied().unwrap_or(BAD);
        let differs = |index: usize| from[index] != BAD && from[index] != there(index);
        let is_disputed = |index: usize| differs(index) && were_equal && there(index) != BAD;
        self.findings.damaged |= from.contains(&BAD) || (0..from.len()).any(is_disputed);
        let mut bytes = 0;
        for run in runs(offset, from.len(), |index| {
            differs(index) && !is_disputed(index)
        }) {
            if run.start < length {
                bytes += self.copy(run.start..run.end.min(length)).await?;
                self.findings.repaired = true;
            }
        }
        Ok(bytes)
    }

    /// Makes the target durable, and only then labels it as the source is.
    async fn finish(&mut self) -> Result<()> {
        if !self.component.summary().exists {
            return Ok(());
        }
        // Most of the waiting is done before clients are kept out.
        self.apply(&[SYNC]).await?;
        let _guard = self.component.lock(WHOLE).await;
        let (from, to) = (self.summary(self.from).await?, self.summary(self.to).await?);
        let mut steps = vec![SYNC];
        if to.change_number != from.change_number {
            steps.push(Action::SetChangeNumber(from.change_number));
        }
        // A copy that lacks blocks must not pass for a whole one.
        if !to.usable && !self.findings.damaged {
            steps.push(Action::SetIncomplete(false));
        }
        if from.usable && steps.len() > 1 {
            steps.push(SYNC);
            self.apply(&steps).await?;
        }
        Ok(())
    }

    fn is_required(&self, session: &Session) -> Result<bool> {
        let replicas = self.primary.replicas()?;
        Ok((replicas.iter()).any(|it| it.is_required && std::ptr::eq(&*it.session, session)))
    }

    /// Copies blocks, and says how many bytes that was.
    async fn copy(&mut self, range: Range<u64>) -> Result<u64> {
        let (offset, length) = (range.start, range.end - range.start);
        let mut data = match self.from {
            Side::Here => self.component.fetch(range).await?,
            Side::There(session) => session.fetch(self.component.key.name, range).await?,
        };
        if data.len() as u64 != length {
            let mut whole = data.to_vec();
            whole.resize(length as usize, 0);
            data = Bytes::from(whole);
        }
        self.apply(&[Action::Write(Write { offset, data })]).await?;
        self.primary.core.counters.repair.fetch_add(length, Relaxed);
        Ok(length)
    }

    async fn summary(&self, side: Side<'_>) -> Result<Summary> {
        Ok(match side {
            Side::Here => self.component.summary(),
            Side::There(session) => session.summarize(&[self.component.key.name], false).await?[0],
        })
    }

    async fn sums(&self, side: Side<'_>, offset: u64) -> Result<SumsReply> {
        match side {
            Side::Here => self.component.sums(offset, false).await,
            Side::There(it) => {
                it.sums(self.component.key.name, offset, self.mode.verify)
                    .await
            }
        }
    }

    /// Does steps on the target alone.
    async fn apply(&self, steps: &[Action]) -> Result<()> {
        match self.to {
            Side::Here => {
                let _gate = self.primary.enter().await?;
                self.component.apply(steps).await
            }
            Side::There(session) => session.apply(self.component.key.name, steps, false).await,
        }
    }
}
