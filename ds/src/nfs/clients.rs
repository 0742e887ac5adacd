//! Client ids and sessions on a data server (RFC 5661, sections 18.35 to 18.37 and 18.50).
//!
//! They hold no state of value, so they never expire: when there are too many, the host that has
//! most loses its least recently used, and that client makes a new one.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use bytes::Bytes;
use hashlink::LinkedHashSet;
use parking_lot::Mutex;
use weft_proto::{
    env::Env,
    net,
    nfs4::{
        CreateSessionArgs, CreateSessionRes, ExchangeIdArgs, SessionId, Status, Verifier, exchange,
        session_flag,
    },
    rpc::{Call, ConnectionId},
    session::{self, Slots},
};

const CLIENTS_MAX: usize = 16_384;
const SESSIONS_PER_CLIENT_MAX: usize = 4;
/// Linux makes at most 16.
const BOUND_CONNECTIONS_MAX: usize = 64;
/// Enough for the reply to a WRITE or a COMMIT.
const CACHED_BYTES_MAX: u32 = 512;

pub(super) struct Session {
    pub client: u64,
    pub owner: Bytes,
    pub verifier: Verifier,
    pub slots: Mutex<Slots>,
    /// The principal that protects its client (SP4_MACH_CRED).
    machine: Option<String>,
    /// The oldest first. They matter only if it is protected.
    connections: Mutex<Vec<ConnectionId>>,
}

impl Session {
    pub fn bind(&self, call: &Call) -> Result<(), Status> {
        call.require_machine(self.machine.as_deref())?;
        let (mut connections, id) = (self.connections.lock(), call.connection.id());
        connections.retain(|known| *known != id);
        if connections.len() == BOUND_CONNECTIONS_MAX {
            connections.remove(0);
        }
        connections.push(id);
        Ok(())
    }

    pub fn require_bound(&self, call: &Call) -> Result<(), Status> {
        let bound =
            self.machine.is_none() || self.connections.lock().contains(&call.connection.id());
        bound.then_some(()).ok_or(Status::ConnNotBoundToSession)
    }
}

/// An address, an owner, the principal that protects it, and whether its port is privileged.
type Name = (IpAddr, Bytes, Option<String>, bool);

struct Client {
    /// A client cannot disturb one at another address, a protected one or root's, by giving its
    /// owner.
    name: Name,
    verifier: Verifier,
    /// The last CREATE_SESSION. The client is confirmed once there is one.
    created: Option<CreateSessionRes>,
    /// The oldest first.
    sessions: Vec<(SessionId, Arc<Session>)>,
}

#[derive(Default)]
pub(super) struct Clients {
    by_id: BTreeMap<u64, Client>,
    /// Each host's clients, the least recently used first.
    by_host: BTreeMap<IpAddr, LinkedHashSet<u64>>,
    by_name: BTreeMap<Name, u64>,
}

/// A session id is its client's id and then a random number.
fn client_of(session: &SessionId) -> u64 {
    (u128::from_be_bytes(*session) >> 64) as u64
}

impl Client {
    fn next_sequence(&self) -> u32 {
        self.created.map_or(1, |it| it.sequence.wrapping_add(1))
    }
}

impl Clients {
    /// Gives the client's id, its next sequence number, and whether it is confirmed.
    pub fn exchange(
        &mut self,
        env: &Env,
        call: &Call,
        args: &ExchangeIdArgs,
    ) -> Result<(u64, u32, bool), Status> {
        if !exchange::may_ask(args.flags, 2) {
            return Err(Status::Inval);
        }
        let (address, machine) = (call.connection.peer().ip(), args.protect.machine(call)?);
        // A copy, so as not to keep the whole request's buffer.
        let owner = Bytes::copy_from_slice(&args.owner.id);
        let name = (
            address,
            owner,
            machine,
            net::is_privileged(call.connection.peer()),
        );
        let known = self.by_name.get(&name).copied();
        let confirmed = known
            .and_then(|id| Some((id, self.by_id.get(&id)?)))
            .filter(|(_, client)| client.created.is_some());
        let is_update = args.flags & exchange::UPD_CONFIRMED_REC_A != 0;
        match confirmed {
            Some((id, client)) if client.verifier == args.owner.verifier => {
                return Ok((id, client.next_sequence(), true));
            }
            Some(_) if is_update => return Err(Status::NotSame),
            None if is_update => return Err(Status::NoEnt),
            _ => {}
        }
        if let Some(id) = known.or_else(|| self.surplus()) {
            self.forget(id);
        }
        let id = env.random();
        self.by_name.insert(name.clone(), id);
        self.by_host.entry(address).or_default().insert(id);
        let client = Client {
            name,
            verifier: args.owner.verifier,
            created: None,
            sessions: Vec::new(),
        };
        let sequence = client.next_sequence();
        self.by_id.insert(id, client);
        Ok((id, sequence, false))
    }

    pub fn create_session(
        &mut self,
        env: &Env,
        call: &Call,
        args: &CreateSessionArgs,
    ) -> Result<CreateSessionRes, Status> {
        let client = self.touch(args.client).ok_or(Status::StaleClientId)?;
        call.require_machine(client.name.2.as_deref())?;
        if let Some(created) = client.created.filter(|it| it.sequence == args.sequence) {
            if let Ok(session) = self.session(&created.session) {
                session.bind(call)?;
            }
            return Ok(created);
        }
        if args.sequence != client.next_sequence() {
            return Err(Status::SeqMisordered);
        }
        if args.flags & !session_flag::ARGUMENT_MASK != 0 {
            return Err(Status::Inval);
        }
        let (mut fore, back) = session::negotiate(&args.fore, &args.back)?;
        fore.max_response_cached = fore.max_response_cached.min(CACHED_BYTES_MAX);
        let id = (u128::from(args.client) << 64 | u128::from(env.random())).to_be_bytes();
        if client.sessions.len() == SESSIONS_PER_CLIENT_MAX {
            client.sessions.remove(0);
        }
        let session = Session {
            client: args.client,
            owner: client.name.1.clone(),
            verifier: client.verifier,
            slots: Mutex::new(Slots::new(fore)),
            machine: client.name.2.clone(),
            connections: vec![call.connection.id()].into(),
        };
        client.sessions.push((id, Arc::new(session)));
        // A data server never calls back, so it takes no backchannel.
        Ok(*client.created.insert(CreateSessionRes {
            session: id,
            sequence: args.sequence,
            flags: 0,
            fore,
            back,
        }))
    }

    pub fn session(&mut self, id: &SessionId) -> Result<Arc<Session>, Status> {
        let client = self.touch(client_of(id));
        let session = client.and_then(|client| client.sessions.iter().find(|it| it.0 == *id));
        Ok(session.ok_or(Status::BadSession)?.1.clone())
    }

    pub fn destroy_session(&mut self, call: &Call, id: &SessionId) -> Result<(), Status> {
        call.require_machine(self.session(id)?.machine.as_deref())?;
        if let Some(client) = self.by_id.get_mut(&client_of(id)) {
            client.sessions.retain(|it| it.0 != *id);
        }
        Ok(())
    }

    pub fn destroy_client(&mut self, call: &Call, id: u64) -> Result<(), Status> {
        let client = self.by_id.get(&id).ok_or(Status::StaleClientId)?;
        call.require_machine(client.name.2.as_deref())?;
        if !client.sessions.is_empty() {
            return Err(Status::ClientIdBusy);
        }
        self.forget(id);
        Ok(())
    }

    fn touch(&mut self, id: u64) -> Option<&mut Client> {
        let client = self.by_id.get_mut(&id)?;
        self.by_host.get_mut(&client.name.0)?.to_back(&id);
        Some(client)
    }

    /// The client that must go before there is another, if any must.
    fn surplus(&self) -> Option<u64> {
        let hosts = (self.by_id.len() >= CLIENTS_MAX).then(|| self.by_host.values())?;
        hosts.max_by_key(|ids| ids.len())?.front().copied()
    }

    fn forget(&mut self, id: u64) {
        if let Some(client) = self.by_id.remove(&id) {
            self.by_name.remove(&client.name);
            if let Some(ids) = self.by_host.get_mut(&client.name.0)
                && ids.remove(&id)
                && ids.is_empty()
            {
                self.by_host.remove(&client.name.0);
            }
        }
    }
}
