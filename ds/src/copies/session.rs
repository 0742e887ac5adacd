//! A primary's calls to one other member, for as long as none has failed.

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};
use weft_proto::control::{
    Channel,
    v1::{
        self, ApplyRequest, FetchRequest, ListRequest, OpenRequest, Step, SummarizeRequest,
        Summary, SumsReply, SumsRequest, copies_client::CopiesClient, step::Action,
    },
};
use weft_proto::id::{DsId, GroupId, Version};

use super::backlog::Backlog;
use crate::{
    disk::Name,
    error::{Error, Result},
    store::Store,
};

/// How long a member whose heartbeats and connection are fine may take over a call. It allows for
/// a sync of all that the kernel lets be dirty.
const PATIENCE: Duration = Duration::from_secs(60);
/// Opening waits for the calls of the session before, and is simply tried again.
const OPEN_PATIENCE: Duration = Duration::from_secs(3);
/// How long a member with no session, whose disk may be failing, may take over a read.
const READ_ONLY_PATIENCE: Duration = Duration::from_secs(3);
/// How many components that were compared ahead of the pass are remembered.
const COMPARED_MAX: usize = 1 << 16;

pub(super) struct Session {
    client: CopiesClient<Channel>,
    id: v1::Session,
    ended: CancellationToken,
    tight: AtomicBool,
    progress: Mutex<Progress>,
    /// What it names is not equal, whatever `progress` says.
    pub backlog: Arc<Backlog>,
    store: Arc<Store>,
}

/// What goes with steps besides. A repair has none of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Label {
    /// The version that the steps make, and the least that the copy must have before them.
    pub versions: Option<(Version, Version)>,
    /// A lack of room is an answer.
    pub keep_reserve: bool,
}

/// Which components are known to be equal on both sides.
#[derive(Default)]
struct Progress {
    /// The backlog names all that the member is known to lack.
    is_surveyed: bool,
    all: bool,
    up_to: Option<Name>,
    ahead: BTreeSet<Name>,
}

impl Session {
    pub async fn open(
        channel: Channel,
        request: OpenRequest,
        backlog: Arc<Backlog>,
        store: Arc<Store>,
    ) -> Result<Self> {
        let mut client = CopiesClient::new(channel);
        let reply = timeout(OPEN_PATIENCE, client.open(request)).await;
        let reply = reply.map_err(|_| Error::Again)??.into_inner();
        let id = v1::Session {
            group: request.group,
            token: reply.token,
            read_only_member: 0,
        };
        let session = Self::new(client, id, backlog, store);
        session.tight.store(reply.tight, Relaxed);
        Ok(session)
    }

    /// A way to read from a member that has no session. It makes no call yet.
    pub fn read_only(channel: Channel, group: GroupId, member: DsId, store: Arc<Store>) -> Self {
        let id = v1::Session {
            group: group.0,
            token: 0,
            read_only_member: member.0,
        };
        Self::new(CopiesClient::new(channel), id, Arc::default(), store)
    }

    fn new(
        client: CopiesClient<Channel>,
        id: v1::Session,
        backlog: Arc<Backlog>,
        store: Arc<Store>,
    ) -> Self {
        Self {
            client,
            id,
            ended: CancellationToken::new(),
            tight: AtomicBool::new(false),
            progress: Mutex::default(),
            backlog,
            store,
        }
    }

    pub fn is_read_only(&self) -> bool {
        self.id.read_only_member != 0
    }

    pub fn end(&self) {
        self.ended.cancel();
    }

    pub fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }

    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }

    /// Whether the member has little room.
    pub fn is_tight(&self) -> bool {
        self.tight.load(Relaxed)
    }

    pub fn is_compared(&self, name: Name) -> bool {
        let progress = self.progress.lock();
        (progress.all || Some(name) <= progress.up_to || progress.ahead.contains(&name))
            && !self.backlog.contains(name)
    }

    /// Whether the member has every committed byte, as far as is known.
    pub fn is_level(&self) -> bool {
        self.progress.lock().is_surveyed && self.backlog.is_empty() && !self.has_ended()
    }

    /// Where the walk over the group has come to. `None` once it is over.
    pub fn walked_to(&self) -> Option<Option<Name>> {
        let progress = self.progress.lock();
        (!progress.all).then_some(progress.up_to)
    }

    /// Has a component compared again, soon and before it is next used.
    pub fn doubt(&self, name: Name) {
        if !self.backlog.insert(name) {
            self.end();
        }
    }

    pub fn note_surveyed(&self) {
        self.progress.lock().is_surveyed = true;
    }

    pub fn note_compared(&self, name: Name) {
        let mut progress = self.progress.lock();
        // The backlog is the next session's by now.
        if self.has_ended() {
            return;
        }
        self.backlog.remove(name);
        if progress.all || Some(name) <= progress.up_to {
            return;
        }
        let ahead = &mut progress.ahead;
        if ahead.len() >= COMPARED_MAX {
            ahead.pop_last();
        }
        ahead.insert(name);
    }

    pub fn note_compared_up_to(&self, name: Name) {
        let mut progress = self.progress.lock();
        progress.up_to = Some(name);
        progress.ahead = progress.ahead.split_off(&name);
    }

    pub fn note_all_compared(&self) {
        *self.progress.lock() = Progress {
            is_surveyed: true,
            all: true,
            ..Progress::default()
        };
    }

    /// Awaits a call. A failure ends the session, unless `is_answer` says that it is one.
    async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
        is_answer: impl Fn(&Error) -> bool,
    ) -> Result<T> {
        let patience = match self.is_read_only() {
            true => READ_ONLY_PATIENCE,
            false => PATIENCE,
        };
        let error = tokio::select! {
            biased;
            () = self.ended() => Error::Again,
            reply = timeout(patience, call) => match reply {
                Ok(Ok(reply)) => return Ok(reply.into_inner()),
                Ok(Err(status)) => status.into(),
                Err(_) => Error::Again,
            },
        };
        if is_answer(&error) {
            return Err(error);
        }
        self.end();
        Err(Error::Again)
    }

    pub async fn apply(&self, name: Name, steps: &[Action], label: Label) -> Result<()> {
        let keep_reserve = label.keep_reserve;
        let step = |action: &Action| Step {
            action: Some(action.clone()),
        };
        let request = ApplyRequest {
            session: Some(self.id),
            name: Some(name.into()),
            steps: steps.iter().map(step).collect(),
            keep_reserve,
            format: self.store.format().number(),
            version: label.versions.map(|(version, _)| version.into()),
            floor: label.versions.map(|(_, floor)| floor.into()),
        };
        let is_answer =
            |error: &Error| keep_reserve && matches!(error, Error::Full | Error::TooBig);
        let reply = self
            .call(self.client.clone().apply(request), is_answer)
            .await?;
        self.tight.store(reply.tight, Relaxed);
        if reply.stale || reply.suspect {
            self.doubt(name);
        }
        if reply.stale {
            return Err(Error::Again);
        }
        (!reply.no_room).then_some(()).ok_or(Error::NoRoom)
    }

    /// The member's components above `after`, in order.
    pub async fn list(&self, after: Option<Name>) -> Result<Vec<Name>> {
        let mut names: Vec<Name> = Vec::new();
        loop {
            let request = ListRequest {
                session: Some(self.id),
                after: names.last().copied().or(after).map(Into::into),
            };
            let reply = self
                .call(self.client.clone().list(request), |_| false)
                .await?;
            names.extend(reply.names.into_iter().map(Name::from));
            if !reply.more {
                return Ok(names);
            }
        }
    }

    /// One summary for each name.
    pub async fn summarize(&self, names: &[Name], verify: bool) -> Result<Vec<Summary>> {
        let request = SummarizeRequest {
            session: Some(self.id),
            names: names.iter().map(|&name| name.into()).collect(),
            verify,
        };
        let reply = self
            .call(self.client.clone().summarize(request), |_| false)
            .await?;
        (Some(reply.summaries).filter(|it| it.len() == names.len())).ok_or(Error::Again)
    }

    pub async fn sums(&self, name: Name, offset: u64, verify: bool) -> Result<SumsReply> {
        let request = SumsRequest {
            session: Some(self.id),
            name: Some(name.into()),
            offset,
            verify,
        };
        self.call(self.client.clone().sums(request), |_| false)
            .await
    }

    pub async fn fetch(&self, name: Name, range: Range<u64>, unchecked: bool) -> Result<Bytes> {
        let request = FetchRequest {
            session: Some(self.id),
            name: Some(name.into()),
            offset: range.start,
            length: (range.end - range.start) as u32,
            unchecked,
        };
        let is_answer = |error: &Error| matches!(error, Error::Damaged);
        Ok(self
            .call(self.client.clone().fetch(request), is_answer)
            .await?
            .data)
    }
}
