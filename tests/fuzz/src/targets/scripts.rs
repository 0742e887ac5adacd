//! The seeds of the `server` target: short stories in which every call succeeds.

use bytes::Bytes;
use weft_client::Compound;
use weft_proto::{
    handle::HANDLE_BYTES,
    nfs3::{self, nlm},
    nfs4::{attr::Ace, *},
    xdr::{Encoder, Xdr},
};

use super::server::{Known, SEPARATOR, Step};

/// In the byte that picks the client and the user.
const OTHER_CLIENT: u8 = 1;
const DATA: &[u8] = b"some bytes of data";

fn step(kind: Step, number: u32, who: u8, arguments: &[u8]) -> Vec<u8> {
    [&[kind as u8, number as u8, who, 0], arguments].concat()
}

fn compound(kind: Step, minor_version: u32, who: u8, ops: impl AsRef<[Op]>) -> Vec<u8> {
    let request = encode_request(minor_version, ops.as_ref());
    step(kind, COMPOUND, who, &request.to_vec())
}

fn mds(ops: impl AsRef<[Op]>) -> Vec<u8> {
    compound(Step::InSession, 2, 0, ops)
}

fn v3(args: nfs3::Args) -> Vec<u8> {
    let mut out = Encoder::new();
    let number = args.encode(&mut out);
    step(Step::Nfs3, number, 0, &out.to_vec())
}

fn restart() -> Vec<u8> {
    step(Step::Restart, 0, 0, &[])
}

fn fh(index: u8) -> Fh {
    let placeholder = Known::Handle.placeholder::<HANDLE_BYTES>(index);
    Fh(placeholder.to_vec().into())
}

fn home() -> Compound {
    let placeholder = Known::Home.placeholder::<HANDLE_BYTES>(0);
    Compound::at(&Fh(placeholder.to_vec().into()))
}

fn at(index: u8) -> Compound {
    Compound::at(&fh(index))
}

fn state(index: u8) -> Stateid {
    version(0, index)
}

fn version(seqid: u32, index: u8) -> Stateid {
    let other = Known::Stateid.placeholder(index);
    Stateid { seqid, other }
}

fn client_id() -> u64 {
    u64::from_be_bytes(Known::Client.placeholder(0))
}

fn owner(name: &'static str) -> StateOwner {
    let (client, owner) = (client_id(), name.into());
    StateOwner { client, owner }
}

fn create(name: &str) -> Vec<u8> {
    mds(home().open("owner", name, share::BOTH).get_fh())
}

fn lock(open_seqid: u32, open_stateid: Stateid) -> Op {
    Op::Lock(LockArgs {
        kind: LockType::Write,
        reclaim: false,
        offset: 10,
        length: 100,
        locker: Locker::New {
            open_seqid,
            open_stateid,
            lock_seqid: 0,
            owner: owner("locker"),
        },
    })
}

fn unlock(stateid: Stateid) -> Op {
    Op::LockU(LockUArgs {
        kind: LockType::Write,
        seqid: 1,
        stateid,
        offset: 0,
        length: u64::MAX,
    })
}

fn names() -> Vec<Vec<u8>> {
    let listing = ReadDirArgs {
        cookie: 0,
        verifier: [0; 8],
        dir_count: 4096,
        max_count: 4096,
        attrs: Bitmap::of(&[attr::TYPE, attr::SIZE, attr::FILEHANDLE, attr::OWNER]),
    };
    let link = CreateKind::Symlink("target".into());
    let directory = home().create("dir", CreateKind::Directory, 0o777);
    vec![
        mds(directory.get_fh()),
        mds(at(0).create("link", link, 0o777).op(Op::ReadLink)),
        mds(at(0).create("fifo", CreateKind::Fifo, 0o644).get_fh()),
        mds(at(1).save_fh().put_fh(&fh(0)).op(Op::Link("twin".into()))),
        mds(at(0).save_fh().op(Op::LookupP).rename("twin", "moved")),
        mds(at(0).op(Op::ReadDir(listing)).op(Op::Access(0x3f))),
        mds(at(0).op(Op::SecInfo("fifo".into()))),
        mds(at(0).op(Op::SecInfoNoName(secinfo_style::PARENT))),
        mds(at(0).remove("link").lookup("fifo")),
        mds(Compound::root().op(Op::Access(0x3f))),
    ]
}

fn attributes() -> Vec<Vec<u8>> {
    let ace = Ace {
        kind: 0,
        flags: 0,
        mask: 0x23,
        who: "1000".into(),
    };
    let changes = [
        Attrs {
            size: Some(5000),
            mode: Some(0o640),
            owner: Some("1".into()),
            owner_group: Some("2".into()),
            ..Attrs::default()
        },
        Attrs {
            acl: Some(vec![ace]),
            ..Attrs::default()
        },
    ];
    let set = SetXattrArgs {
        mode: SetXattrMode::Either,
        name: "colour".into(),
        value: DATA.into(),
    };
    let list = ListXattrsArgs {
        cookie: 0,
        max_count: 4096,
    };
    let write_only = [attr::TIME_ACCESS_SET, attr::TIME_MODIFY_SET];
    let all: Vec<u32> = (0..=55).filter(|it| !write_only.contains(it)).collect();
    vec![
        create("file"),
        mds(at(0).set_attr(state(0), &changes[0])),
        mds(at(0).op(Op::Verify(changes[0].encode()))),
        mds(at(0).set_attr(state(0), &changes[1]).get_attr(&all)),
        mds(at(0).op(Op::SetXattr(set)).op(Op::ListXattrs(list))),
        mds(at(0).op(Op::GetXattr("colour".into()))),
        mds(at(0).op(Op::RemoveXattr("colour".into()))),
        mds(at(0).op(Op::OpenAttr(true)).open("owner", "a", share::BOTH)),
    ]
}

fn data() -> Vec<Vec<u8>> {
    let (stateid, offset, length) = (state(0), 4, 8192);
    let range = RangeArgs {
        stateid,
        offset,
        length,
    };
    let seek = SeekArgs {
        stateid,
        offset,
        what: seek::HOLE,
    };
    let read = ReadArgs {
        stateid,
        offset,
        count: 100,
    };
    let copy = CopyArgs {
        range: CopyRange {
            source: stateid,
            destination: state(1),
            source_offset: 0,
            destination_offset: 7,
            count: 10,
        },
        requirements: CopyRequirements::default(),
        source_servers: Vec::new(),
    };
    vec![
        create("file"),
        create("copy"),
        mds(at(0).write(stateid, 0, Stable::Unstable, DATA).commit()),
        mds(at(0).op(Op::Allocate(range)).op(Op::Seek(seek))),
        mds(at(0).op(Op::Deallocate(range)).op(Op::ReadPlus(read))),
        mds(at(0).save_fh().put_fh(&fh(1)).op(Op::Copy(copy))),
        mds(home().remove("copy")),
        mds(at(1).read(state(1), 0, 100).close(state(1))),
    ]
}

fn layouts() -> Vec<Vec<u8>> {
    let ds = |ops: Compound| compound(Step::AtDataServer, 2, 0, ops);
    vec![
        create("file"),
        mds(at(0).layout_get(state(0), iomode::RW)),
        mds(Compound::new().get_device_info(Known::Device.placeholder(0))),
        ds(at(0).write(state(0), 9, Stable::Unstable, DATA).commit()),
        ds(at(0).read(state(0), 0, 100)),
        mds(at(0).layout_commit(state(1), 27).get_attr(&[attr::SIZE])),
        mds(at(0).layout_return(version(1, 1)).close(state(0))),
    ]
}

fn locks() -> Vec<Vec<u8>> {
    let test = LockTArgs {
        kind: LockType::Read,
        offset: 0,
        length: 10,
        owner: owner("rival"),
    };
    let downgrade = OpenDowngradeArgs {
        stateid: state(0),
        seqid: 0,
        share_access: share::BOTH,
        share_deny: share::NONE,
    };
    vec![
        create("file"),
        mds(at(0).op(lock(0, state(0)))),
        restart(),
        compound(Step::InSession, 2, OTHER_CLIENT, at(0).op(Op::LockT(test))),
        mds(at(0).op(unlock(state(1))).op(Op::FreeStateid(state(1)))),
        mds([Op::TestStateid(vec![state(0), state(1)])]),
        mds(at(0).op(Op::OpenDowngrade(downgrade)).close(state(0))),
    ]
}

fn delegations() -> Vec<Vec<u8>> {
    let access = share::BOTH | share::WANT_WRITE_DELEG;
    let how = Some(CreateHow::Exclusive41 {
        verifier: [1; 8],
        attrs: Fattr::default(),
    });
    let open = home().open_with("owner", access, how, Claim::Null("file".into()));
    let look = at(0).get_attr(&[attr::MODE]);
    vec![
        mds(open.get_fh()),
        mds(at(0).open_with("other", share::READ, None, Claim::DelegCurFh(state(1)))),
        compound(Step::InSession, 2, OTHER_CLIENT, look),
        mds(at(0).op(Op::DelegReturn(state(1)))),
    ]
}

fn client_owner() -> ClientOwner {
    ClientOwner {
        verifier: [1; 8],
        id: Known::Unique.placeholder::<8>(0).to_vec().into(),
    }
}

fn sessions() -> Vec<Vec<u8>> {
    let bare = |ops: &[Op]| compound(Step::Bare, 1, 0, ops);
    let session = Known::Session.placeholder(0);
    let channel = ChannelAttrs {
        max_request: 8192,
        max_response: 8192,
        max_response_cached: 4096,
        max_operations: 8,
        max_requests: 4,
        ..ChannelAttrs::default()
    };
    let sequence = Op::Sequence(SequenceArgs {
        session,
        sequence: 1,
        slot: 0,
        highest_slot: 0,
        cache_this: true,
    });
    let once = bare(&[sequence, Op::ReclaimComplete(false)]);
    vec![
        bare(&[Op::ExchangeId(ExchangeIdArgs {
            owner: client_owner(),
            flags: 0,
            protect: ProtectArgs::None,
            implementation: None,
        })]),
        bare(&[Op::CreateSession(CreateSessionArgs {
            client: client_id(),
            sequence: 1,
            flags: session_flag::CONN_BACK_CHAN,
            fore: channel,
            back: channel,
            cb_program: 1,
            security: vec![CallbackSecurity::None],
        })]),
        once.clone(),
        restart(),
        once,
        bare(&[Op::BindConnToSession(BindConnArgs {
            session,
            direction: WantedDirection::ForeOrBoth,
            rdma: false,
        })]),
        bare(&[Op::DestroySession(session)]),
        bare(&[Op::DestroyClientId(client_id())]),
    ]
}

fn version_4_0() -> Vec<Vec<u8>> {
    let bare = |ops: Compound| compound(Step::Bare, 0, 0, ops);
    let open = Op::Open(OpenArgs {
        seqid: 0,
        share_access: share::BOTH,
        share_deny: share::WRITE,
        owner: owner("owner"),
        create: Some(CreateHow::Guarded(Fattr::default())),
        claim: Claim::Null("file".into()),
    });
    let (stateid, seqid) = (version(1, 0), 1);
    let close = CloseArgs {
        seqid: 3,
        stateid: version(2, 0),
    };
    vec![
        bare(Compound::new().op(Op::SetClientId(SetClientIdArgs {
            owner: client_owner(),
            cb_program: 1,
            cb_address: NetAddr::default(),
            cb_ident: 1,
        }))),
        bare(Compound::new().op(Op::SetClientIdConfirm(ClientConfirm {
            client: client_id(),
            verifier: Known::Confirmation.placeholder(0),
        }))),
        bare(home().op(open).get_fh()),
        bare(at(0).op(Op::OpenConfirm(OpenConfirmArgs { stateid, seqid }))),
        bare(at(0).op(lock(2, version(2, 0)))),
        bare(at(0).write(version(1, 1), 10, Stable::FileSync, DATA)),
        bare(at(0).op(unlock(version(1, 1))).op(Op::Renew(client_id()))),
        bare(Compound::new().op(Op::ReleaseLockOwner(owner("locker")))),
        bare(at(0).op(Op::Close(close))),
    ]
}

fn version_3() -> Vec<Vec<u8>> {
    use nfs3::*;
    let place = |name: &'static str| Place {
        directory: fh(0),
        name: name.into(),
    };
    let attrs = NewAttrs {
        mode: Some(0o755),
        modified: NewTime::Client(Time::default()),
        ..NewAttrs::default()
    };
    let range = RangeArgs {
        file: fh(1),
        offset: 0,
        count: 100,
    };
    let listing = ReadDirArgs {
        directory: fh(0),
        cookie: 0,
        verifier: [0; 8],
        count: 4096,
    };
    let path = mount::Path { path: "/".into() }.to_bytes();
    vec![
        step(Step::Mount, mount::Procedure::Mount.into(), 0, &path),
        mds(home().get_fh()),
        v3(Args::Create(CreateArgs {
            place: place("file"),
            how: CreateHow::Guarded(attrs.clone()),
        })),
        mds(at(0).lookup("file").get_fh()),
        v3(Args::Write(WriteArgs {
            file: fh(1),
            offset: 0,
            count: DATA.len() as u32,
            stable: Stable::Unstable,
            data: DATA.into(),
        })),
        v3(Args::Commit(range.clone())),
        v3(Args::Read(range)),
        v3(Args::SetAttr(SetAttrArgs {
            file: fh(1),
            attrs: attrs.clone(),
            if_changed_at: None,
        })),
        v3(Args::Mkdir(MkdirArgs {
            place: place("dir"),
            attrs,
        })),
        v3(Args::Rename(RenameArgs {
            from: place("file"),
            to: place("moved"),
        })),
        v3(Args::ReadDirPlus(ReadDirPlusArgs {
            listing,
            max_count: 4096,
        })),
        v3(Args::Rmdir(place("dir"))),
        v3(Args::FsStat(fh(0))),
    ]
}

fn lock_manager() -> Vec<Vec<u8>> {
    use nlm::*;
    let call = |procedure: Procedure, args: Bytes| step(Step::Nlm, procedure.into(), 0, &args);
    let party = Party {
        host: "host".into(),
        file: fh(0).0,
        owner: "owner".into(),
    };
    let lock = Lock {
        party: party.clone(),
        process: 1,
        offset: 5,
        length: 10,
    };
    let take = LockArgs {
        request: CancelArgs {
            cookie: Bytes::new(),
            block: true,
            exclusive: true,
            lock: lock.clone(),
        },
        reclaim: false,
        state: 1,
    };
    let share = ShareArgs {
        cookie: Bytes::new(),
        party,
        deny: 0,
        access: 1,
        reclaim: false,
    };
    let cookie = Bytes::new();
    vec![
        create("file"),
        call(Procedure::Lock, take.to_bytes()),
        call(Procedure::Share, share.to_bytes()),
        call(Procedure::Unlock, UnlockArgs { cookie, lock }.to_bytes()),
        call(Procedure::Unshare, share.to_bytes()),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let stories = [
        names(),
        attributes(),
        data(),
        layouts(),
        locks(),
        delegations(),
        sessions(),
        version_4_0(),
        version_3(),
        lock_manager(),
    ];
    stories.map(|steps| steps.join(SEPARATOR)).into()
}
