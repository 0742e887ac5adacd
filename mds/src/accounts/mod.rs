//! Users and groups as this machine knows them: each user's groups, and the names of ids.
//!
//! A directory server may be slow or down, so look-ups run on a few threads of their own, never in
//! a step. Answers are kept in a bounded cache, and those in use are renewed before they run out.

mod system;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use hashlink::LruCache;
use nix::errno::Errno;
use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};
use tokio_util::sync::CancellationToken;
use weft_proto::env::Env;

const MAX_ANSWERS: usize = 65_536;
/// How many look-ups may wait for a thread or be on one. A further one fails at once.
const MAX_LOOK_UPS: usize = 4096;
const THREADS: usize = 8;

/// An answer older than this is used only if no newer one can be had.
const LIFETIME: Duration = Duration::from_secs(60);
/// An answer that is used at this age is looked up again in the background.
const RENEWAL_AGE: Duration = Duration::from_secs(30);
/// How long after a look-up began it is still waited for.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long after a failure the question is not asked again.
const FAILURE_PAUSE: Duration = Duration::from_secs(5);
const WARNING_PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Id {
    User(u32),
    Group(u32),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Question {
    /// Every group that the user with this id is in.
    Groups(u32),
    Name(Id),
    Uid(String),
    Gid(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// There is no such user or group.
    Unknown,
    /// The look-up failed or is taking too long, and there is no earlier answer.
    Unavailable,
    Groups(Arc<[u32]>),
    Name(Arc<str>),
    Number(u32),
}

type Database = dyn Fn(&Question) -> Result<Answer, Errno> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Accounts(Arc<Shared>);

struct Shared {
    env: Env,
    database: Box<Database>,
    threads: Semaphore,
    cache: Mutex<Cache>,
}

struct Cache {
    answers: LruCache<Question, Kept>,
    running: BTreeMap<Question, LookUp>,
    warned: Option<Instant>,
}

struct Kept {
    answer: Answer,
    renew_at: Instant,
    good_until: Instant,
}

#[derive(Clone)]
struct LookUp {
    deadline: Instant,
    ended: CancellationToken,
}

impl Accounts {
    pub(crate) fn of_system(env: &Env) -> Self {
        Self::new(env, Box::new(system::look_up))
    }

    fn new(env: &Env, database: Box<Database>) -> Self {
        Self(Arc::new(Shared {
            env: env.clone(),
            database,
            threads: Semaphore::new(THREADS),
            cache: Mutex::new(Cache {
                answers: LruCache::new(MAX_ANSWERS),
                running: BTreeMap::new(),
                warned: None,
            }),
        }))
    }

    /// The answer, if it can be given without waiting.
    pub(crate) fn known(&self, question: &Question) -> Option<Answer> {
        let (now, cache) = (Instant::now(), &mut *self.0.cache.lock());
        let kept = (cache.answers.get(question)).filter(|kept| now < kept.good_until)?;
        let answer = kept.answer.clone();
        if now >= kept.renew_at {
            self.begin(cache, question);
        }
        Some(answer)
    }

    pub(crate) async fn ask(&self, question: &Question) -> Answer {
        if let Some(answer) = self.known(question) {
            return answer;
        }
        let look_up = self.begin(&mut self.0.cache.lock(), question);
        let has_ended = match look_up {
            Some(it) => timeout_at(it.deadline, it.ended.cancelled()).await.is_ok(),
            None => false,
        };
        let cache = &mut *self.0.cache.lock();
        if !has_ended {
            cache.complain(question, "the machine's user database is too slow");
        }
        cache.last_answer(question)
    }

    /// Gives the look-up for a question, unless there are too many.
    fn begin(&self, cache: &mut Cache, question: &Question) -> Option<LookUp> {
        if !cache.running.contains_key(question) && cache.running.len() < MAX_LOOK_UPS {
            let look_up = LookUp {
                deadline: Instant::now() + PATIENCE,
                ended: CancellationToken::new(),
            };
            cache.running.insert(question.clone(), look_up);
            self.0.env.spawn(self.clone().run(question.clone()));
        }
        cache.running.get(question).cloned()
    }

    async fn run(self, question: Question) {
        let _thread = self.0.threads.acquire().await;
        let (shared, asked) = (self.0.clone(), question.clone());
        let found = self.0.env.blocking(move || (shared.database)(&asked)).await;
        let (now, cache) = (Instant::now(), &mut *self.0.cache.lock());
        let (answer, renewal_age, lifetime) = match found {
            Ok(answer) => (answer, RENEWAL_AGE, LIFETIME),
            Err(error) => {
                cache.complain(&question, error.desc());
                (cache.last_answer(&question), FAILURE_PAUSE, FAILURE_PAUSE)
            }
        };
        if let Some(look_up) = cache.running.remove(&question) {
            look_up.ended.cancel();
        }
        let kept = Kept {
            answer,
            renew_at: now + renewal_age,
            good_until: now + lifetime,
        };
        cache.answers.insert(question, kept);
    }
}

impl Cache {
    /// Of whatever age.
    fn last_answer(&mut self, question: &Question) -> Answer {
        (self.answers.get(question)).map_or(Answer::Unavailable, |kept| kept.answer.clone())
    }

    fn complain(&mut self, question: &Question, cause: &str) {
        if self.warned.is_none_or(|at| at.elapsed() >= WARNING_PERIOD) {
            self.warned = Some(Instant::now());
            tracing::warn!(
                ?question,
                "cannot look up an account: {cause}; try `getent passwd` and `getent group` on this machine"
            );
        }
    }
}
