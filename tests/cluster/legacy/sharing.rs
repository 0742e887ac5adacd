//! NFSv3 and 4.0 beside the layouts, delegations and share reservations of later versions.

use tokio::task::spawn_blocking;
use weft_client::{Compound, Open, Session};
use weft_harness::{Cluster, LockHost, noise};
use weft_proto::{
    nfs3::{self, Args, nlm},
    nfs4::*,
};

use super::{V3, bytes, link, mode, range, rename, set_attr, size, start, v40::V40, write};
use crate::nfs::{callback, client, eventually, session, status};

fn open(name: &str, share_access: u32, share_deny: u32) -> Compound {
    Compound::root().op(Op::Open(OpenArgs {
        seqid: 0,
        share_access,
        share_deny,
        owner: StateOwner::default(),
        create: None,
        claim: Claim::Null(bytes(name)),
    }))
}

/// Runs `rival` on a delegated file, and checks that it ends only after the delegation's return.
async fn recalls(
    (cluster, holder): (&Cluster, &Session),
    name: &'static str,
    access: u32,
    rival: impl FnOnce(&mut V3, Fh) -> bool + Send + 'static,
) {
    let mut v3 = V3::mount(cluster);
    let (file, mut callbacks) = (v3.file(name), holder.callbacks());
    let opened = holder.run(open(name, access | share::WANT_ANY_DELEG, share::NONE));
    let delegation = opened.await.unwrap().open().unwrap().delegation.stateid();
    let give_back = Compound::at(&file).op(Op::DelegReturn(delegation.expect(name)));
    let rival = spawn_blocking(move || rival(&mut v3, file));
    let is_recall = |op| matches!(op, CbOp::Recall(_)).then_some(());
    callback(&mut callbacks, is_recall).await;
    holder.run([]).await.unwrap();
    assert!(!rival.is_finished(), "{name}");
    holder.run(give_back).await.unwrap();
    assert!(rival.await.unwrap(), "{name}");
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_would_break_a_delegation_recalls_it() {
    let cluster = Cluster::of(1, 1).start();
    let (holder, server) = (session(&cluster).await, cluster.nfs_ip());
    let both = (&cluster, &holder);
    type Call = fn(&V3, &Fh) -> Args;
    let calls: [(&str, u32, Call); 6] = [
        ("read", share::BOTH, |_, file| Args::Read(range(file, 0, 1))),
        ("write", share::READ, |_, file| {
            write(file, 0, Stable::FileSync, "x")
        }),
        ("chmod", share::READ, |_, file| set_attr(file, mode(0o600))),
        ("link", share::READ, |v3, file| link(file, v3.at("other"))),
        ("remove", share::READ, |v3, _| Args::Remove(v3.at("remove"))),
        ("rename", share::READ, |v3, _| {
            rename(v3.at("rename"), v3.at("renamed"))
        }),
    ];
    for (name, access, call) in calls {
        let rival = move |v3: &mut V3, file| v3.status(call(v3, &file)) == nfs3::Status::Ok;
        recalls(both, name, access, rival).await;
    }
    recalls(both, "lock", share::READ, move |_, file| {
        LockHost::new(server, "host", &file).try_lock() == nlm::Status::Granted
    })
    .await;
    recalls(both, "open", share::READ, move |_, _| {
        let mut old = V40::connect(server);
        let mut sequence = 0..;
        weft_harness::wait_for("the open", || {
            let status = old.open(sequence.next()?, "open", share::NONE).status;
            (status != Status::Delay).then_some(status == Status::Ok)
        })
    })
    .await;
}

/// Its holder would cache the bytes from before the write, and never be told.
#[tokio::test(flavor = "multi_thread")]
async fn a_file_is_not_delegated_while_a_write_is_on_its_way() {
    let mut cluster = Cluster::of(1, 1).start();
    let (mut v3, reader) = (V3::mount(&cluster), session(&cluster).await);
    let file = v3.file("file");

    let _: nfs3::WriteRes = v3.run(write(&file, 0, Stable::FileSync, "old"));
    let _: nfs3::Wcc = v3.run(set_attr(&file, mode(0o4666)));
    cluster.ds[0].pause();
    v3.rpc.user = 1000;
    let args = write(&file, 0, Stable::FileSync, "new");
    let writer = spawn_blocking(move || v3.status(args));
    // A write clears set-user-id before it leaves for the data server.
    eventually("the write to begin", async || {
        let looked = reader.run(Compound::at(&file).get_attr(&[attr::MODE]));
        let attrs = Attrs::decode(looked.await.unwrap().get_attr().unwrap());
        attrs.unwrap().mode == Some(0o666)
    })
    .await;
    let wish = share::READ | share::WANT_READ_DELEG;
    let opened = reader.send(open("file", wish, share::NONE)).await.unwrap();
    cluster.ds[0].resume();
    // The open is put off instead if the data server's lease has ended meanwhile.
    assert!([Status::Ok, Status::Delay].contains(&opened.status));
    let delegation = opened.open().ok().and_then(|it| it.delegation.stateid());
    assert_eq!(delegation, None);
    assert_eq!(writer.await.unwrap(), nfs3::Status::Ok);
}

#[tokio::test(flavor = "multi_thread")]
async fn share_reservations_hold_across_versions() {
    let (cluster, mut v3) = start();
    let (modern, file) = (session(&cluster).await, v3.file("file"));
    let mut host = LockHost::new(cluster.nfs_ip(), "host", &file);
    let share = nlm::ShareArgs {
        cookie: bytes("cookie"),
        party: host.lock.party.clone(),
        deny: share::WRITE,
        access: share::BOTH,
        reclaim: false,
    };
    let reading = Args::Read(range(&file, 0, 1));
    let changes = [
        write(&file, 0, Stable::FileSync, "x"),
        set_attr(&file, size(0)),
        Args::Remove(v3.at("file")),
    ];
    let access = share::READ | share::WANT_NO_DELEG;
    for (deny, read) in [
        (share::WRITE, nfs3::Status::Ok),
        (share::BOTH, nfs3::Status::Access),
    ] {
        let opened = modern.run(open("file", access, deny)).await.unwrap();
        assert_eq!(v3.status(reading.clone()), read);
        for change in changes.clone() {
            assert_eq!(v3.status(change), nfs3::Status::Access);
        }
        let old = V40::connect(cluster.nfs_ip()).open(0, "file", share::NONE);
        assert_eq!(old.status, Status::ShareDenied);
        let shared = host.status(nlm::Procedure::Share, &share);
        assert_eq!(shared, nlm::Status::Denied);
        let close = Compound::at(&file).close(opened.open().unwrap().stateid);
        modern.run(close).await.unwrap();
    }

    let writing = open("file", share::WRITE | share::WANT_NO_DELEG, share::NONE);
    for (procedure, expected) in [
        (nlm::Procedure::Share, Status::ShareDenied),
        (nlm::Procedure::Unshare, Status::Ok),
    ] {
        assert_eq!(host.status(procedure, &share), nlm::Status::Granted);
        assert_eq!(status(&modern, &writing).await, expected);
        assert_eq!(v3.status(changes[0].clone()), nfs3::Status::Ok);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn v3_sees_what_a_layout_wrote_and_never_an_old_size() {
    let (cluster, mut v3) = start();
    let (modern, data) = (client(&cluster).await, noise(1, 3 << 19));
    let file = modern.open(modern.root(), "file", Open::CREATE).await;
    let (file, length) = (file.unwrap(), data.len() as u64);
    let written = file.write_at(0, data.clone().into(), Stable::FileSync);
    written.await.unwrap();
    assert_eq!(modern.traffic().direct_bytes, length);

    let found: nfs3::LookupRes = v3.run(Args::Lookup(v3.at("file")));
    assert_eq!(found.attrs.unwrap().size, length);
    let tail = v3.read(&found.file, 1 << 20, 1 << 20);
    assert!(tail.eof && tail.data == data[1 << 20..]);

    let appended = file.write_at(length, "direct".into(), Stable::FileSync);
    appended.await.unwrap();
    let written: nfs3::WriteRes = v3.run(write(&found.file, 0, Stable::FileSync, "v3"));
    assert!(written.wcc.after.is_none_or(|it| it.size == length + 6));
    assert_eq!(v3.attrs(&found.file).size, length + 6);
    assert_eq!(file.read_at(0, 2).await.unwrap(), "v3");
}
