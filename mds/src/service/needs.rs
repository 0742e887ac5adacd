//! Meeting the [`Need`] that an operation stopped with.
//!
//! One held call can freeze a whole Linux mount. So a call waits only briefly for another client
//! or an absent data server, and is then told to come back, while the work goes on.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use weft_proto::{
    id::FileId,
    nfs4::{self, Attrs, Bitmap, CbGetAttrArgs, CbOp, attr},
};

use super::{Caller, Certainty, Held, Need, Service};
use crate::{
    error::{Error, Result},
    fs::Time,
    replica::Deposed,
    state::{STATES, State, StateId},
};

const PATIENCE: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_millis(25);

/// How long a call waits for answers from data servers that have a lease, or from a holder.
const ANSWER_PATIENCE: Duration = Duration::from_secs(3);

/// How many files of one listing are asked about at a time.
const FILES_AT_ONCE: usize = 64;

/// How long one operation has left to wait.
pub(crate) struct Patience {
    length: Duration,
    deadline: Option<Instant>,
}

impl Default for Patience {
    fn default() -> Self {
        Self::of(PATIENCE)
    }
}

impl Patience {
    pub(crate) fn of(length: Duration) -> Self {
        Self {
            length,
            deadline: None,
        }
    }

    fn deadline(&mut self) -> Instant {
        *self
            .deadline
            .get_or_insert_with(|| Instant::now() + self.length)
    }

    /// Waits a little before another try, or fails if the time is up.
    pub(crate) async fn pause(&mut self) -> Result<()> {
        if Instant::now() >= self.deadline() {
            return Err(Error::Delay);
        }
        sleep(RETRY_INTERVAL).await;
        Ok(())
    }
}

impl Service {
    /// Waits for what an operation needs. After `Ok` it should be run again.
    pub(crate) async fn meet(
        &self,
        need: Need,
        caller: &mut Caller,
        patience: &mut Patience,
    ) -> Result<Result<()>, Deposed> {
        match need {
            Need::Sizes(files, certainty) => {
                for files in files.chunks(FILES_AT_ONCE) {
                    let ask = async |file: &FileId| {
                        timeout(ANSWER_PATIENCE, self.refresh(*file))
                            .await
                            .unwrap_or(Ok(Err(Error::Delay)))
                    };
                    for (file, answer) in
                        files.iter().zip(try_join_all(files.iter().map(ask)).await?)
                    {
                        caller.learned.entry(*file).or_default().sized = Some(answer.is_ok());
                        match (answer, certainty) {
                            (Err(Error::Delay), Certainty::Exact) => {
                                return Ok(patience.pause().await);
                            }
                            (Err(error), Certainty::Exact) => return Ok(Err(error)),
                            _ => {}
                        }
                    }
                }
                Ok(Ok(()))
            }
            Need::Fence(file, change) => {
                caller.learned.entry(file).or_default().fenced = Some(change);
                self.fence(file).await.map(Ok)
            }
            Need::Holders(writers, certainty) => {
                let silent = self.ask_holders(&writers, caller).await?;
                match certainty {
                    Certainty::Exact if !silent.is_empty() => {
                        caller.forget();
                        self.wait_until_gone(&silent, patience).await
                    }
                    _ => Ok(Ok(())),
                }
            }
            Need::Unreserved(files) => {
                caller.has_reclaimed = true;
                let reclaimed = timeout(ANSWER_PATIENCE, self.reclaim(&files)).await;
                reclaimed.map_or(Ok(Err(Error::Delay)), |done| done.map(Ok))
            }
            Need::Accounts(questions) => {
                self.answer(questions, caller).await;
                Ok(Ok(()))
            }
            Need::Respite => {
                tokio::task::yield_now().await;
                Ok(Ok(()))
            }
            Need::Gone(states) => {
                // Their holders may write until then.
                caller.forget();
                self.wait_until_gone(&states, patience).await
            }
        }
    }

    async fn wait_until_gone(
        &self,
        states: &[(FileId, StateId)],
        patience: &mut Patience,
    ) -> Result<Result<()>, Deposed> {
        let mut released = self.released.subscribe();
        loop {
            // The operation itself reads the tables again, and waits for what it sees there.
            let remains = self
                .leader
                .transact(|txn| states.iter().any(|key| STATES.contains(txn, key)));
            if !remains?.0 {
                return Ok(Ok(()));
            }
            let deadline = patience.deadline();
            if Instant::now() >= deadline || timeout_at(deadline, released.changed()).await.is_err()
            {
                return Ok(Err(Error::Delay));
            }
        }
    }

    /// Asks the holders of write delegations about their files, and gives the delegations of those
    /// that did not answer. They are recalled. So are all that one listing meets, or every later
    /// listing would have to ask again, one file at a time.
    async fn ask_holders(
        &self,
        writers: &[State],
        caller: &mut Caller,
    ) -> Result<Vec<(FileId, StateId)>, Deposed> {
        let ask = async |writer| {
            timeout(ANSWER_PATIENCE, self.ask_holder(writer))
                .await
                .ok()
                .flatten()
        };
        let answers = join_all(writers.iter().map(ask)).await;
        let merge = self.step(|step| {
            let mut silent = Vec::new();
            for (writer, answer) in writers.iter().zip(answers) {
                let key = (writer.file, writer.id);
                let learned = caller.learned.entry(writer.file).or_default();
                learned.asked_holder = true;
                let Some(writer) = STATES.get(step.txn, &key) else {
                    // It may have written more before it gave the delegation back.
                    learned.sized = None;
                    continue;
                };
                let merged = answer.filter(|held| step.merge_held(&writer, *held).is_ok());
                learned.held_size = merged.and_then(|held| held.size);
                silent.extend(merged.is_none().then_some(key));
                if merged.is_none() || writers.len() > 1 {
                    step.recall(writer);
                }
            }
            silent
        });
        Ok(merge?.0)
    }

    async fn ask_holder(&self, writer: &State) -> Option<Held> {
        let mut attrs = Bitmap::of(&[attr::CHANGE, attr::SIZE]);
        if writer.as_delegation()?.times {
            attrs = attrs
                .with(attr::TIME_DELEG_ACCESS)
                .with(attr::TIME_DELEG_MODIFY);
        }
        if writer.recalled {
            return None;
        }
        let ask = CbOp::GetAttr(CbGetAttrArgs {
            fh: self.handle(writer.file),
            attrs,
        });
        let attrs =
            Attrs::decode(self.call_back(writer.client, ask).await?.get_attr().ok()?).ok()?;
        let time = |time: Option<nfs4::Time>| Time::new(time?.seconds, time?.nanos).ok();
        Some(Held {
            change: attrs.change,
            size: attrs.size,
            accessed: time(attrs.time_deleg_access),
            modified: time(attrs.time_deleg_modify),
        })
    }
}
