//! Real clients that make random requests, and note each answer in the history.
//!
//! No request may fail for the cluster's sake: it is sent again until it has its answer.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::sync::watch;
use weft_client::{Compound, Options, Session};
use weft_proto::{env::Env, nfs4::*};

use crate::{
    cluster::Cluster,
    history::History,
    model::{Answer, Create, Owner, Path, Request as Ask},
    world::World,
};

pub const DIRECTORIES: usize = 2;
const NAMES: [char; 3] = ['a', 'b', 'c'];
const XATTR: Bytes = Bytes::from_static(b"x");
/// The open-owner's number under which a client answers recalls.
const RETURNER: usize = usize::MAX;

/// What the story wants of the clients. Setting it prompts a flurry of requests.
#[derive(Clone, Copy, PartialEq)]
pub enum Cue {
    Work,
    Finish,
}

#[derive(Clone)]
pub struct Client {
    world: Arc<World>,
    history: Arc<History>,
    number: usize,
    pub env: Env,
    session: Session,
    directories: Vec<Fh>,
}

/// An open-owner, with the file that it has open.
pub struct Worker {
    client: Client,
    owner: Owner,
    open: Option<OpenFile>,
}

struct OpenFile {
    fh: Fh,
    access: u32,
    stateid: Stateid,
    locks: Option<Stateid>,
}

impl Client {
    pub async fn connect(cluster: &Cluster, history: &Arc<History>, number: usize) -> Self {
        let world = &cluster.world;
        let env = world.boot(100 + number as u8).env();
        let options = Options {
            minor_version: 2,
            silence: Duration::from_secs(1),
            patience: Duration::from_secs(3600),
            ..Options::default()
        };
        let session = loop {
            match Session::connect(&env, &cluster.nfs_addresses(), options.clone()).await {
                Ok(session) => break session,
                Err(_) => world.wait(50..=100).await,
            }
        };
        let mut directories = Vec::new();
        for name in (0..DIRECTORIES).map(|directory| directory.to_string()) {
            if number == 0 {
                let make = Compound::root().create(&name, CreateKind::Directory, 0o777);
                session.run(make).await.unwrap();
            }
            let found = session.run(Compound::root().lookup(name).get_fh()).await;
            directories.push(found.unwrap().get_fh().unwrap().clone());
        }
        let client = Self {
            world: world.clone(),
            history: history.clone(),
            number,
            env,
            session,
            directories,
        };
        client.env.spawn(client.clone().answer_recalls());
        client
    }

    pub fn worker(&self, number: usize) -> Worker {
        Worker {
            client: self.clone(),
            owner: (self.number, number),
            open: None,
        }
    }

    async fn answer_recalls(self) {
        let mut callbacks = self.session.callbacks();
        loop {
            let CbOp::Recall(recall) = callbacks.recv().await.unwrap() else {
                continue;
            };
            let call = async {
                let ops = Compound::at(&recall.fh).op(Op::DelegReturn(recall.stateid));
                match self.session.call(ops).await.unwrap().status {
                    Status::Ok => Answer::Done,
                    // A recall may come twice, and the file may have gone with the delegation.
                    Status::Stale => Answer::Refused(Status::BadStateid),
                    status => Answer::Refused(status),
                }
            };
            let request = Ask::ReturnDelegation(recall.stateid.other);
            self.history
                .record((self.number, RETURNER), request, call)
                .await;
        }
    }
}

impl Worker {
    pub async fn work(mut self, mut cues: watch::Receiver<Cue>) {
        let world = self.client.world.clone();
        while *cues.borrow_and_update() == Cue::Work {
            let requests = tokio::select! {
                biased;
                _ = cues.changed() => world.pick(2..=5),
                () = world.wait(0..=1500) => 1,
            };
            for _ in 0..requests {
                self.ask(self.invent()).await;
            }
        }
    }

    fn invent(&self) -> Ask {
        let world = &self.client.world;
        let directory = || world.pick(0..=DIRECTORIES as u64 - 1) as usize;
        let path = || (directory(), *world.choose(&NAMES));
        let start = world.pick(0..=3);
        let bytes = start..world.pick(start + 1..=4);
        match (world.pick(0..=17), &self.open) {
            (0, _) => Ask::Mkdir(path()),
            (1..=2, _) => Ask::Remove(path()),
            (3..=4, _) => Ask::Rename(path(), path()),
            (5, _) => Ask::Lookup(path()),
            (6..=7, _) => Ask::List(directory()),
            (_, None) => Ask::Open {
                path: path(),
                create: *world.choose(&[Create::No, Create::IfMissing, Create::Exclusively]),
                access: *world.choose(&[share::READ, share::WRITE, share::BOTH, share::BOTH]),
                deny: if world.one_in(4) {
                    world.pick(1..=3) as u32
                } else {
                    share::NONE
                },
            },
            (8..=9, _) => Ask::Close,
            (10, _) => Ask::Link(path()),
            (11, _) => Ask::SetXattr(world.pick(0..=u64::MAX)),
            (12, _) => Ask::GetXattr,
            (13, _) => Ask::TestLock {
                bytes,
                write: world.one_in(2),
            },
            (14, Some(open)) if open.locks.is_some() => Ask::Unlock(bytes),
            (_, Some(open)) => {
                let write =
                    open.access == share::WRITE || open.access == share::BOTH && world.one_in(2);
                Ask::Lock { bytes, write }
            }
        }
    }

    pub async fn ask(&mut self, request: Ask) {
        if matches!(request, Ask::Close) && self.file().locks.is_some() {
            Box::pin(self.ask(Ask::Unlock(0..4))).await;
        }
        let (history, owner) = (self.client.history.clone(), self.owner);
        let call = async {
            let response = self.client.session.call(self.compound(&request)).await;
            self.interpret(
                &request,
                &response.unwrap_or_else(|error| panic!("{request:?}: {error}")),
            )
        };
        history.record(owner, request.clone(), call).await;
    }

    fn file(&self) -> &OpenFile {
        self.open.as_ref().unwrap()
    }

    fn state_owner(&self) -> StateOwner {
        StateOwner {
            client: 0,
            owner: self.owner.1.to_string().into(),
        }
    }

    fn compound(&self, request: &Ask) -> Compound {
        let directories = &self.client.directories;
        let (at, name) = (
            |path: &Path| Compound::at(&directories[path.0]),
            |path: &Path| Bytes::from(path.1.to_string()),
        );
        let identify = |ops: Compound| ops.get_attr(&[attr::FILEID]);
        match request {
            Ask::Mkdir(path) => identify(at(path).create(name(path), CreateKind::Directory, 0o777)),
            Ask::Remove(path) => at(path).remove(name(path)),
            Ask::Rename(from, to) => at(from)
                .save_fh()
                .put_fh(&directories[to.0])
                .rename(name(from), name(to)),
            Ask::Lookup(path) => identify(at(path).lookup(name(path))),
            Ask::List(directory) => {
                Compound::at(&directories[*directory]).op(Op::ReadDir(ReadDirArgs {
                    cookie: 0,
                    verifier: [0; 8],
                    dir_count: 4096,
                    max_count: 4096,
                    attrs: Bitmap::of(&[attr::FILEID]),
                }))
            }
            Ask::Open {
                path,
                create,
                access,
                deny,
            } => {
                let wish = *self
                    .client
                    .world
                    .choose(&[share::WANT_NO_DELEG, share::WANT_ANY_DELEG]);
                let open = OpenArgs {
                    seqid: 0,
                    share_access: access | wish,
                    share_deny: *deny,
                    owner: self.state_owner(),
                    create: match create {
                        Create::No => None,
                        Create::IfMissing => Some(CreateHow::Unchecked(Attrs::default().encode())),
                        Create::Exclusively => Some(CreateHow::Guarded(Attrs::default().encode())),
                    },
                    claim: Claim::Null(name(path)),
                };
                identify(at(path).op(Op::Open(open)).get_fh())
            }
            Ask::Link(path) => Compound::at(&self.file().fh)
                .save_fh()
                .put_fh(&directories[path.0])
                .op(Op::Link(name(path))),
            _ => Compound::at(&self.file().fh).op(self.file_op(request)),
        }
    }

    fn file_op(&self, request: &Ask) -> Op {
        let (file, owner) = (self.file(), self.state_owner());
        let kind = |write| {
            if write {
                LockType::Write
            } else {
                LockType::Read
            }
        };
        match *request {
            Ask::Close => Op::Close(CloseArgs {
                seqid: 0,
                stateid: file.stateid,
            }),
            Ask::GetXattr => Op::GetXattr(XATTR),
            Ask::SetXattr(value) => Op::SetXattr(SetXattrArgs {
                mode: SetXattrMode::Either,
                name: XATTR,
                value: value.to_string().into(),
            }),
            Ask::Lock { ref bytes, write } => Op::Lock(LockArgs {
                kind: kind(write),
                reclaim: false,
                offset: bytes.start,
                length: bytes.end - bytes.start,
                locker: match file.locks {
                    Some(lock_stateid) => Locker::Existing {
                        lock_stateid,
                        lock_seqid: 0,
                    },
                    None => Locker::New {
                        open_seqid: 0,
                        open_stateid: file.stateid,
                        lock_seqid: 0,
                        owner,
                    },
                },
            }),
            Ask::TestLock { ref bytes, write } => Op::LockT(LockTArgs {
                kind: kind(write),
                offset: bytes.start,
                length: bytes.end - bytes.start,
                owner,
            }),
            Ask::Unlock(ref bytes) => Op::LockU(LockUArgs {
                kind: LockType::Read,
                seqid: 0,
                stateid: file.locks.unwrap(),
                offset: bytes.start,
                length: bytes.end - bytes.start,
            }),
            _ => unreachable!("{request:?} needs no open file"),
        }
    }

    /// Stateids are used with the very sequence numbers given, so one that moved twice is refused.
    fn interpret(&mut self, request: &Ask, response: &Response) -> Answer {
        match (request, response.status) {
            (_, Status::Ok) => {}
            // RFC 5661, 18.26.3 and its errata allow any of these for a target of another kind.
            (Ask::Rename(..), Status::IsDir | Status::NotDir) => {
                return Answer::Refused(Status::Exist);
            }
            (_, status) => return Answer::Refused(status),
        }
        let id = |attrs| Attrs::decode(attrs).unwrap().fileid.unwrap();
        match request {
            Ask::Mkdir(_) | Ask::Lookup(_) => {
                return Answer::File(id(response.get_attr().unwrap()));
            }
            Ask::List(_) => {
                let entries = response.read_dir().unwrap().entries.iter();
                return Answer::Names(
                    entries
                        .map(|entry| (entry.name[0].into(), id(&entry.attrs)))
                        .collect(),
                );
            }
            Ask::Open { access, .. } => {
                let opened = response.open().unwrap();
                self.open = Some(OpenFile {
                    fh: response.get_fh().unwrap().clone(),
                    access: *access,
                    stateid: opened.stateid,
                    locks: None,
                });
                let write = matches!(opened.delegation, Delegation::Write(_));
                let delegation = opened
                    .delegation
                    .stateid()
                    .map(|stateid| (stateid.other, write));
                return Answer::Opened(id(response.get_attr().unwrap()), delegation);
            }
            Ask::GetXattr => {
                let value = str::from_utf8(response.get_xattr().unwrap());
                return Answer::Value(value.unwrap().parse().unwrap());
            }
            Ask::Close => self.open = None,
            Ask::Lock { .. } => self.open.as_mut().unwrap().locks = Some(*response.lock().unwrap()),
            Ask::Unlock(_) => self.open.as_mut().unwrap().locks = Some(*response.lock_u().unwrap()),
            _ => {}
        }
        Answer::Done
    }
}
