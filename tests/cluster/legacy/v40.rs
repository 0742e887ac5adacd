//! NFSv4.0's client ids and numbered requests (RFC 7530, 9.1).

use std::net::IpAddr;

use weft_client::Compound;
use weft_harness::{Cluster, Fault, LockHost, Program, Rpc};
use weft_proto::{nfs3::nlm, nfs4::*};

use super::bytes;

pub(super) struct V40 {
    rpc: Rpc,
    id: u64,
}

impl V40 {
    /// Each one is a new start of the same client.
    pub(super) fn connect(server: IpAddr) -> Self {
        use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
        static STARTS: AtomicU64 = AtomicU64::new(0);
        let rpc = Rpc::new(server);
        let mut client = Self { rpc, id: 0 };
        let offer = client.send([Op::SetClientId(SetClientIdArgs {
            owner: ClientOwner {
                verifier: STARTS.fetch_add(1, Relaxed).to_be_bytes(),
                id: bytes("old"),
            },
            cb_program: 0,
            cb_address: NetAddr::default(),
            cb_ident: 0,
        })]);
        let offer = offer.set_client_id().unwrap().clone();
        client.id = offer.client;
        assert_eq!(client.renew(), Status::StaleClientId);
        client.send([Op::SetClientIdConfirm(offer)]).ok().unwrap();
        client
    }

    /// Each call has a new xid, so only an owner's number can make it a resend.
    fn send(&mut self, ops: impl AsRef<[Op]>) -> Response {
        let args = encode_request(0, ops.as_ref()).to_vec();
        let reply = self.rpc.attempt(Program::NFS4, COMPOUND, &args).unwrap();
        Response::decode(reply.into_unread()).unwrap()
    }

    fn on(&mut self, file: &Fh, op: Op) -> Response {
        self.send(Compound::at(file).op(op))
    }

    fn renew(&mut self) -> Status {
        self.send([Op::Renew(self.id)]).status
    }

    fn owner(&self, name: &str) -> StateOwner {
        StateOwner {
            client: self.id,
            owner: bytes(name),
        }
    }

    pub(super) fn open(&mut self, seqid: u32, name: &str, share_deny: u32) -> Response {
        let open = Op::Open(OpenArgs {
            seqid,
            share_access: share::BOTH,
            share_deny,
            owner: self.owner("opener"),
            create: Some(CreateHow::Unchecked(Attrs::default().encode())),
            claim: Claim::Null(bytes(name)),
        });
        self.send(Compound::root().op(open).get_fh())
    }

    /// Opens "file" and confirms the open, with the numbers 1 and 2.
    fn confirmed(&mut self) -> (Fh, Stateid) {
        let opened = self.open(1, "file", share::NONE);
        let (file, stateid) = (opened.get_fh().unwrap(), opened.open().unwrap().stateid);
        let confirmed = self.on(file, confirm(stateid, 2));
        (file.clone(), *confirmed.open_confirm().unwrap())
    }

    /// The first lock of the owner "locker", whose own number is 0.
    fn first_lock(&self, open_stateid: Stateid, open_seqid: u32) -> Op {
        lock(Locker::New {
            open_seqid,
            open_stateid,
            lock_seqid: 0,
            owner: self.owner("locker"),
        })
    }
}

fn confirm(stateid: Stateid, seqid: u32) -> Op {
    Op::OpenConfirm(OpenConfirmArgs { stateid, seqid })
}

fn close(stateid: Stateid, seqid: u32) -> Op {
    Op::Close(CloseArgs { stateid, seqid })
}

fn lock(locker: Locker) -> Op {
    Op::Lock(LockArgs {
        kind: LockType::Write,
        reclaim: false,
        offset: 0,
        length: 10,
        locker,
    })
}

fn unlock(stateid: Stateid, seqid: u32) -> Op {
    Op::LockU(LockUArgs {
        kind: LockType::Write,
        seqid,
        stateid,
        offset: 0,
        length: 10,
    })
}

#[test]
fn an_owners_next_request_runs_its_last_is_replayed_and_any_other_is_refused() {
    let cluster = Cluster::of(1, 1).start();
    let mut old = V40::connect(cluster.nfs_ip());
    let opened = old.open(7, "file", share::NONE);
    let (file, open) = (opened.get_fh().unwrap(), opened.open().unwrap());
    assert_ne!(open.flags & open_result::CONFIRM, 0);
    assert_eq!(open.delegation, Delegation::None);
    let read = |stateid| Compound::at(file).read(stateid, 0, 1);
    assert_eq!(old.send(read(open.stateid)).status, Status::BadStateid);
    let skipping = old.on(file, confirm(open.stateid, 9));
    assert_eq!(skipping.status, Status::BadSeqid);
    let confirmed = old.on(file, confirm(open.stateid, 8));
    assert_eq!(old.on(file, confirm(open.stateid, 8)), confirmed);
    let stateid = *confirmed.open_confirm().unwrap();
    assert_eq!(old.send(read(stateid)).status, Status::Ok);
    assert_eq!(old.send(read(open.stateid)).status, Status::OldStateid);

    let second = old.open(9, "second", share::NONE);
    assert_eq!(second.open().unwrap().flags & open_result::CONFIRM, 0);
    assert_eq!(old.open(9, "second", share::NONE), second);
    // A failure uses up its number too (9.1.7).
    let denied = old.open(10, "file", share::BOTH);
    assert_eq!(denied.status, Status::ShareDenied);
    assert_eq!(old.open(10, "file", share::BOTH), denied);
    for seqid in [9, 12] {
        assert_eq!(old.on(file, close(stateid, seqid)).status, Status::BadSeqid);
    }
    let closed = old.on(file, close(stateid, 11)).ok().unwrap();
    assert_eq!(old.on(file, close(stateid, 11)), closed);
    assert_eq!(old.send(read(stateid)).status, Status::BadStateid);
}

#[test]
fn a_new_leader_has_every_number_reply_and_lock() {
    let mut cluster = Cluster::of(3, 1).start();
    let mut old = V40::connect(cluster.nfs_ip());
    let (file, open) = old.confirmed();
    let locked = old.on(&file, old.first_lock(open, 3));
    let made = old.send(Compound::root().create("once", CreateKind::Directory, 0o755));
    assert_eq!(made.status, Status::Ok);
    cluster.lose_leader(Fault::Kill, || {});

    assert_eq!(Response::decode(old.rpc.resend().into_unread()), Ok(made));
    assert_eq!(old.renew(), Status::Ok);
    assert_eq!(old.on(&file, old.first_lock(open, 3)), locked);
    let mut rival = LockHost::new(cluster.nfs_ip(), "rival", &file);
    assert_eq!(rival.try_lock(), nlm::Status::Denied);

    let (held, release) = (*locked.lock().unwrap(), old.owner("locker"));
    let release = [Op::ReleaseLockOwner(release)];
    assert_eq!(old.send(&release).status, Status::LocksHeld);
    assert_eq!(old.on(&file, unlock(held, 2)).status, Status::BadSeqid);
    let unlocked = old.on(&file, unlock(held, 1));
    assert_eq!(old.on(&file, unlock(held, 1)), unlocked);
    assert_eq!(old.send(&release).status, Status::Ok);
    let again = lock(Locker::Existing {
        lock_stateid: *unlocked.lock_u().unwrap(),
        lock_seqid: 2,
    });
    assert_eq!(old.on(&file, again).status, Status::BadStateid);
    assert_eq!(rival.try_lock(), nlm::Status::Granted);
    let refused = old.on(&file, old.first_lock(open, 4));
    assert_eq!(refused.status, Status::Denied);
}

#[test]
fn a_client_that_restarts_loses_its_id_and_its_locks() {
    let cluster = Cluster::of(1, 1).start();
    let mut old = V40::connect(cluster.nfs_ip());
    let (file, open) = old.confirmed();
    old.on(&file, old.first_lock(open, 3)).ok().unwrap();
    let mut rival = LockHost::new(cluster.nfs_ip(), "rival", &file);
    assert_eq!(rival.try_lock(), nlm::Status::Denied);
    assert_eq!(V40::connect(cluster.nfs_ip()).renew(), Status::Ok);
    assert_eq!(old.renew(), Status::Expired);
    assert_eq!(rival.try_lock(), nlm::Status::Granted);
}
