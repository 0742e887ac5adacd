//! Makes copies of a component equal by moving only the blocks whose checksums differ.
//!
//! Clients' writes go on meanwhile: each window is compared under its lock. No block is copied
//! unless it matches its checksum, so damage never spreads, and a block that the source has lost
//! goes the other way if the target can be trusted for it.

use std::{ops::Range, sync::Arc, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use futures_util::future::join;
use parking_lot::Mutex;
use weft_proto::{
    control::v1::{
        Summary, SumsReply,
        step::{self, Action, Write},
    },
    format::Format,
    id::Version,
};

use super::{
    Primary,
    session::{Label, Session},
};
use crate::{
    error::{Error, Result},
    store::{
        BAD, Component, FIRST_VERSION, RangeSet, WHOLE,
        layout::{self, BLOCK},
    },
    stripe::SYNC,
};

/// The most blocks in one call.
const RUN_BLOCKS_MAX: usize = 256;

/// Where a copy is.
#[derive(Clone)]
pub(super) enum Side {
    Here,
    There(Arc<Session>),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Mode {
    /// The members' data is read too, and not only their checksums.
    pub verify: bool,
    pub paced: bool,
}

/// What a comparison or a scrub came across.
#[derive(Clone, Copy, Default)]
pub(crate) struct Findings {
    pub repaired: bool,
    /// Some data, from this offset on, has no copy that is known to be good.
    pub damaged: Option<u64>,
}

impl std::ops::BitOrAssign for Findings {
    fn bitor_assign(&mut self, other: Self) {
        self.repaired |= other.repaired;
        self.damaged = self.damaged.or(other.damaged);
    }
}

/// A server that supports only format 1 gives no version.
pub(super) fn version_of(summary: &Summary) -> Version {
    match summary.version {
        Some(version) => version.into(),
        None if summary.digest.is_some() => FIRST_VERSION,
        None => Version::default(),
    }
}

/// Whether two summaries prove the copies equal.
pub(super) fn are_equal(a: &Summary, b: &Summary) -> bool {
    let content = |it: &Summary| (it.length, it.change_number, it.digest, version_of(it));
    (a.exists, a.usable) == (b.exists, b.usable)
        && (!a.exists || a.digest.is_some() && content(a) == content(b))
}

/// One copy that is to become like another.
pub(super) struct Pair {
    pub from: Side,
    pub to: Side,
    /// The target has every committed byte.
    pub is_current: bool,
    /// The two have the same version, so they differ only by damage or uncommitted writes.
    pub is_tie: bool,
    /// The two were known to be equal, so sound blocks that differ cannot be told apart.
    pub were_equal: bool,
    /// From this block on, the target has only the zeros that gave it the source's length.
    pub padding: u64,
}

/// The work of making some copies equal, once they have the same length.
#[derive(Default)]
pub(super) struct Plan {
    /// If this server's copy is a target, its pair is the first.
    pub pairs: Vec<Pair>,
    /// Every required member, if the plan leaves them all equal.
    pub required: Option<Vec<Arc<Session>>>,
    /// The copies had equal digests, so they need no new labels unless damage is found.
    pub looks_equal: bool,
    pub mode: Mode,
    pub progress: Mutex<Progress>,
}

#[derive(Default)]
pub(super) struct Progress {
    done: RangeSet,
    pub findings: Findings,
    /// Another plan has taken its place.
    pub is_replaced: bool,
}

/// What is to be done with one block.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Move {
    None,
    Forward,
    Back,
    /// Neither copy can be trusted, and the target does not know.
    Poison,
    /// Neither copy can be trusted.
    Lost,
}

impl Pair {
    pub fn moves(&self, offset: u64, from: &SumsReply, to: &SumsReply) -> Vec<Move> {
        let mut expected = from.expected.iter().copied();
        let is_proven = |it: &SumsReply, index| it.unproven.binary_search(&(index as u32)).is_err();
        let one = |(index, &here): (usize, &u64)| {
            let there = to.sums.get(index).copied().unwrap_or(BAD);
            let is_copy = offset + index as u64 * BLOCK < self.padding;
            let is_tie = self.is_tie && is_copy;
            if here == BAD {
                let expected = expected.next().unwrap_or(BAD);
                return match there {
                    BAD => Move::Lost,
                    _ if there == expected || is_tie => Move::Back,
                    _ if expected == BAD && self.is_current && is_copy => Move::Back,
                    _ => Move::Poison,
                };
            }
            match there {
                _ if there == here => Move::None,
                BAD => Move::Forward,
                _ if is_tie && !is_proven(from, index) && is_proven(to, index) => Move::Back,
                _ if self.were_equal => Move::Lost,
                _ => Move::Forward,
            }
        };
        from.sums.iter().enumerate().map(one).collect()
    }
}

/// The runs of blocks, in a window at `offset`, that have the `wanted` move.
pub(super) fn runs(offset: u64, moves: &[Move], wanted: Move) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for index in (0..moves.len()).filter(|&index| moves[index] == wanted) {
        match runs.last_mut() {
            Some(run) if run.end == index && run.len() < RUN_BLOCKS_MAX => run.end += 1,
            _ => runs.push(index..index + 1),
        }
    }
    let place = |index: usize| offset + index as u64 * BLOCK;
    (runs.into_iter().map(|run| place(run.start)..place(run.end))).collect()
}

/// Calls about one component, to whichever side.
#[derive(Clone, Copy)]
pub(super) struct Copies<'a> {
    pub primary: &'a Primary<'a>,
    pub component: &'a Arc<Component>,
}

impl Copies<'_> {
    /// Does what is left of a plan.
    pub async fn run(&self, plan: &Plan) -> Result<Findings> {
        let mut offset = 0;
        while let Some((next, bytes)) = self.window(plan, offset).await? {
            if plan.mode.paced {
                self.primary.core.repairs.pace(bytes).await;
            }
            offset = next;
        }
        let findings = plan.progress.lock().findings;
        if !plan.looks_equal || findings.repaired || findings.damaged.is_some() {
            self.finish(plan).await?;
        }
        Ok(findings)
    }

    /// Compares one window. Gives the next one's offset, and how many bytes were read or moved.
    pub async fn window(&self, plan: &Plan, offset: u64) -> Result<Option<(u64, u64)>> {
        let window = layout::window(offset);
        let is_done = || plan.progress.lock().done.contains(offset);
        if is_done() {
            return Ok(Some((window.end, 0)));
        }
        let _guard = self.component.lock(window.clone()).await;
        let here = self.component.summary();
        if plan.progress.lock().is_replaced {
            return Err(Error::Again);
        }
        if !here.exists || window.start >= here.length || plan.pairs.is_empty() {
            return Ok(None);
        }
        if is_done() {
            return Ok(Some((window.end, 0)));
        }
        let mut round = Round::default();
        self.level_window(plan, window.start, &mut round).await?;
        if round.has_moved_back && plan.pairs.len() > 1 {
            // What one target gave back, the others lack.
            round.findings.damaged = None;
            self.level_window(plan, window.start, &mut round).await?;
        }
        let mut progress = plan.progress.lock();
        progress.findings |= round.findings;
        progress.done.insert(window.clone());
        Ok(Some((round.next_offset.max(window.end), round.bytes)))
    }

    async fn level_window(&self, plan: &Plan, offset: u64, round: &mut Round) -> Result<()> {
        round.next_offset = u64::MAX;
        for pair in &plan.pairs {
            let verify = plan.mode.verify;
            let is_remote = |side: &Side| verify && matches!(side, Side::There(_));
            let sums = |side| self.sums(side, offset, is_remote(side));
            let (from, to) = join(sums(&pair.from), sums(&pair.to)).await;
            let (from, to) = (from?, to?);
            round.next_offset = round.next_offset.min(from.next_offset.min(to.next_offset));
            round.bytes += u64::from(verify) * to.sums.len() as u64 * BLOCK;
            let moved = match from.sums.contains(&BAD) {
                true => Err(Error::Damaged),
                false => self.make_moves(pair, offset, (&from, &to), round).await,
            };
            let Err(Error::Damaged) = moved else {
                moved?;
                continue;
            };
            let from = match pair.from {
                Side::Here => {
                    let (sums, findings) = self.mend(offset).await?;
                    round.findings.repaired |= findings.repaired;
                    sums
                }
                _ => self.sums(&pair.from, offset, true).await?,
            };
            let to = self.sums(&pair.to, offset, true).await?;
            (self.make_moves(pair, offset, (&from, &to), round).await).map_err(passing)?;
        }
        Ok(())
    }

    async fn make_moves(
        &self,
        pair: &Pair,
        offset: u64,
        (from, to): (&SumsReply, &SumsReply),
        round: &mut Round,
    ) -> Result<()> {
        let moves = pair.moves(offset, from, to);
        for (wanted, from, to) in [
            (Move::Forward, &pair.from, &pair.to),
            (Move::Back, &pair.to, &pair.from),
        ] {
            for run in runs(offset, &moves, wanted) {
                round.bytes += self.copy(from, to, run).await?;
                round.findings.repaired = true;
                round.has_moved_back |= wanted == Move::Back;
            }
        }
        if moves.contains(&Move::Back) {
            self.apply(&pair.from, &[SYNC]).await?;
        }
        if self.primary.core.store.format() >= Format::CHECKED {
            for Range { start, end } in runs(offset, &moves, Move::Poison) {
                let (offset, length) = (start, end - start);
                let steps = [Action::Poison(step::Range { offset, length })];
                self.apply(&pair.to, &steps).await?;
            }
        }
        if moves.contains(&Move::Poison) || moves.contains(&Move::Lost) {
            round.findings.damaged = Some(offset);
        }
        Ok(())
    }

    /// Says how far the target can be trusted, from the two summaries.
    pub fn pair(&self, from: Side, source: &Summary, to: Side, target: &Summary) -> Pair {
        let has_all = match &to {
            Side::Here => true,
            Side::There(session) => self.primary.has_missed_nothing(session),
        };
        let (version, floor) = (version_of(target), self.component.glance().floor);
        let has_versions = self.primary.core.store.format() >= Format::CHECKED;
        // A server of format 1 gives no version for a copy that is in use.
        let is_whole = target.usable && (version >= FIRST_VERSION || target.version.is_none());
        let is_tie = is_whole
            && version == version_of(source)
            && (has_all || has_versions && version > FIRST_VERSION);
        Pair {
            from,
            to,
            is_current: is_tie || is_whole && has_all && version >= floor,
            is_tie,
            were_equal: false,
            padding: match target.length < source.length {
                true => target.length - target.length % BLOCK,
                false => u64::MAX,
            },
        }
    }

    /// Makes the targets durable, and only then labels them as their sources are.
    async fn finish(&self, plan: &Plan) -> Result<()> {
        // Most of the waiting is done before clients are kept out.
        for pair in plan
            .pairs
            .iter()
            .filter(|_| self.component.summary().exists)
        {
            self.apply(&pair.to, &[SYNC]).await?;
        }
        let _guard = self.component.lock(WHOLE).await;
        if plan.progress.lock().is_replaced {
            return Err(Error::Again);
        }
        let is_damaged = plan.progress.lock().findings.damaged.is_some();
        let has_versions = self.primary.core.store.format() >= Format::CHECKED;
        for pair in &plan.pairs {
            let (from, to) = (
                self.summary(&pair.from).await?,
                self.summary(&pair.to).await?,
            );
            if !from.usable || !to.exists {
                continue;
            }
            let mut version = version_of(&from);
            if self.component.glance().floor == Version::default() {
                version = version.max(FIRST_VERSION);
            }
            let label = has_versions.then_some(Action::SetVersion(version.into()));
            let mut steps = vec![SYNC];
            if to.change_number != from.change_number {
                steps.push(Action::SetChangeNumber(from.change_number));
            }
            if has_versions && to.written != from.written {
                steps.push(Action::SetWritten(from.written));
            }
            steps.extend((label.clone()).filter(|_| to.in_doubt || version_of(&to) != version));
            // Format 1 cannot say which blocks a copy lacks, so it must not pass for a whole one.
            if !to.usable && (has_versions || !is_damaged) {
                steps.push(Action::SetIncomplete(false));
            }
            steps.push(SYNC);
            self.apply(&pair.to, &steps).await?;
            if from.in_doubt || version_of(&from) != version {
                let steps: Vec<_> = label.into_iter().chain([SYNC]).collect();
                self.apply(&pair.from, &steps).await?;
            }
        }
        self.conclude(plan, has_versions || !is_damaged).await
    }

    /// The caller holds the lock on the whole component, so that no change falls between the copies
    /// getting their labels and counting as equal.
    async fn conclude(&self, plan: &Plan, is_level: bool) -> Result<()> {
        let name = self.component.key.name;
        if let Some(required) = &plan.required {
            let here = self.component.glance();
            if here.summary.usable {
                let others = required.iter().cloned().map(Side::There);
                for side in others.chain([Side::Here]) {
                    self.apply(&side, &[SYNC]).await?;
                }
                self.primary.note_durable(self.component, here.version);
            }
            required.iter().for_each(|it| it.note_compared(name));
        }
        for pair in plan.pairs.iter().filter(|_| is_level) {
            if let Side::There(session) = &pair.to {
                session.note_compared(name);
            }
        }
        Ok(())
    }

    /// Copies blocks, and says how many bytes that was.
    pub async fn copy(&self, from: &Side, to: &Side, range: Range<u64>) -> Result<u64> {
        let range = range.start..range.end.min(self.component.summary().length);
        let (offset, length) = (range.start, range.end.saturating_sub(range.start));
        if length == 0 {
            return Ok(0);
        }
        let mut data = match from {
            Side::Here => (self.primary).after_read(self.component.fetch(range).await)?,
            Side::There(it) => it.fetch(self.component.key.name, range, false).await?,
        };
        if data.len() as u64 != length {
            let mut whole = data.to_vec();
            whole.resize(length as usize, 0);
            data = Bytes::from(whole);
        }
        let steps = [Action::Write(Write {
            offset,
            data,
            received: 0,
        })];
        self.apply(to, &steps).await?;
        self.primary.core.counters.repair.fetch_add(length, Relaxed);
        Ok(length)
    }

    pub async fn summary(&self, side: &Side) -> Result<Summary> {
        Ok(match side {
            Side::Here => self.component.summary(),
            Side::There(session) => session.summarize(&[self.component.key.name], false).await?[0],
        })
    }

    pub async fn sums(&self, side: &Side, offset: u64, verify: bool) -> Result<SumsReply> {
        match side {
            Side::Here => (self.primary).after_read(self.component.sums(offset, verify).await),
            Side::There(it) => it.sums(self.component.key.name, offset, verify).await,
        }
    }

    /// Does steps on one copy alone.
    pub async fn apply(&self, side: &Side, steps: &[Action]) -> Result<()> {
        let Side::There(session) = side else {
            let _gate = self.primary.enter().await?;
            return match self.component.apply(steps, None).await {
                Err(Error::Disk(_)) if self.primary.has_heir() => Err(Error::Again),
                Err(Error::Full) if self.primary.has_heir() => {
                    Err(self.primary.give_way("has no room for a repair"))
                }
                outcome => outcome,
            };
        };
        (session.apply(self.component.key.name, steps, Label::default())).await
    }
}

/// What came of comparing one window.
#[derive(Default)]
struct Round {
    findings: Findings,
    has_moved_back: bool,
    bytes: u64,
    next_offset: u64,
}

/// A block that was sound a moment ago and is not now is judged anew at the next attempt.
pub(super) fn passing(error: Error) -> Error {
    match error {
        Error::Damaged => Error::Again,
        error => error,
    }
}
