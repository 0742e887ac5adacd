//! Making and ending clients and sessions (RFC 5661, 18.33 to 18.37, 18.50 and 18.51).

use bytes::Bytes;
use weft_proto::{
    nfs4::{
        BackchannelCtlArgs, BindConnArgs, BindConnRes, CallbackSecurity, ClientOwner,
        CreateSessionArgs, CreateSessionRes, Direction, ExchangeIdArgs, ExchangeIdRes, Res,
        ServerOwner, SessionId, Status, WantedDirection, exchange, session_flag,
    },
    session::negotiate,
    xdr::Xdr,
};

use super::{
    compound::Compound,
    status::{Outcome, require},
};
use crate::{
    error::Error,
    service::{LiveSession, Step, session_id, session_key},
    state::{
        Client, ClientId, client,
        session::{MAX_SESSIONS_PER_CLIENT, SESSIONS, Session, SessionNumber},
    },
};

/// The first credential that callbacks can be made with, encoded.
fn callback_security(offered: &[CallbackSecurity]) -> Option<Bytes> {
    offered
        .iter()
        .find(|security| !matches!(security, CallbackSecurity::Gss { .. }))
        .map(Xdr::to_bytes)
}

impl Compound {
    pub(super) fn principal(&self) -> String {
        self.call.credential.principal()
    }

    /// The record that a client would have under this name.
    pub(super) fn newcomer(&self, owner: &ClientOwner) -> Client {
        Client {
            owner: owner.id.clone(),
            verifier: u64::from_be_bytes(owner.verifier),
            principal: self.principal(),
            address: self.call.connection.peer().ip().to_canonical().to_string(),
            privileged_port: weft_proto::net::is_privileged(self.call.connection.peer()),
            minor_version: self.request.minor_version,
            ..Client::default()
        }
    }

    fn require_machine(&self, step: &Step<'_, '_>, session: &Session) -> Outcome<()> {
        let client = Client::load(step.txn, session.client)?;
        Ok(self.call.require_machine(client.machine())?)
    }

    pub(super) fn exchange_id(&self, step: &mut Step<'_, '_>, args: &ExchangeIdArgs) -> Outcome {
        require(
            exchange::may_ask(args.flags, self.request.minor_version),
            Status::Inval,
        )?;
        let newcomer = Client {
            is_protected: args.protect.machine(&self.call)?.is_some(),
            ..self.newcomer(&args.owner)
        };
        // Another principal is dealt with below, as for any client.
        let is_weak = client::confirmed(step.txn, &newcomer.owner).is_some_and(|known| {
            known.principal == newcomer.principal
                && step.has_lease(known.id)
                && self.call.require_machine(known.machine()).is_err()
        });
        require(!is_weak, Status::ClidInUse)?;
        let client = if args.flags & exchange::UPD_CONFIRMED_REC_A == 0 {
            step.introduce(newcomer)?
        } else {
            client::to_update(step.txn, &newcomer)?
        };
        // Every metadata server of a cluster is the same server, and no other cluster's is.
        let name = Bytes::from(format!("weft-{:016x}", step.service.leader.cluster().0));
        Ok(Res::ExchangeId(ExchangeIdRes {
            client: client.id.0,
            sequence: client.create_sequence.wrapping_add(1),
            flags: exchange::USE_PNFS_MDS
                | if client.confirmed {
                    exchange::CONFIRMED_R
                } else {
                    0
                },
            protect: args.protect.result(client.is_protected),
            owner: ServerOwner {
                minor: 0,
                major: name.clone(),
            },
            scope: name,
            implementation: None,
        })
        .into())
    }

    pub(super) fn create_session(
        &self,
        step: &mut Step<'_, '_>,
        args: &CreateSessionArgs,
    ) -> Outcome {
        let mut client = Client::load(step.txn, ClientId(args.client))?;
        require(
            !client.is_v40() && (client.confirmed || step.has_lease(client.id)),
            Status::StaleClientId,
        )?;
        self.call.require_machine(client.machine())?;
        if args.sequence == client.create_sequence {
            let earlier = CreateSessionRes::from_bytes(client.create_result)
                .map_err(|_| Status::SeqMisordered)?;
            self.bind_new_session(step, &earlier);
            return Ok(Res::CreateSession(earlier).into());
        }
        require(
            args.sequence == client.create_sequence.wrapping_add(1),
            Status::SeqMisordered,
        )?;
        require(
            client.confirmed || client.principal == self.principal(),
            Status::ClidInUse,
        )?;
        require(
            args.flags & !session_flag::ARGUMENT_MASK == 0,
            Status::Inval,
        )?;
        let (fore, back) = negotiate(&args.fore, &args.back)?;
        let held = SESSIONS.all(step.txn, &client.id).len();
        require(
            held < MAX_SESSIONS_PER_CLIENT && step.memory.has_room_for_session(held),
            Status::NoSpc,
        )?;

        let security = callback_security(&args.security);
        let usable = security.is_some() && back.max_requests >= 1 && back.max_operations >= 2;
        let session = Session {
            client: client.id,
            number: SessionNumber(step.service.env.random()),
            minor_version: self.request.minor_version,
            fore: fore.into(),
            back: back.into(),
            has_backchannel: usable && args.flags & session_flag::CONN_BACK_CHAN != 0,
            callback_program: args.cb_program,
            callback_security: security.unwrap_or_default(),
            callback_sequence: 0,
            is_protected: client.is_protected,
        };
        // PERSIST is never granted, though replies are kept: with it Linux gives up the verifier of
        // an exclusive create, which still protects it after an eviction or a restore.
        let flags = if session.has_backchannel {
            session_flag::CONN_BACK_CHAN
        } else {
            0
        };
        let result = CreateSessionRes {
            session: session_id(session.key()),
            sequence: args.sequence,
            flags,
            fore,
            back,
        };
        if !client.confirmed {
            step.confirm(&mut client);
        }
        (client.create_sequence, client.create_result) = (args.sequence, result.to_bytes());
        client.save(step.txn);
        session.save(step.txn);
        step.memory
            .sessions
            .insert(session.key(), LiveSession::new(&session));
        step.memory.renew(client.id, step.uptime);
        self.bind_new_session(step, &result);
        Ok(Res::CreateSession(result).into())
    }

    fn bind_new_session(&self, step: &mut Step<'_, '_>, made: &CreateSessionRes) {
        if let Some(session) = step.memory.session(step.txn, session_key(made.session)) {
            session.fore.bind(&self.call.connection);
            if made.flags & session_flag::CONN_BACK_CHAN != 0 {
                session.back.bind(&self.call.connection);
            }
        }
    }

    pub(super) fn destroy_session(&self, step: &mut Step<'_, '_>, id: SessionId) -> Outcome {
        let key = session_key(id);
        let record = SESSIONS.get(step.txn, &key).ok_or(Status::BadSession)?;
        self.require_machine(step, &record)?;
        let is_own = self
            .slot
            .as_ref()
            .is_some_and(|slot| slot.args.session == id);
        require(!is_own || self.request.peek().is_none(), Status::NotOnlyOp)?;
        // A session with no connection left, as after a change of leader, cannot name its own.
        let bound = step.memory.sessions.get(&key).is_none_or(|session| {
            let connection = &self.call.connection;
            session.fore.contains(connection)
                || session.back.contains(connection)
                || session.fore.newest().is_none()
        });
        require(bound, Status::ConnNotBoundToSession)?;
        record.delete(step.txn);
        step.memory.forget_session(key);
        Ok(Res::DestroySession.into())
    }

    pub(super) fn destroy_client_id(&self, step: &mut Step<'_, '_>, id: u64) -> Outcome {
        let client = Client::load(step.txn, ClientId(id))?;
        self.call.require_machine(client.machine())?;
        if client.is_busy(step.txn) && step.has_lease(client.id) {
            return Err(Error::ClientBusy.into());
        }
        step.evict(client, "it asked to be forgotten");
        Ok(Res::DestroyClientId.into())
    }

    pub(super) fn bind_conn_to_session(
        &self,
        step: &mut Step<'_, '_>,
        args: &BindConnArgs,
    ) -> Outcome {
        require(self.request.count == 1, Status::NotOnlyOp)?;
        let key = session_key(args.session);
        let mut record = SESSIONS.get(step.txn, &key).ok_or(Status::BadSession)?;
        self.require_machine(step, &record)?;
        let session = step
            .memory
            .session(step.txn, key)
            .ok_or(Status::BadSession)?;
        let connection = &self.call.connection;
        let direction = match args.direction {
            WantedDirection::Fore if session.back.contains(connection) => {
                return Err(Status::Inval.into());
            }
            WantedDirection::Fore => Direction::Fore,
            WantedDirection::Back => Direction::Back,
            WantedDirection::ForeOrBoth | WantedDirection::BackOrBoth => Direction::Both,
        };
        if direction != Direction::Back {
            session.fore.bind(connection);
        }
        if direction != Direction::Fore && !record.callback_security.is_empty() {
            session.back.bind(connection);
            session.wants_backchannel = true;
            if !std::mem::replace(&mut record.has_backchannel, true) {
                record.save(step.txn);
            }
        }
        Ok(Res::BindConnToSession(BindConnRes {
            session: args.session,
            direction,
            rdma: false,
        })
        .into())
    }

    pub(super) fn backchannel_ctl(
        &self,
        step: &mut Step<'_, '_>,
        args: &BackchannelCtlArgs,
    ) -> Outcome {
        let key = session_key(
            self.slot
                .as_ref()
                .ok_or(Status::OpNotInSession)?
                .args
                .session,
        );
        let mut record = SESSIONS.get(step.txn, &key).ok_or(Status::BadSession)?;
        if !args.security.is_empty() {
            // Otherwise it names only GSS contexts, and there are none.
            record.callback_security = callback_security(&args.security).ok_or(Status::NoEnt)?;
        }
        record.callback_program = args.cb_program;
        record.save(step.txn);
        Ok(Res::BackchannelCtl.into())
    }

    pub(super) fn reclaim_complete(&self, step: &mut Step<'_, '_>, one_fs: bool) -> Outcome {
        if one_fs {
            self.file()?;
        } else {
            let client = Client::load(step.txn, self.client()?)?;
            require(!client.reclaim_complete, Status::CompleteAlready)?;
            Client {
                reclaim_complete: true,
                ..client
            }
            .save(step.txn);
        }
        Ok(Res::ReclaimComplete.into())
    }

    /// There is never a grace period, but a client must still say that it has nothing to reclaim
    /// before it takes new state (RFC 5661, 18.51.3).
    pub(super) fn require_reclaims_done(&self, step: &Step<'_, '_>) -> Outcome<()> {
        require(
            Client::load(step.txn, self.client()?)?.reclaim_complete,
            Status::Grace,
        )
    }
}
