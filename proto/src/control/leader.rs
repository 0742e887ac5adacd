//! Finding the metadata leader: the answer of a server that is not it, and a caller that follows.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use tonic::{Code, Status};

use super::Channel;
use crate::env::Env;

const HINT_KEY: &str = "weft-leader";
/// Bounds the addresses remembered from hints and from the leader.
const LEARNED_MAX: usize = 16;
/// Bounds the hints followed in one round, which may go in a circle during an election.
const HINTS_MAX: usize = 4;
const ROUND_PAUSE: Duration = Duration::from_millis(100);

/// The answer to a call that only the leader can serve. `leader` is its address, if there is one.
pub fn not_leader(leader: Option<&str>) -> Status {
    let mut status = Status::unavailable(match leader {
        Some(leader) => format!("this metadata server is not the leader; ask {leader}"),
        None => "the metadata servers have no leader; start a majority of them \
                 (`weft status` shows which are down)"
            .to_owned(),
    });
    if let Ok(value) = leader.unwrap_or_default().parse() {
        status.metadata_mut().insert(HINT_KEY, value);
    }
    status
}

fn hint(status: &Status) -> Option<&str> {
    status.metadata().get(HINT_KEY)?.to_str().ok()
}

/// The metadata servers of a cluster, as seen by a caller that wants their leader.
#[derive(Clone)]
pub struct Leaders {
    env: Env,
    /// The likeliest leader first.
    servers: Arc<Mutex<VecDeque<Known>>>,
    /// The server that last served a call.
    answerer: watch::Sender<Arc<str>>,
}

#[derive(Clone)]
struct Known {
    address: Arc<str>,
    line: Arc<Line>,
    /// It came from a server, not from the operator.
    learned: bool,
}

struct Line {
    channel: Channel,
    has_answered: AtomicBool,
}

impl Line {
    fn to(env: &Env, address: &str) -> Arc<Self> {
        Arc::new(Self {
            channel: env.channel(address),
            has_answered: AtomicBool::new(false),
        })
    }
}

impl Leaders {
    /// `addresses` are `HOST:PORT`. Any one that runs is enough, since it names the leader.
    pub fn new(env: &Env, addresses: impl IntoIterator<Item = impl ToString>) -> Self {
        let known = |address: String| Known {
            line: Line::to(env, &address),
            address: address.into(),
            learned: false,
        };
        let servers = addresses.into_iter().map(|a| known(a.to_string()));
        Self {
            env: env.clone(),
            servers: Arc::new(Mutex::new(servers.collect())),
            answerer: watch::Sender::default(),
        }
    }

    /// Makes `call` on one server after another, following hints, and gives each `patience` to
    /// answer. The call must be safe to repeat. It fails as `Unavailable` if no server leads.
    pub async fn call<T, F>(
        &self,
        patience: Duration,
        mut call: impl FnMut(Channel) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let mut tried: Vec<Arc<str>> = Vec::new();
        let mut hints = 0;
        let mut failure = Status::unavailable("no metadata server is named; pass --mds");
        while let Some(server) = self.first_except(&tried) {
            let answer = call(server.line.channel.clone());
            let status = match self.await_answer(&server, patience, answer).await {
                Err(status) if is_passing(&status) => status,
                result => return result,
            };
            self.demote(&server.address);
            tried.push(server.address);
            if let Some(leader) = hint(&status).filter(|leader| !leader.is_empty())
                && hints < HINTS_MAX
                && !tried.iter().any(|address| **address == *leader)
            {
                hints += 1;
                self.promote(leader);
            }
            // What a running server says explains more than another's silence.
            if hint(&status).is_some() || hint(&failure).is_none() {
                failure = status;
            }
        }
        Err(failure)
    }

    /// Like [`Self::call`], but goes on for up to `wait` while the servers that run hold an election.
    pub async fn call_through_election<T, F>(
        &self,
        wait: Duration,
        patience: Duration,
        mut call: impl FnMut(Channel) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let deadline = Instant::now() + wait;
        loop {
            match self.call(patience, &mut call).await {
                Err(status) if hint(&status).is_some() && Instant::now() < deadline => {
                    sleep(ROUND_PAUSE).await;
                }
                result => return result,
            }
        }
    }

    /// Takes the leader's word for who the servers are. Those that the operator named stay too.
    pub fn learn(&self, addresses: &[String]) {
        let mut servers = self.servers.lock();
        servers.retain(|s| !s.learned || addresses.iter().any(|a| **a == *s.address));
        for address in addresses.iter().take(LEARNED_MAX) {
            if servers.iter().all(|s| *s.address != **address) {
                servers.push_back(self.learned(address));
            }
        }
    }

    /// Gives up early if another server turns out to lead.
    async fn await_answer<T>(
        &self,
        server: &Known,
        patience: Duration,
        answer: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let mut answerer = self.answerer.subscribe();
        let outrun = async {
            while answerer.changed().await.is_ok() && *answerer.borrow() == server.address {}
        };
        tokio::select! {
            biased;
            answer = answer => {
                if answer.as_ref().err().is_none_or(|status| hint(status).is_some()) {
                    server.line.has_answered.store(true, Relaxed);
                }
                if answer.is_ok() && *self.answerer.borrow() != server.address {
                    self.answerer.send_replace(server.address.clone());
                }
                return answer;
            }
            () = sleep(patience) => {}
            () = outrun => {}
        }
        // A dial that is under way may need longer than any one call waits.
        if server.line.has_answered.load(Relaxed) {
            self.hang_up(server);
        }
        Err(Status::unavailable(format!(
            "{} did not answer in time; check that the server runs",
            server.address
        )))
    }

    /// TCP backs off on a silent connection, which would delay calls for seconds after the server
    /// is back.
    fn hang_up(&self, silent: &Known) {
        let mut servers = self.servers.lock();
        let is_same = |server: &&mut Known| Arc::ptr_eq(&server.line, &silent.line);
        if let Some(server) = servers.iter_mut().find(is_same) {
            server.line = Line::to(&self.env, &server.address);
        }
    }

    fn learned(&self, address: &str) -> Known {
        Known {
            address: address.into(),
            line: Line::to(&self.env, address),
            learned: true,
        }
    }

    fn first_except(&self, tried: &[Arc<str>]) -> Option<Known> {
        let servers = self.servers.lock();
        let mut untried = servers.iter().filter(|s| !tried.contains(&s.address));
        untried.next().cloned()
    }

    fn demote(&self, address: &str) {
        let mut servers = self.servers.lock();
        let position = servers.iter().position(|s| *s.address == *address);
        let server = position.and_then(|position| servers.remove(position));
        servers.extend(server);
    }

    fn promote(&self, address: &str) {
        let mut servers = self.servers.lock();
        let position = servers.iter().position(|s| *s.address == *address);
        let server = position.and_then(|position| servers.remove(position));
        servers.push_front(server.unwrap_or_else(|| self.learned(address)));
        if servers.iter().filter(|s| s.learned).count() > LEARNED_MAX
            && let Some(oldest) = servers.iter().rposition(|s| s.learned)
        {
            servers.remove(oldest);
        }
    }
}

/// Whether another server might answer better. A broken connection shows as any of these.
fn is_passing(status: &Status) -> bool {
    matches!(
        status.code(),
        Code::Unavailable | Code::Unknown | Code::Cancelled | Code::DeadlineExceeded
    )
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;
    use crate::env::System;

    const PATIENCE: Duration = Duration::from_secs(10);

    /// A call that the first server it tries never answers.
    async fn call(leaders: &Leaders, patience: Duration) {
        let mut tries = 0;
        let answer = |_| {
            tries += 1;
            let is_silent = tries == 1;
            async move { if is_silent { pending().await } else { Ok(()) } }
        };
        leaders.call(patience, answer).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_falls_silent_is_dialled_anew_and_one_that_never_answered_is_not() {
        let leaders = Leaders::new(&System::env(None), ["a:1", "b:1"]);
        let before = leaders.servers.lock().clone();
        // First `a` is silent and `b` answers, and then the reverse.
        call(&leaders, PATIENCE).await;
        call(&leaders, PATIENCE).await;
        let after = leaders.servers.lock().clone();
        assert!(Arc::ptr_eq(&before[0].line, &after[0].line));
        assert_eq!(before[1].address, after[1].address);
        assert!(!Arc::ptr_eq(&before[1].line, &after[1].line));
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_leaves_a_silent_server_once_another_call_has_found_the_leader() {
        let (leaders, start) = (
            Leaders::new(&System::env(None), ["a:1", "b:1"]),
            Instant::now(),
        );
        tokio::join!(call(&leaders, PATIENCE), call(&leaders, 100 * PATIENCE));
        assert_eq!(start.elapsed(), PATIENCE);
    }
}
