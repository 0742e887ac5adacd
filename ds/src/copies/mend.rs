//! Mends the primary's damaged blocks from wherever a good one is.
//!
//! That may be a member that is behind or whose disk takes no writes, or a copy that has the block
//! and has lost its checksum.

use std::{collections::BTreeMap, sync::Arc};

use weft_proto::control::v1::{
    SumsReply,
    step::{Action, Write},
};

use super::{
    compare::{Copies, Findings, Move, Side, passing, runs},
    session::Session,
};
use crate::{
    error::{Error, Result},
    store::{self, BAD, layout::BLOCK},
    stripe::SYNC,
};

/// The mending of one window.
struct Mending {
    offset: u64,
    /// This server's checksums, as they now are.
    here: SumsReply,
    /// What blocks that are damaged on a current copy should hash to, by their index.
    expected: BTreeMap<usize, u64>,
    /// The members whose copies have damage of their own.
    flawed: Vec<Arc<Session>>,
    findings: Findings,
}

impl Mending {
    fn is_over(&self) -> bool {
        !self.here.sums.contains(&BAD)
    }
}

/// The damaged blocks whose right checksum is known.
fn expectations(reply: &SumsReply) -> impl Iterator<Item = (usize, u64)> {
    let damaged = (0..reply.sums.len()).filter(|&index| reply.sums[index] == BAD);
    (damaged.zip(reply.expected.iter().copied())).filter(|&(_, sum)| sum != BAD)
}

impl Copies<'_> {
    /// Reads this server's copy of a locked window, and mends it from any member that can. Gives its
    /// checksums after that.
    pub async fn mend(&self, offset: u64) -> Result<(SumsReply, Findings)> {
        let here = self.sums(&Side::Here, offset, true).await?;
        let mut mending = Mending {
            offset,
            expected: expectations(&here).collect(),
            here,
            flawed: Vec::new(),
            findings: Findings::default(),
        };
        if mending.is_over() {
            return Ok((mending.here, mending.findings));
        }
        let replicas = self.primary.replicas()?.into_iter().map(|it| it.session);
        for session in Vec::from_iter(replicas.chain(self.primary.read_only_sessions())) {
            if !mending.is_over() {
                let outcome = self.take_sound_blocks(&session, &mut mending).await;
                outcome.or_else(|error| excuse(&session, error))?;
            }
        }
        self.salvage(&mut mending).await?;
        let key = self.component.key;
        if mending.is_over() {
            tracing::warn!("mended {key} from another copy");
            mending.flawed.iter().for_each(|it| it.doubt(key.name));
        } else {
            mending.findings.damaged = Some(offset);
        }
        Ok((mending.here, mending.findings))
    }

    /// Takes the blocks that a member's own checksums vouch for.
    async fn take_sound_blocks(&self, session: &Arc<Session>, mending: &mut Mending) -> Result<()> {
        let (offset, there) = (mending.offset, Side::There(session.clone()));
        let theirs = self.summary(&there).await?;
        if !theirs.usable {
            (mending.flawed).extend(theirs.exists.then(|| session.clone()));
            return Ok(());
        }
        let pair = self.pair(Side::Here, &self.component.summary(), there, &theirs);
        let sums = self.sums(&pair.to, offset, true).await?;
        (mending.flawed).extend(sums.sums.contains(&BAD).then(|| session.clone()));
        let is_copy = |index| pair.is_current && offset + index as u64 * BLOCK < pair.padding;
        for (index, sum) in expectations(&sums).filter(|&(index, _)| is_copy(index)) {
            mending.expected.entry(index).or_insert(sum);
        }
        let moves = pair.moves(offset, &mending.here, &sums);
        for run in runs(offset, &moves, Move::Back) {
            (self.copy(&pair.to, &Side::Here, run).await).map_err(passing)?;
        }
        self.confirm(&moves, mending).await
    }

    /// Takes the blocks that one copy has, and only another has the checksum of.
    async fn salvage(&self, mending: &mut Mending) -> Result<()> {
        if mending.flawed.is_empty() {
            return Ok(());
        }
        let others = Vec::from_iter(mending.flawed.iter().cloned().map(Side::There));
        for side in [Side::Here].into_iter().chain(others) {
            match (self.salvage_from(&side, mending).await, &side) {
                (Ok(()) | Err(Error::Damaged), _) => {}
                (Err(error), Side::There(session)) => excuse(session, error)?,
                (Err(error), Side::Here) => return Err(error),
            }
        }
        Ok(())
    }

    async fn salvage_from(&self, side: &Side, mending: &mut Mending) -> Result<()> {
        let wanted = |(index, &sum)| match sum == BAD && mending.expected.contains_key(&index) {
            true => Move::Back,
            false => Move::None,
        };
        let mut moves = Vec::from_iter(mending.here.sums.iter().enumerate().map(wanted));
        let (name, end) = (self.component.key.name, self.component.summary().length);
        for run in runs(mending.offset, &moves, Move::Back) {
            let data = match side {
                Side::Here => self.component.fetch_unchecked(run.clone()).await?,
                Side::There(session) => session.fetch(name, run.clone(), true).await?,
            };
            let mut blocks = data.chunks(BLOCK as usize);
            for offset in run.step_by(BLOCK as usize) {
                let index = ((offset - mending.offset) / BLOCK) as usize;
                let is_right = |block: &&[u8]| store::sum(block) == mending.expected[&index];
                let Some(block) = blocks.next().filter(is_right) else {
                    moves[index] = Move::None;
                    continue;
                };
                let length = block.len().min(end.saturating_sub(offset) as usize);
                let data = data.slice_ref(&block[..length]);
                let steps = [Action::Write(Write {
                    offset,
                    data,
                    received: 0,
                })];
                self.apply(&Side::Here, &steps).await?;
            }
        }
        self.confirm(&moves, mending).await
    }

    /// Checks that the blocks which were moved back have reached the medium.
    async fn confirm(&self, moves: &[Move], mending: &mut Mending) -> Result<()> {
        if !moves.contains(&Move::Back) {
            return Ok(());
        }
        self.apply(&Side::Here, &[SYNC]).await?;
        mending.here = self.sums(&Side::Here, mending.offset, true).await?;
        mending.findings.repaired = true;
        let is_mended = |(it, &sum): (&Move, &u64)| *it != Move::Back || sum != BAD;
        match moves.iter().zip(&mending.here.sums).all(is_mended) {
            true => Ok(()),
            false => Err(self.primary.give_way("does not keep what is written to it")),
        }
    }
}

/// A member with no session that does not answer merely counts as away.
fn excuse(session: &Session, error: Error) -> Result<()> {
    (session.is_read_only() && session.has_ended())
        .then_some(())
        .ok_or(error)
}
