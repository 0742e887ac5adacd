//! Calls to clients, one at a time on slot 0 of a session's backchannel.
//!
//! A callback's sequence id is committed before it is sent, so no leader uses one twice. When the
//! last one may not have arrived, it is sent again with nothing in it, which either fills the gap
//! or is seen as a resend.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;
use weft_proto::{
    id::FileId,
    nfs4::{
        self, Bitmap, CallbackSecurity, CbNotifyLockArgs, CbOp, CbRecallAnyArgs, CbRes,
        CbSequenceArgs, Response, SequenceArgs, SessionId, StateOwner, Status, recall_any,
    },
    rpc::{Connection, Credential, Procedure},
    xdr::Xdr,
};

use super::{Service, opens::MAX_DELEGATIONS_PER_CLIENT};
use crate::state::{
    ClientId,
    session::{SESSIONS, Session, SessionKey, SessionNumber},
};

/// How long a callback may take, its turn on the slot included.
const CALLBACK_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct CallbackSlot {
    /// The client may not have seen the last sequence id.
    pub(super) unsure: bool,
}

/// A session id is its client's id, then its number.
pub(crate) fn session_id((client, number): SessionKey) -> SessionId {
    (u128::from(client.0) << 64 | u128::from(number.0)).to_be_bytes()
}

pub(crate) fn session_key(id: SessionId) -> SessionKey {
    let id = u128::from_be_bytes(id);
    (ClientId((id >> 64) as u64), SessionNumber(id as u64))
}

impl Service {
    /// Makes one callback. Gives nothing if the client cannot be reached or does not answer.
    pub(super) async fn call_back(&self, client: ClientId, op: CbOp) -> Option<Response<CbRes>> {
        let (key, connection, slot) = self.with_memory(|memory| {
            memory.sessions_of(client).find_map(|(key, session)| {
                Some((
                    *key,
                    session.back.newest()?.clone(),
                    session.callback.clone(),
                ))
            })
        })?;
        let call = async {
            let mut slot = slot.lock().await;
            if slot.unsure {
                let session = self
                    .leader
                    .run(|txn| SESSIONS.get(txn, &key))
                    .await
                    .ok()??;
                if send(&connection, &session, None).await?.status == Status::Delay {
                    return None;
                }
            }
            slot.unsure = true;
            let session = self.take_callback_sequence(key).await?;
            let response = send(&connection, &session, Some(op)).await?;
            // If CB_SEQUENCE itself failed, the client's slot has not moved.
            slot.unsure = response.results.is_empty();
            Some(response)
        };
        timeout(CALLBACK_TIMEOUT, call).await.ok()?
    }

    async fn take_callback_sequence(&self, key: SessionKey) -> Option<Session> {
        let take = self.leader.run(|txn| {
            let mut session = SESSIONS.get(txn, &key)?;
            session.callback_sequence = session.callback_sequence.wrapping_add(1);
            session.save(txn);
            Some(session)
        });
        take.await.ok()?
    }

    /// Makes a callback whose answer does not matter.
    pub(super) fn notify(&self, client: ClientId, op: CbOp) {
        self.spawn(async move |service| {
            service.call_back(client, op).await;
            Ok(())
        });
    }

    pub(super) fn notify_lock(&self, file: FileId, client: ClientId, owner: Bytes) {
        let owner = StateOwner {
            client: client.0,
            owner,
        };
        self.notify(
            client,
            CbOp::NotifyLock(CbNotifyLockArgs {
                fh: self.handle(file),
                owner,
            }),
        );
    }

    /// Asks a client at its limit to halve its delegations, at most once in a lease period.
    pub(super) fn ask_delegations_back(&self, client: ClientId) {
        let now = self.env.uptime();
        let due = self.with_memory(|memory| {
            let asked = &mut memory.leases.get_mut(&client)?.asked_for_delegations;
            asked
                .is_none_or(|at| now >= at + self.settings.lease)
                .then(|| *asked = Some(now))
        });
        if due.is_some() {
            let types = Bitmap::of(&[recall_any::READ_DELEGATION, recall_any::WRITE_DELEGATION]);
            let keep = MAX_DELEGATIONS_PER_CLIENT / 2;
            self.notify(client, CbOp::RecallAny(CbRecallAnyArgs { keep, types }));
        }
    }
}

async fn send(
    connection: &Connection,
    session: &Session,
    op: Option<CbOp>,
) -> Option<Response<CbRes>> {
    let credential = match CallbackSecurity::from_bytes(session.callback_security.clone()).ok()? {
        CallbackSecurity::None => Credential::None,
        CallbackSecurity::Sys(sys) => Credential::Sys(sys),
        CallbackSecurity::Gss { .. } => return None,
    };
    let slot = SequenceArgs {
        session: session_id(session.key()),
        sequence: session.callback_sequence,
        slot: 0,
        highest_slot: 0,
        cache_this: false,
    };
    let sequence = CbOp::Sequence(CbSequenceArgs {
        slot,
        referring: Vec::new(),
    });
    let request = nfs4::encode_request(session.minor_version, [&sequence].into_iter().chain(&op));
    let procedure = Procedure {
        program: session.callback_program,
        version: nfs4::CB_VERSION,
        number: nfs4::COMPOUND,
    };
    Response::decode(
        connection
            .call(procedure, &credential, request)
            .await
            .ok()?,
    )
    .ok()
}
