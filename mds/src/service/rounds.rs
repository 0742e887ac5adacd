//! Rounds of calls to one file's data servers: to learn its size, or to fence it.
//!
//! A round is planned in one step and concluded in another. It sends only committed facts.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::Code;
use weft_proto::{
    control::v1,
    id::{DsId, FileId},
};

use super::{Service, Step, io::stripes_request};
use crate::{
    data::{self, Content, Stripes},
    error::Error,
    fleet::{self, Primary},
    fs::{Inode, Time},
    replica::Deposed,
    store::Txn,
};

/// How long a data server that has a lease may take to report, or to be fenced.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// Data servers, each with the stripes that it is asked about.
#[derive(Default)]
pub(super) struct Targets {
    pub(super) servers: BTreeMap<DsId, (Primary, Stripes)>,
    /// Stripes of which every copy is gone for good.
    pub(super) lost: Stripes,
}

impl Targets {
    pub(super) fn of(txn: &Txn<'_>, content: &Content, stripes: Stripes) -> Self {
        let mut targets = Self::default();
        for (index, group) in content
            .stripe_groups()
            .filter(|(index, _)| stripes.contains(*index))
        {
            match fleet::primary(txn, group) {
                Some(primary) => targets.add(primary, Stripes::one(index)),
                None => targets.lost |= Stripes::one(index),
            }
        }
        targets
    }

    fn add(&mut self, server: Primary, stripes: Stripes) {
        self.servers
            .entry(server.id)
            .or_insert((server, Stripes::NONE))
            .1 |= stripes;
    }
}

/// What a failed call to a data server means to a client.
pub(super) fn error_of(status: &tonic::Status) -> Error {
    match status.code() {
        Code::ResourceExhausted => Error::NoSpace,
        Code::OutOfRange => Error::TooBig,
        Code::DataLoss => Error::Io,
        _ => Error::Delay,
    }
}

struct Round {
    facts: v1::FileFacts,
    targets: Targets,
    doubted: Stripes,
    /// The stripes that must answer for the pending changes to be done.
    asked: Stripes,
    number: u64,
    exposure_version: u64,
}

type Answer = (Stripes, Result<v1::Reports, Error>);

impl Service {
    /// Merges in what the data servers know of a file. Gives whether its attributes moved, or
    /// the reason why some server did not answer.
    pub(super) async fn refresh(&self, file: FileId) -> Result<Result<bool, Error>, Deposed> {
        let (round, ticket) = self.step(|step| step.plan_refresh(file))?;
        let stamp = ticket.await?;
        let Some(round) = round else {
            return Ok(Ok(false));
        };
        let ask = async |(server, stripes): &(Primary, Stripes)| {
            let mut client = self.fleet.file_data(server);
            let call = client.report(stripes_request(&round.facts, stamp, *stripes));
            (*stripes, self.call(server, ANSWER_TIMEOUT, call).await)
        };
        let answers = join_all(round.targets.servers.values().map(ask)).await;
        // Whoever shows the result reads the inode again, and so waits for this to commit.
        Ok(self.step(|step| step.conclude_refresh(&round, &answers))?.0)
    }

    /// Returns once no data server acts on a grant for the file from before the call, and each has
    /// applied the file's changes or can serve it no more without doing so.
    pub(crate) async fn fence(&self, file: FileId) -> Result<(), Deposed> {
        let writes: Vec<_> = (self.memory.lock().exposures.get(&file))
            .map(|exposure| exposure.writes_in_flight().cloned().collect())
            .unwrap_or_default();
        join_all(writes.iter().map(|write| write.cancelled())).await;

        let (round, ticket) = self.step(|step| step.plan_fence(file))?;
        let stamp = ticket.await?;
        let Some(round) = round else {
            return Ok(());
        };
        let fence = async |(server, stripes): &(Primary, Stripes)| {
            let mut client = self.fleet.file_data(server);
            let call = client.fence(stripes_request(&round.facts, stamp, *stripes));
            let answer = self.call(server, ANSWER_TIMEOUT, call).await;
            if answer == Err(Error::Delay) && self.fleet.has_lease(server.id) {
                self.fleet.cut_off(server.id);
                self.fleet.grants_dropped(server.id).await;
            }
            (*stripes, answer)
        };
        let answers = join_all(round.targets.servers.values().map(fence)).await;
        self.step(|step| step.conclude_fence(&round, &answers))
            .map(drop)
    }

    /// Makes a call, and gives it up if it takes too long or the server's lease ends.
    pub(super) async fn call<T>(
        &self,
        server: &Primary,
        patience: Duration,
        call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    ) -> Result<T, Error> {
        let answer = tokio::select! {
            biased;
            () = self.fleet.lease_ended(server.id) => return Err(Error::Delay),
            answer = timeout(patience, call) => answer.map_err(|_| Error::Delay)?,
        };
        answer.map(tonic::Response::into_inner).map_err(|status| {
            let error = error_of(&status);
            if error == Error::Io {
                tracing::warn!(ds = %server.id, "a data server reports damage: {}", status.message());
            } else {
                tracing::debug!(ds = %server.id, "a call failed: {}", status.message());
            }
            error
        })
    }
}

impl Step<'_, '_> {
    fn plan(
        &mut self,
        file: FileId,
        size: u64,
        content: &Content,
        doubted: Stripes,
        asked: Stripes,
    ) -> Round {
        let exposure_version = self.expose(file, content).version();
        self.memory.rounds += 1;
        Round {
            facts: content.facts(file, size),
            targets: Targets::of(self.txn, content, asked),
            number: self.memory.rounds,
            doubted,
            asked,
            exposure_version,
        }
    }

    fn plan_refresh(&mut self, file: FileId) -> Option<Round> {
        let inode = self.inode(file).ok()?;
        let doubted = Some(self.doubted(&inode)).filter(|doubted| !doubted.is_empty())?;
        Some(self.plan(file, inode.size, inode.content.as_ref()?, doubted, doubted))
    }

    fn plan_fence(&mut self, file: FileId) -> Option<Round> {
        let (size, content, doubted) = match self.inode(file) {
            Ok(inode) => (inode.size, inode.content.clone()?, self.doubted(&inode)),
            Err(_) => (
                0,
                self.memory.exposures.get(&file)?.geometry.clone(),
                Stripes::NONE,
            ),
        };
        let asked = if content.pending.is_empty() {
            doubted
        } else {
            doubted | content.reported()
        };
        let mut round = self.plan(file, size, &content, doubted, asked);
        for holder in self.expose(file, &content).holders.values() {
            round.targets.add(holder.server.clone(), Stripes::NONE);
        }
        if !self.memory.earlier_grants_gone {
            let primaries = Targets::of(self.txn, &content, content.all())
                .servers
                .into_values();
            for (server, _) in
                primaries.filter(|(server, _)| !self.service.fleet.in_term(server.id))
            {
                round.targets.add(server, Stripes::NONE);
            }
        }
        Some(round)
    }

    /// Merges the answers into `inode`, and gives the stripes that they settle.
    fn merge_answers(&mut self, inode: &mut Inode, round: &Round, answers: &[Answer]) -> Stripes {
        let number = inode
            .content
            .as_ref()
            .map(|content| content.change_number.0);
        let (mut answered, changed) = (round.targets.lost, inode.changed);
        for (stripes, reports) in answers {
            // A stripe with no component gives no report, and so no number to check.
            let current = |reports: &v1::Reports| {
                data::merge(inode, &reports.stripes, self.now)
                    && (number == Some(round.facts.change_number) || !reports.stripes.is_empty())
            };
            if reports.as_ref().is_ok_and(current) {
                answered |= *stripes;
            }
        }
        let reports = answers
            .iter()
            .flat_map(|(_, it)| it)
            .flat_map(|it| &it.stripes);
        let read = Time::from_nanoseconds(reports.map(|it| it.read).max().unwrap_or(0));
        // A program may have set the access time since an earlier read.
        if read > changed {
            self.note_read_at(inode, read.min(self.now.time));
        }
        answered
    }

    fn conclude_refresh(&mut self, round: &Round, answers: &[Answer]) -> Result<bool, Error> {
        let file = FileId(round.facts.file);
        let overtaken = self
            .memory
            .exposures
            .get(&file)
            .is_none_or(|e| e.merged_round >= round.number);
        let Some(stored) = self.inode(file).ok().filter(|_| !overtaken) else {
            return Ok(false);
        };
        let mut inode = stored.clone();
        let complete = (round.doubted - self.merge_answers(&mut inode, round, answers)).is_empty();
        if let Some(exposure) = self.memory.exposures.get_mut(&file).filter(|_| complete) {
            exposure.merged_round = round.number;
        }
        let moved = inode.change != stored.change;
        self.settle(inode, &stored);
        let damaged = answers.iter().any(|(_, answer)| *answer == Err(Error::Io));
        match (complete, damaged) {
            (true, _) => Ok(moved),
            (false, true) => Err(Error::Io),
            (false, false) => Err(Error::Delay),
        }
    }

    fn conclude_fence(&mut self, round: &Round, answers: &[Answer]) {
        let file = FileId(round.facts.file);
        let stored = self.inode(file).ok();
        let mut inode = stored.clone();
        let answered = match &mut inode {
            Some(inode) => self.merge_answers(inode, round, answers),
            None => Stripes(u64::MAX),
        };
        let content = inode.as_ref().and_then(|inode| inode.content.as_ref());
        let known = answered | content.map_or(Stripes::NONE, |content| content.given_up);
        // An exposure made since the round began has versions of its own.
        let same = |exposure: &&mut data::Exposure| exposure.first_round < round.number;
        if let Some(exposure) = self.memory.exposures.get_mut(&file).filter(same) {
            exposure.note_fenced(round.exposure_version, round.doubted, known);
            if (round.doubted - answered).is_empty() {
                exposure.merged_round = exposure.merged_round.max(round.number);
            }
        }
        let (Some(mut inode), Some(stored)) = (inode, stored) else {
            if self
                .memory
                .exposures
                .get(&file)
                .is_some_and(data::Exposure::is_quiet)
            {
                self.memory.exposures.remove(&file);
            }
            return;
        };
        if let Some(content) = inode
            .content
            .as_mut()
            .filter(|_| (round.asked - answered).is_empty())
        {
            content
                .pending
                .retain(|change| change.number.0 > round.facts.change_number);
        }
        self.settle(inode, &stored);
    }
}
