//! A client id and a session with one server, kept alive and rebuilt when lost.
//!
//! A request that changes something runs at most once: it is only ever resent on its own slot,
//! and the server is asked to keep its reply.

use std::{
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::broadcast,
    time::{sleep, timeout},
};
use weft_proto::{
    env::Env,
    nfs4::*,
    rpc::{Connection, Credential, RECORD_BYTES_MAX},
    session::{CALLBACK_BYTES_MAX, OPERATIONS_MAX, Slots},
};

use crate::{
    Compound, Error, Link, Options, Result, callback,
    link::{Answer, Retry},
    slots::{Slot, SlotTable},
};

const CACHED_BYTES: u32 = 8 << 10;
/// Assumed of a server that does not state its lease, as a data server does not.
const LEASE_ASSUMED: Duration = Duration::from_secs(15);
/// Keeps a server that closes every connection from being dialled in a tight loop.
const REBIND_PAUSE: Duration = Duration::from_millis(20);

/// A handle to a session. Dropping the last one abandons the session, as a crash would.
#[derive(Clone)]
pub struct Session {
    shared: Arc<Shared>,
    user: Credential,
}

struct Shared {
    link: Link,
    owner: (Bytes, Verifier),
    /// The pNFS role that is asked of the server.
    role: u32,
    current: Mutex<Arc<Established>>,
    rebuilding: tokio::sync::Mutex<()>,
}

/// What EXCHANGE_ID and CREATE_SESSION gave.
struct Established {
    server: ExchangeIdRes,
    session: CreateSessionRes,
    slots: SlotTable,
}

/// Whether running the operation twice could differ from running it once.
fn changes(code: OpCode) -> bool {
    use OpCode::*;
    !matches!(
        code,
        Access
            | Commit
            | GetAttr
            | GetDeviceInfo
            | GetDeviceList
            | GetFh
            | GetXattr
            | ListXattrs
            | LockT
            | Lookup
            | LookupP
            | NVerify
            | PutFh
            | PutPubFh
            | PutRootFh
            | Read
            | ReadDir
            | ReadLink
            | ReadPlus
            | RestoreFh
            | SaveFh
            | SecInfo
            | SecInfoNoName
            | Seek
            | Sequence
            | TestStateid
            | Verify
            | Write
    )
}

impl Session {
    /// Connects to the server that has these `HOST:PORT` addresses.
    pub async fn connect(env: &Env, addresses: &[impl ToString], options: Options) -> Result<Self> {
        Self::over(Link::new(env, addresses, options), exchange::USE_PNFS_MDS).await
    }

    /// Connects to a data server as the same client, and the same user, as this session.
    pub async fn connect_data_server(&self, addresses: &[impl ToString]) -> Result<Self> {
        let options = self.link().options.clone();
        let options = Options {
            owner: Some(self.shared.owner.clone()),
            credential: self.user.clone(),
            backchannel: false,
            patience: options.patience.min(options.silence * 4),
            ..options
        };
        Self::over(
            Link::new(self.env(), addresses, options).impatient(),
            exchange::USE_PNFS_DS,
        )
        .await
    }

    async fn over(link: Link, role: u32) -> Result<Self> {
        let owner = link.options.owner.clone().unwrap_or_else(|| {
            let name = format!(
                "weft {:016x}{:016x}",
                link.env().random(),
                link.env().random()
            );
            (name.into(), link.env().random().to_be_bytes())
        });
        let current = Mutex::new(Arc::new(establish(&link, &owner, role).await?));
        let user = link.options.credential.clone();
        let shared = Arc::new(Shared {
            link,
            owner,
            role,
            current,
            rebuilding: Default::default(),
        });
        let session = Self { shared, user };
        session.finish_reclaim(&session.established()).await?;
        let options = &session.link().options;
        if options.renew {
            let lease = session.lease().await.unwrap_or(LEASE_ASSUMED);
            session
                .env()
                .spawn(renew(Arc::downgrade(&session.shared), lease / 3));
        }
        if options.backchannel {
            let bound = session.link().connection().await.ok();
            session
                .env()
                .spawn(rebind(Arc::downgrade(&session.shared), bound));
        }
        Ok(session)
    }

    /// The same session, used with another credential.
    pub fn as_user(&self, user: Credential) -> Self {
        Self {
            shared: self.shared.clone(),
            user,
        }
    }

    pub fn link(&self) -> &Link {
        &self.shared.link
    }

    /// What the server said about itself and this client.
    pub fn server(&self) -> ExchangeIdRes {
        self.established().server.clone()
    }

    /// The session's id and limits.
    pub fn granted(&self) -> CreateSessionRes {
        self.established().session
    }

    /// Every callback from now on, less its CB_SEQUENCE.
    pub fn callbacks(&self) -> broadcast::Receiver<CbOp> {
        self.link().callbacks.observe()
    }

    /// Sets how callbacks are answered. By default each succeeds and nothing is done about it.
    pub fn on_callback(
        &self,
        handler: impl Fn(&CbOp) -> Result<CbRes, Status> + Send + Sync + 'static,
    ) {
        *self.link().callbacks.handler.lock() = Some(Box::new(handler));
    }

    /// While this is set, callbacks can be observed but get no reply.
    pub fn ignore_callbacks(&self, ignore: bool) {
        self.link().callbacks.silent.store(ignore, Relaxed);
    }

    /// Runs the operations, and fails unless all succeed.
    pub async fn run(&self, ops: impl AsRef<[Op]>) -> Result<Response> {
        Ok(self.call(ops).await?.ok()?)
    }

    /// Runs the operations, and returns the reply whatever its status. Passing refusals are
    /// retried, and a lost session is rebuilt, as long as that repeats no change.
    pub async fn call(&self, ops: impl AsRef<[Op]>) -> Result<Response> {
        let ops = ops.as_ref();
        let mut retry = Retry::new(self.link().options.patience);
        loop {
            let established = self.established();
            let Answer { response, resent } = self.sequenced(&established, ops, &mut retry).await?;
            let maybe_ran = resent && ops.iter().any(|op| changes(op.code()));
            match response.status {
                Status::BadSession | Status::DeadSession if response.results.is_empty() => {
                    Box::pin(self.rebuild(&established)).await?;
                    if maybe_ran {
                        return Err(Error::Uncertain);
                    }
                }
                Status::RetryUncachedRep if maybe_ran => return Err(Error::Uncertain),
                Status::Delay | Status::Grace | Status::RetryUncachedRep
                    if !response.results.iter().any(|result| changes(result.code())) => {}
                _ => return Ok(response),
            }
            retry.pause(response.status).await?;
        }
    }

    /// Sends the operations as one request, and returns its reply whatever the status.
    pub async fn send(&self, ops: impl AsRef<[Op]>) -> Result<Response> {
        let mut retry = Retry::new(self.link().options.patience);
        Ok(self
            .sequenced(&self.established(), ops.as_ref(), &mut retry)
            .await?
            .response)
    }

    /// Destroys the session and the client id. All state must have been given up.
    pub async fn destroy(&self) -> Result<()> {
        let established = self.established();
        self.link()
            .send([Op::DestroySession(established.session.session)])
            .await?
            .ok()?;
        self.link()
            .send([Op::DestroyClientId(established.server.client)])
            .await?
            .ok()?;
        Ok(())
    }

    pub(crate) fn env(&self) -> &Env {
        self.link().env()
    }

    fn established(&self) -> Arc<Established> {
        self.shared.current.lock().clone()
    }

    async fn sequenced(&self, on: &Established, ops: &[Op], retry: &mut Retry) -> Result<Answer> {
        let mut slot = on.slots.take().await;
        let inherited_doubt = slot.in_doubt;
        if inherited_doubt {
            // Either the abandoned request has used the next sequence id, or this one uses it.
            let probe = self.on_slot(&mut slot, &[], false, retry).await?;
            if probe.response.status == Status::SeqFalseRetry {
                slot.advance(None);
            }
        }
        self.on_slot(&mut slot, ops, inherited_doubt, retry).await
    }

    /// `maybe_busy` says that an abandoned request may still be running on the slot.
    async fn on_slot(
        &self,
        slot: &mut Slot<'_>,
        ops: &[Op],
        maybe_busy: bool,
        retry: &mut Retry,
    ) -> Result<Answer> {
        let sequence = Op::Sequence(slot.next(ops.iter().any(|op| changes(op.code()))));
        let mut resent = false;
        loop {
            let answer = self
                .link()
                .exchange(&self.user, Some(&sequence), ops, retry)
                .await?;
            resent |= answer.resent;
            match answer.response.sequence() {
                Ok(result) => slot.advance(Some(result)),
                Err(status)
                    if status == Status::Delay
                        || (status == Status::SeqMisordered && maybe_busy) =>
                {
                    retry.pause(status).await?;
                    continue;
                }
                Err(_) => slot.in_doubt = false,
            }
            return Ok(Answer { resent, ..answer });
        }
    }

    async fn rebuild(&self, lost: &Arc<Established>) -> Result<()> {
        let Shared {
            link,
            owner,
            role,
            current,
            rebuilding,
        } = &*self.shared;
        let _alone = rebuilding.lock().await;
        if Arc::ptr_eq(lost, &self.established()) {
            let established = Arc::new(establish(link, owner, *role).await?);
            self.finish_reclaim(&established).await?;
            *current.lock() = established;
        }
        Ok(())
    }

    /// Says that there is nothing to reclaim. Saying it twice fails, harmlessly.
    async fn finish_reclaim(&self, on: &Established) -> Result<()> {
        let mut retry = Retry::new(self.link().options.patience);
        let ops = [Op::ReclaimComplete(false)];
        while self.sequenced(on, &ops, &mut retry).await?.response.status == Status::Delay {
            retry.pause(Status::Delay).await?;
        }
        Ok(())
    }

    async fn lease(&self) -> Option<Duration> {
        if self.shared.role == exchange::USE_PNFS_DS {
            return None;
        }
        let response = self
            .run(Compound::root().get_attr(&[attr::LEASE_TIME]))
            .await
            .ok()?;
        let seconds = Attrs::decode(response.get_attr().ok()?).ok()?.lease_time?;
        Some(Duration::from_secs(seconds.max(1).into()))
    }

    fn revive(shared: &Weak<Shared>) -> Option<Self> {
        let shared = shared.upgrade()?;
        Some(Self {
            user: shared.link.options.credential.clone(),
            shared,
        })
    }

    /// Makes the link's connection the backchannel, and returns it.
    async fn bind_backchannel(&self) -> Result<Connection> {
        let connection = self.link().connection().await?;
        let (session, direction) = (self.granted().session, WantedDirection::BackOrBoth);
        let bind = Op::BindConnToSession(BindConnArgs {
            session,
            direction,
            rdma: false,
        });
        match self.link().send([bind]).await?.status {
            Status::Delay => Err(Status::Delay.into()),
            _ => Ok(connection),
        }
    }
}

async fn establish(link: &Link, owner: &(Bytes, Verifier), role: u32) -> Result<Established> {
    let mut retry = Retry::new(link.options.patience);
    loop {
        match try_establish(link, owner, role).await {
            Err(Error::Status(
                status @ (Status::Delay | Status::StaleClientId | Status::SeqMisordered),
            )) => {
                retry.pause(status).await?;
            }
            result => return result,
        }
    }
}

async fn try_establish(link: &Link, owner: &(Bytes, Verifier), role: u32) -> Result<Established> {
    let owner = ClientOwner {
        id: owner.0.clone(),
        verifier: owner.1,
    };
    let hello = ExchangeIdArgs {
        owner,
        flags: role,
        protect: ProtectArgs::None,
        implementation: None,
    };
    let server = link
        .send([Op::ExchangeId(hello)])
        .await?
        .exchange_id()?
        .clone();
    let channel = |bytes, max_requests| ChannelAttrs {
        max_request: bytes,
        max_response: bytes,
        max_response_cached: CACHED_BYTES,
        max_operations: OPERATIONS_MAX,
        max_requests,
        ..ChannelAttrs::default()
    };
    let args = CreateSessionArgs {
        client: server.client,
        sequence: server.sequence,
        flags: if link.options.backchannel {
            session_flag::CONN_BACK_CHAN
        } else {
            0
        },
        fore: channel(RECORD_BYTES_MAX, link.options.slots),
        back: channel(CALLBACK_BYTES_MAX, 16),
        cb_program: callback::PROGRAM,
        security: vec![CallbackSecurity::None],
    };
    let session = *link
        .send([Op::CreateSession(args)])
        .await?
        .create_session()?;
    *link.callbacks.session.lock() = Some((session.session, Slots::new(session.back)));
    let slots = SlotTable::new(session.session, session.fore.max_requests);
    Ok(Established {
        server,
        session,
        slots,
    })
}

async fn renew(shared: Weak<Shared>, period: Duration) {
    const PATH_DOWN: u32 = sequence_status::CB_PATH_DOWN | sequence_status::CB_PATH_DOWN_SESSION;
    loop {
        sleep(period).await;
        let Some(session) = Session::revive(&shared) else {
            return;
        };
        // Bounded, since this handle keeps alive a session that its user may have dropped.
        let renewal = timeout(session.link().options.silence * 3, async {
            let flags = session.run([]).await?.sequence()?.flags;
            if flags & PATH_DOWN != 0 && session.link().options.backchannel {
                session.bind_backchannel().await?;
            }
            Ok::<_, Error>(())
        });
        if let Ok(Err(error)) = renewal.await {
            tracing::debug!("cannot renew the lease: {error}");
        }
    }
}

/// Gives the session a backchannel again whenever it loses the one that is `bound`.
async fn rebind(shared: Weak<Shared>, mut bound: Option<Connection>) {
    loop {
        match bound {
            Some(connection) => connection.closed().await,
            None => sleep(REBIND_PAUSE * 10).await,
        }
        sleep(REBIND_PAUSE).await;
        let Some(session) = Session::revive(&shared) else {
            return;
        };
        let binding = timeout(
            session.link().options.silence * 3,
            session.bind_backchannel(),
        );
        bound = binding.await.ok().and_then(Result::ok);
    }
}
