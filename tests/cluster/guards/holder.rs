//! An NFSv4 client of any minor version, whose user makes private files and holds state on them.

use std::{cell::Cell, net::SocketAddr, rc::Rc};

use bytes::Bytes;
use weft_client::{Compound, Error, Link, Options, Session};
use weft_harness::Source;
use weft_proto::{
    nfs4::*,
    rpc::{Credential, Refusal},
};

use crate::nfs::eventually;

/// How requests reach a server.
#[derive(Clone)]
pub enum Way {
    Session(Session),
    Bare(Rc<Link>),
}

impl Way {
    /// The reply, once the server has stopped asking for patience.
    pub async fn send(&self, user: &Credential, ops: &Compound) -> Result<Response, Error> {
        let mut reply = None;
        eventually("an answer that is not passing", async || {
            let sent = reply.insert(match self {
                Self::Session(session) => session.as_user(user.clone()).call(ops).await,
                Self::Bare(link) => link.send_as(user, ops).await,
            });
            // The last two mean that a data server has yet to renew its lease.
            let passing = [Status::Delay, Status::BadLayout, Status::PnfsNoLayout];
            !sent.as_ref().is_ok_and(|it| passing.contains(&it.status))
        })
        .await;
        reply.unwrap()
    }

    pub async fn status(&self, user: &Credential, ops: &Compound) -> Status {
        let reply = self.send(user, ops).await;
        reply.map_or_else(status_of, |response| response.status)
    }
}

/// A host that may use nothing is refused by RPC, which Linux too reports as `EACCES`.
pub fn status_of(error: Error) -> Status {
    match error {
        Error::Status(status) => status,
        Error::Refused(Refusal::Auth(_)) => Status::Access,
        error => panic!("{error}"),
    }
}

pub fn mode(mode: u32) -> Attrs {
    Attrs {
        mode: Some(mode),
        ..Attrs::default()
    }
}

/// A file, and a state on it.
#[derive(Clone)]
pub struct Held {
    pub name: String,
    pub fh: Fh,
    pub stateid: Stateid,
    /// On NFSv4.0, the next number of the state's owner.
    pub seqid: u32,
}

impl Held {
    pub fn at(&self) -> Compound {
        Compound::at(&self.fh)
    }
}

pub struct Holder {
    pub way: Way,
    pub minor_version: u32,
    pub user: Credential,
    /// Where it makes things. Only the user may enter it.
    pub directory: Fh,
    pub directory_name: String,
    /// Its client id, which only NFSv4.0 puts in requests.
    pub client: u64,
    names: Cell<u64>,
}

impl Holder {
    /// Makes a new client, and its directory in `parent`.
    pub async fn new(
        (source, server): (Source, SocketAddr),
        minor_version: u32,
        user: &Credential,
        parent: Compound,
    ) -> Self {
        let (way, client) = if minor_version == 0 {
            let link = Rc::new(source.link(server, 0));
            let id = link.send([set_client_id(source)]).await.unwrap();
            let id = id.set_client_id().unwrap().clone();
            let confirmed = link.send([Op::SetClientIdConfirm(id.clone())]).await;
            confirmed.unwrap().ok().unwrap();
            (Way::Bare(link), id.client)
        } else {
            let options = Options {
                minor_version,
                ..Options::default()
            };
            let session = Session::connect(&source.env(), &[server], options).await;
            (Way::Session(session.unwrap()), 0)
        };
        let directory_name = format!("of {:x}", source.env().random());
        let make = parent.create(&directory_name, CreateKind::Directory, 0o700);
        let made = way.send(user, &make.get_fh()).await.unwrap();
        Self {
            directory: made.get_fh().unwrap().clone(),
            directory_name,
            user: user.clone(),
            names: Cell::new(0),
            way,
            minor_version,
            client,
        }
    }

    pub fn session(&self) -> &Session {
        match &self.way {
            Way::Session(session) => session,
            Way::Bare(_) => panic!("NFSv4.0 has no sessions"),
        }
    }

    pub async fn run(&self, ops: Compound) -> Response {
        let response = self.way.send(&self.user, &ops).await.unwrap();
        assert_eq!(response.status, Status::Ok, "{ops:?}");
        response
    }

    pub fn home(&self) -> Compound {
        Compound::at(&self.directory)
    }

    fn number(&self) -> u64 {
        self.names.replace(self.names.get() + 1)
    }

    pub fn new_name(&self) -> String {
        self.number().to_string()
    }

    pub fn new_owner(&self) -> StateOwner {
        let (client, owner) = (self.client, self.new_name().into());
        StateOwner { client, owner }
    }

    /// An OPEN by a new owner, which wants no delegation unless `access` says so.
    pub fn opening(&self, access: u32, create: bool, claim: Claim) -> Op {
        let has_wish = self.minor_version == 0 || access & share::WANT_MASK != 0;
        Op::Open(OpenArgs {
            seqid: 0,
            share_access: access | if has_wish { 0 } else { share::WANT_NO_DELEG },
            share_deny: share::NONE,
            owner: self.new_owner(),
            create: create.then(|| CreateHow::Guarded(mode(0o600).encode())),
            claim,
        })
    }

    /// Makes a file. Gives its delegation if it got one, and else its open, not yet confirmed.
    pub async fn unconfirmed(&self, access: u32) -> Held {
        let name = self.new_name();
        let open = self.opening(access, true, Claim::Null(name.clone().into()));
        let response = self.run(self.home().op(open).get_fh()).await;
        let opened = response.open().unwrap();
        Held {
            fh: response.get_fh().unwrap().clone(),
            stateid: opened.delegation.stateid().unwrap_or(opened.stateid),
            seqid: 1,
            name,
        }
    }

    /// Makes a file, and opens it.
    pub async fn open(&self, access: u32) -> Held {
        let mut held = self.unconfirmed(access).await;
        if self.minor_version == 0 {
            let (stateid, seqid) = (held.stateid, held.seqid);
            let confirm = held
                .at()
                .op(Op::OpenConfirm(OpenConfirmArgs { stateid, seqid }));
            held.stateid = *self.run(confirm).await.open_confirm().unwrap();
            held.seqid += 1;
        }
        held
    }

    /// Makes a file, and holds nothing on it but a write delegation.
    pub async fn delegated(&self) -> Held {
        let wish = share::WANT_WRITE_DELEG | share::WANT_OPEN_XOR_DELEGATION;
        let held = self.unconfirmed(share::BOTH | wish).await;
        let close = held.at().close(held.stateid);
        let status = self.way.status(&self.user, &close).await;
        assert_eq!(status, Status::BadStateid, "the file was not delegated");
        held
    }

    /// A LOCK of a byte that nobody has locked.
    pub fn locking(&self, kind: LockType, locker: Locker) -> Op {
        Op::Lock(LockArgs {
            kind,
            reclaim: false,
            offset: self.number(),
            length: 1,
            locker,
        })
    }

    pub fn first_lock(&self, kind: LockType, open: &Held) -> Compound {
        let locker = Locker::New {
            open_seqid: open.seqid,
            open_stateid: open.stateid,
            lock_seqid: 0,
            owner: self.new_owner(),
        };
        open.at().op(self.locking(kind, locker))
    }

    /// Makes a file, and locks a byte of it.
    pub async fn locked(&self) -> Held {
        let open = self.open(share::BOTH).await;
        let locked = self.run(self.first_lock(LockType::Write, &open)).await;
        Held {
            stateid: *locked.lock().unwrap(),
            seqid: 1,
            ..open
        }
    }

    /// Gets a layout for writing. Gives its stateid and its device.
    pub async fn layout(&self, file: &Held) -> (Stateid, DeviceId) {
        let response = self
            .run(file.at().layout_get(file.stateid, iomode::RW))
            .await;
        let got = response.layout_get().unwrap();
        let layout: FileLayout = got.layouts[0].content.decode_files().unwrap();
        (got.stateid, layout.device)
    }

    /// Makes something other than a file. Gives its name and its handle.
    pub async fn make(&self, kind: CreateKind) -> (String, Fh) {
        let name = self.new_name();
        let made = self
            .run(self.home().create(&name, kind, 0o700).get_fh())
            .await;
        (name, made.get_fh().unwrap().clone())
    }
}

pub fn new_client(source: Source) -> ClientOwner {
    ClientOwner {
        verifier: [1; 8],
        id: Bytes::from(format!("{:x}", source.env().random())),
    }
}

pub fn set_client_id(source: Source) -> Op {
    Op::SetClientId(SetClientIdArgs {
        owner: new_client(source),
        cb_program: 0,
        cb_address: NetAddr::default(),
        cb_ident: 0,
    })
}

pub fn close(open: &Held) -> Compound {
    let (seqid, stateid) = (open.seqid, open.stateid);
    open.at().op(Op::Close(CloseArgs { seqid, stateid }))
}

pub fn unlock(lock: &Held) -> Compound {
    lock.at().op(Op::LockU(LockUArgs {
        kind: LockType::Write,
        seqid: lock.seqid,
        stateid: lock.stateid,
        offset: 0,
        length: u64::MAX,
    }))
}

pub fn set_xattr() -> Op {
    Op::SetXattr(SetXattrArgs {
        mode: SetXattrMode::Either,
        name: "name".into(),
        value: "value".into(),
    })
}
