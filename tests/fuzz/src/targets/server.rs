//! Calls to a real metadata server and a real data server, in the simulation's world.
//!
//! An input is steps between separators. Each is a [`Step`], a procedure number, a byte that picks
//! the client and the user, a spare byte, and the arguments. No fuzzer could guess a file handle or
//! a stateid, so a [`Known`] placeholder stands for one that an earlier reply gave.
//!
//! Starting the servers costs far more than an input does, so a [`Site`] takes a batch of inputs,
//! each in a directory of its own. A batch is itself an input, and replays exactly.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::{sleep, timeout};
use weft_client::{Compound, Error, Options, Session};
use weft_mds::sim::{Limits, Seeds};
use weft_proto::{
    env::Env,
    nfs3::{self, mount, nlm},
    nfs4::{self, CreateKind, Op, Request, Res, Response, Status},
    rpc::{CallError, Credential, Procedure},
};

use super::split;
use crate::{
    data::Ds,
    metadata::{Mds, grpc_address},
    world::{Simulation, World},
};

pub const SEPARATOR: &[u8] = b"STEP";
pub const NEXT_INPUT: &[u8] = b"NEXT";
const STEPS_MAX: usize = 48;
/// An input ends once this many steps have failed. The rest would mostly name what was never made.
const FAILURES_MAX: usize = 2;
/// In simulated time. A server that has not answered by then never will.
const PATIENCE: Duration = Duration::from_secs(3600);
/// The data server's disk is in memory, and one ALLOCATE can fill it.
const DISK_BYTES: u64 = 64 << 20;
const MDS: &str = "192.0.2.10:2049";
const DS: &str = "192.0.2.20:2050";

/// A small log and frequent flushes keep a restart cheap, late in a batch too.
fn limits() -> Limits {
    Limits {
        segment: 16 << 10,
        segments_spare: 1,
        flush: 48 << 10,
        ..Limits::default()
    }
}

#[derive(Clone, Copy)]
pub enum Step {
    /// A COMPOUND, to which the target adds SEQUENCE.
    InSession,
    AtDataServer,
    /// A COMPOUND as it is: NFSv4.0, or with no session, or with a SEQUENCE of its own.
    Bare,
    Nfs3,
    Mount,
    Nlm,
    /// The metadata server is killed, and carries on from its log.
    Restart,
}

impl Step {
    const ALL: [Self; 7] = [
        Self::InSession,
        Self::AtDataServer,
        Self::Bare,
        Self::Nfs3,
        Self::Mount,
        Self::Nlm,
        Self::Restart,
    ];
}

/// The kinds of value that replies give.
#[derive(Clone, Copy)]
pub enum Known {
    Handle,
    /// The part that is not its version.
    Stateid,
    Client,
    Session,
    Device,
    /// The verifier that confirms an NFSv4.0 client.
    Confirmation,
    /// The handle of the directory that was made for this input.
    Home,
    /// Eight bytes that no other input of the batch is given.
    Unique,
}

impl Known {
    const MARK: [u8; 2] = [0xfa, 0xce];

    /// Bytes that the `index`th distinct value of this kind will overwrite.
    pub fn placeholder<const N: usize>(self, index: u8) -> [u8; N] {
        let mut bytes = [0; N];
        bytes[..4].copy_from_slice(&[Self::MARK[0], Self::MARK[1], self as u8, index]);
        bytes
    }
}

#[derive(Default)]
struct Memory([Vec<Vec<u8>>; 8]);

impl Memory {
    fn note(&mut self, kind: Known, value: &[u8]) {
        let values = &mut self.0[kind as usize];
        if !values.iter().any(|known| known == value) {
            values.push(value.into());
        }
    }

    fn learn(&mut self, response: &Response) {
        for result in &response.results {
            match result {
                Res::GetFh(fh) => self.note(Known::Handle, fh),
                Res::Lock(stateid) => self.note(Known::Stateid, &stateid.other),
                Res::Open(open) => {
                    for stateid in [open.stateid].into_iter().chain(open.delegation.stateid()) {
                        self.note(Known::Stateid, &stateid.other);
                    }
                }
                Res::LayoutGet(got) => {
                    self.note(Known::Stateid, &got.stateid.other);
                    let layout: nfs4::FileLayout = got.layouts[0].content.decode_files().unwrap();
                    self.note(Known::Device, &layout.device);
                }
                Res::ExchangeId(it) => self.note(Known::Client, &it.client.to_be_bytes()),
                Res::CreateSession(it) => self.note(Known::Session, &it.session),
                Res::SetClientId(it) => {
                    self.note(Known::Client, &it.client.to_be_bytes());
                    self.note(Known::Confirmation, &it.verifier);
                }
                _ => {}
            }
        }
    }

    fn fill_in(&self, arguments: &[u8]) -> Bytes {
        let mut out = arguments.to_vec();
        for (at, word) in arguments.as_chunks::<4>().0.iter().enumerate() {
            let values = &self.0[usize::from(word[2]) % self.0.len()];
            if word[..2] == Known::MARK && !values.is_empty() {
                let value = &values[usize::from(word[3]) % values.len()];
                (out[at * 4..].iter_mut().zip(value)).for_each(|(out, byte)| *out = *byte);
            }
        }
        out.into()
    }
}

/// The servers, and the clients that outlast an input.
struct Run {
    env: Env,
    mds: Arc<Mds>,
    ds: Arc<Ds>,
    /// Each of two clients' sessions with the metadata server and the data server, once made.
    sessions: [[Option<Session>; 2]; 2],
    /// Whether each client may have yet to notice a restart.
    is_behind: [bool; 2],
    memory: Memory,
    inputs: u64,
}

/// Runs a batch on new servers.
pub fn run(batch: &[u8]) -> bool {
    let mut site = Site::start();
    let all_succeed = site.feed(batch);
    site.end();
    all_succeed
}

pub struct Site {
    simulation: Simulation,
    /// Absent while a story has it.
    run: Option<Run>,
}

fn tell<T: Send + 'static>(
    simulation: &Simulation,
    story: impl Future<Output = T> + Send + 'static,
) -> T {
    let told = simulation.tell(|| timeout(PATIENCE, story));
    told.expect("the servers never answered")
}

impl Site {
    pub fn start() -> Self {
        let simulation = Simulation::new(0);
        simulation.world.remove_latency();
        let start = Run::start(simulation.world.clone(), simulation.env.clone());
        Self {
            run: Some(tell(&simulation, start)),
            simulation,
        }
    }

    /// Every call must get a reply that can be decoded. Says whether all succeeded.
    pub fn feed(&mut self, batch: &[u8]) -> bool {
        let mut all_succeed = true;
        for input in split(batch, NEXT_INPUT) {
            let (mut run, input) = (self.run.take().unwrap(), input.to_vec());
            let story = async move { (run.take_all(&input).await, run) };
            let (succeeded, run) = tell(&self.simulation, story);
            self.run = Some(run);
            all_succeed &= succeeded;
        }
        all_succeed
    }

    /// A new client must still be served.
    pub fn end(self) {
        let run = self.run.unwrap();
        tell(&self.simulation, async move {
            let listing = Compound::root().get_attr(&[nfs4::attr::SIZE]);
            run.connect().await.run(listing).await.unwrap();
            // The servers and the world refer to each other.
            run.mds.kill();
            run.ds.kill();
        });
        self.simulation.end();
    }
}

impl Run {
    async fn start(world: Arc<World>, env: Env) -> Self {
        let mds = Mds::with_limits(&world, 10, limits());
        mds.install(Seeds::default());
        while !mds.is_leader() {
            sleep(Duration::from_millis(10)).await;
        }
        let ds = Ds::new(&world, 20, vec![grpc_address(10)]);
        ds.disk.set_capacity(DISK_BYTES);
        ds.start();
        sleep(Duration::from_millis(200)).await;
        Self {
            env,
            mds,
            ds,
            sessions: Default::default(),
            is_behind: [false; 2],
            memory: Memory::default(),
            inputs: 0,
        }
    }

    async fn take_all(&mut self, input: &[u8]) -> bool {
        self.inputs += 1;
        self.memory = Memory::default();
        self.memory.note(Known::Unique, &self.inputs.to_be_bytes());
        let name = format!("home of input {}", self.inputs);
        let make = Compound::root().create(name, CreateKind::Directory, 0o777);
        let made = self.session(0, false).await.send(make.get_fh()).await;
        if let Ok(home) = made.unwrap().get_fh() {
            self.memory.note(Known::Home, home);
        }
        let mut failures = 0;
        for step in split(input, SEPARATOR).into_iter().take(STEPS_MAX) {
            let succeeded = self.take(step).await;
            tracing::debug!(succeeded, "took the step {:?}", step.first_chunk::<2>());
            failures += usize::from(!succeeded);
            if failures == FAILURES_MAX {
                break;
            }
        }
        failures == 0
    }

    async fn connect(&self) -> Session {
        let options = Options {
            minor_version: 2,
            renew: false,
            ..Options::default()
        };
        loop {
            match Session::connect(&self.env, &[MDS], options.clone()).await {
                Err(Error::Unreachable { .. }) => sleep(Duration::from_millis(50)).await,
                connected => return connected.unwrap(),
            }
        }
    }

    async fn session(&mut self, client: usize, at_data_server: bool) -> Session {
        let session = match self.sessions[client][0].clone() {
            Some(session) => session,
            None => self.connect().await,
        };
        let [with_mds, with_ds] = &mut self.sessions[client];
        *with_mds = Some(session.clone());
        if at_data_server && with_ds.is_none() {
            *with_ds = Some(session.connect_data_server(&[DS]).await.unwrap());
        }
        with_ds
            .clone()
            .filter(|_| at_data_server)
            .unwrap_or(session)
    }

    /// Says whether the step succeeded.
    async fn take(&mut self, step: &[u8]) -> bool {
        let Some((&[kind, number, who, _], arguments)) = step.split_first_chunk() else {
            return false;
        };
        let step = Step::ALL[usize::from(kind) % Step::ALL.len()];
        let user = Credential::sys(u32::from(who >> 1 & 3), u32::from(who >> 3 & 3));
        let at_data_server = matches!(step, Step::AtDataServer);
        let client = usize::from(who & 1);
        let session = self.session(client, at_data_server).await;
        let arguments = self.memory.fill_in(arguments);
        let (program, version, number) = match step {
            Step::InSession | Step::AtDataServer => {
                return self.compound(session.as_user(user), arguments).await;
            }
            Step::Restart => {
                self.mds.kill();
                self.mds.start();
                self.is_behind = [true; 2];
                return true;
            }
            Step::Bare => (nfs4::PROGRAM, nfs4::VERSION, nfs4::COMPOUND),
            Step::Nfs3 => (nfs3::PROGRAM, nfs3::VERSION, number.into()),
            Step::Mount => (mount::PROGRAM, mount::VERSION, number.into()),
            Step::Nlm => (nlm::PROGRAM, nlm::VERSION, number.into()),
        };
        let procedure = Procedure {
            program,
            version,
            number,
        };
        if std::mem::take(&mut self.is_behind[client]) {
            // This waits for the server to come back.
            session.link().send([]).await.unwrap();
        }
        let connection = session.link().connection().await.unwrap();
        let call = connection.call(procedure, &user, arguments.into());
        let reply = match step {
            // Some of its procedures have no reply.
            Step::Nlm => (timeout(Duration::from_secs(1), call).await).unwrap_or(Ok(Bytes::new())),
            _ => call.await,
        };
        match (step, reply) {
            (_, Err(CallError::Refused(_))) => false,
            (Step::Bare, reply) => self.learn(Response::decode(reply.unwrap()).unwrap()),
            // Zero is success in all three, and NLM's follows a cookie that the seeds leave empty.
            (Step::Nlm, reply) => reply.unwrap().starts_with(&[0; 8]),
            (_, reply) => reply.unwrap().iter().take(4).all(|byte| *byte == 0),
        }
    }

    async fn compound(&mut self, session: Session, arguments: Bytes) -> bool {
        let Ok(request) = Request::<Op>::decode(arguments) else {
            return false;
        };
        let ops: Vec<Op> = request.flatten().collect();
        match session.send(&ops).await {
            Ok(response) => self.learn(response),
            // The client gives up on a server that asks it to wait for too long.
            Err(Error::Status(_)) => false,
            Err(error) => panic!("{error}, in reply to {ops:?}"),
        }
    }

    fn learn(&mut self, response: Response) -> bool {
        tracing::debug!("{:?} from {:?}", response.status, response.failed);
        self.memory.learn(&response);
        response.status == Status::Ok
    }
}
