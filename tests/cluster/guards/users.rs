//! One user gets nothing through what is another's: its objects, its opens or its delegations.

use weft_client::Compound;
use weft_harness::Cluster;
use weft_proto::nfs4::*;

use super::{
    ADMIN, ALICE, BOB,
    holder::{Held, Holder, Way, mode, set_xattr},
    line::{Line, Locker},
    user,
};

/// Alice's client, whose directory others may search.
async fn alice(cluster: &Cluster) -> Holder {
    let at = (ADMIN, cluster.mds[0].nfs_address());
    let root = Holder::new(at, 2, &user(0), Compound::root()).await;
    chmod(&root, &root.directory, 0o777).await;
    let holder = Holder::new(at, 2, &user(ALICE), root.home()).await;
    chmod(&holder, &holder.directory, 0o755).await;
    holder
}

async fn chmod(holder: &Holder, fh: &Fh, bits: u32) {
    let change = Compound::at(fh).set_attr(Stateid::ANONYMOUS, &mode(bits));
    holder.run(change).await;
}

/// How a WRITE under a state ends at the metadata server and at the data server.
async fn writes(cluster: &Cluster, holder: &Holder, uid: u32, held: &Held) -> [Status; 2] {
    let ds = [cluster.ds[0].nfs_address()];
    let ds = Way::Session(holder.session().connect_data_server(&ds).await.unwrap());
    let write = held
        .at()
        .write(held.stateid.latest(), 0, Stable::FileSync, "x");
    [
        holder.way.status(&user(uid), &write).await,
        ds.status(&user(uid), &write).await,
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn extended_and_named_attributes_follow_the_rule_of_linux() {
    let cluster = Cluster::of(1, 1).start();
    let holder = alice(&cluster).await;
    let link = CreateKind::Symlink("target".into());
    for (kind, bits, permitted) in [
        (link, 0o777, [false; 3]),
        (CreateKind::Fifo, 0o666, [false; 3]),
        (CreateKind::Socket, 0o666, [false; 3]),
        (CreateKind::Directory, 0o1777, [true, true, false]),
        (CreateKind::Directory, 0o777, [true; 3]),
    ] {
        let (_, fh) = holder.make(kind.clone()).await;
        chmod(&holder, &fh, bits).await;
        let on = || Compound::at(&fh);
        // Bob comes last, when the directory of named attributes is there if it can be.
        for (uid, permitted) in [0, ALICE, BOB].into_iter().zip(permitted) {
            let (caller, what) = (user(uid), format!("{uid} on {kind:?} {bits:o}"));
            let status = async |ops| holder.way.status(&caller, &ops).await;
            let unless = |refusal| if permitted { Status::Ok } else { refusal };
            let named = on().op(Op::OpenAttr(true));
            let named = named.open(holder.new_name(), holder.new_name(), share::BOTH);
            assert_eq!(status(named).await, unless(Status::Access), "{what}");
            for change in [set_xattr(), Op::RemoveXattr("name".into())] {
                assert_eq!(
                    status(on().op(change)).await,
                    unless(Status::Perm),
                    "{what}"
                );
            }
            let asked = on().op(Op::Access(access::XATTR_WRITE));
            let answer = holder.way.send(&caller, &asked).await.unwrap();
            assert_eq!(answer.access().unwrap().access != 0, permitted, "{what}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_user_is_checked_for_the_access_that_it_ends_up_with() {
    let cluster = Cluster::of(1, 1).start();
    let holder = alice(&cluster).await;
    let open = async |uid, file: &Held, access, claim| {
        let ops = file
            .at()
            .open_with("shared", access | share::WANT_NO_DELEG, None, claim);
        let response = holder.way.send(&user(uid), &ops).await.unwrap();
        let stateid = response.open()?.stateid;
        Ok::<_, Status>(Held {
            stateid,
            ..file.clone()
        })
    };
    let (served, refused) = ([Status::Ok; 2], [Status::Access; 2]);

    // One open-owner serves two users, in either order.
    for order in [[ALICE, BOB], [BOB, ALICE]] {
        let mut file = holder.open(share::BOTH).await;
        holder.layout(&file).await;
        chmod(&holder, &file.fh, 0o644).await;
        for uid in order {
            let access = if uid == ALICE {
                share::BOTH
            } else {
                share::READ
            };
            file = open(uid, &file, access, Claim::Fh).await.unwrap();
        }
        assert_eq!(writes(&cluster, &holder, BOB, &file).await, refused);
        assert_eq!(writes(&cluster, &holder, ALICE, &file).await, served);
        let lock = holder.first_lock(LockType::Write, &file);
        assert_eq!(holder.way.status(&user(BOB), &lock).await, Status::Access);
    }
    // Neither could be trusted with what the two opens add up to.
    let file = holder.open(share::READ).await;
    chmod(&holder, &file.fh, 0o204).await;
    open(ALICE, &file, share::WRITE, Claim::Fh).await.unwrap();
    let merged = open(BOB, &file, share::READ, Claim::Fh).await;
    assert_eq!(merged.err(), Some(Status::Access));

    let file = holder.delegated().await;
    holder.layout(&file).await;
    chmod(&holder, &file.fh, 0o644).await;
    let claim = || Claim::DelegCurFh(file.stateid);
    let written = open(BOB, &file, share::WRITE, claim()).await;
    assert_eq!(written.err(), Some(Status::Access));
    open(BOB, &file, share::READ, claim()).await.unwrap();
    assert_eq!(writes(&cluster, &holder, BOB, &file).await, refused);
    // What Bob has opened outlasts a chmod, though his client names the delegation.
    chmod(&holder, &file.fh, 0o666).await;
    open(BOB, &file, share::WRITE, claim()).await.unwrap();
    chmod(&holder, &file.fh, 0o400).await;
    assert_eq!(writes(&cluster, &holder, BOB, &file).await, served);
    assert_eq!(writes(&cluster, &holder, BOB + 1, &file).await, refused);

    // Nor does NLM give a reader a lock for writing.
    let file = holder.open(share::READ).await;
    chmod(&holder, &file.fh, 0o644).await;
    let bob = Line::new(ADMIN, cluster.mds[0].nfs_address(), &user(BOB));
    for (exclusive, expected) in [(true, Status::Access), (false, Status::Ok)] {
        let lock = Locker::new("host", &file.fh).lock(exclusive, false);
        assert_eq!(
            bob.nlm(weft_proto::nfs3::nlm::Procedure::Lock, lock).await,
            expected
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delegation_serves_its_own_user_after_a_chmod_and_a_restart() {
    let mut cluster = Cluster::of(1, 1).start();
    let mut holder = alice(&cluster).await;
    chmod(&holder, &holder.directory, 0o777).await;
    holder.user = user(BOB);
    let file = holder.delegated().await;
    holder.layout(&file).await;
    let taken = Attrs {
        owner: Some(ALICE.to_string().into()),
        ..mode(0o600)
    };
    holder.user = user(0);
    holder
        .run(file.at().set_attr(Stateid::ANONYMOUS, &taken))
        .await;
    cluster.mds[0].kill();
    cluster.start();
    assert_eq!(writes(&cluster, &holder, BOB, &file).await, [Status::Ok; 2]);
    assert_eq!(
        writes(&cluster, &holder, BOB + 1, &file).await,
        [Status::Access; 2]
    );
}
