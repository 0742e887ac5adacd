//! One client cannot use or end another's session or state, though both may use the file.

use weft_client::{Compound, Options, Session};
use weft_harness::{Cluster, Visitor};
use weft_proto::nfs4::*;

use super::{A, B, root};
use crate::nfs::status;

#[tokio::test(flavor = "multi_thread")]
async fn a_name_or_a_stateid_gives_another_host_nothing() {
    let cluster = Cluster::of(1, 1).start();
    let (a, b) = (
        Visitor::connect(&cluster, A).await,
        Visitor::connect(&cluster, B).await,
    );
    let (file, same) = (
        a.open("/file").await.unwrap(),
        b.open("/file").await.unwrap(),
    );
    file.lock(LockType::Write, 0, 10).await.unwrap();
    let sessions = || [a.client.session(), &a.ds].map(|it| it.granted().session);
    let before = sessions();

    assert_eq!(
        b.probe(&file, 0, &root()).await[..2],
        [[Status::BadStateid; 2]; 2]
    );
    let close = Compound::at(file.fh()).close(file.stateid());
    assert_eq!(status(b.client.session(), close).await, Status::BadStateid);
    let denied = same
        .test_lock(LockType::Write, 0, 1)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(denied.owner.client, 0, "the holder's id is its secret");

    // Under the victim's name, as if it had restarted.
    let impostor = Options {
        owner: a.options.owner.clone().map(|(name, _)| (name, [7; 8])),
        renew: false,
        backchannel: false,
        ..Options::default()
    };
    let (env, mds, ds) = (
        B.env(),
        cluster.mds[0].nfs_address(),
        cluster.ds[0].nfs_address(),
    );
    let at_mds = Session::connect(&env, &[mds], impostor.clone()).await;
    assert_eq!(at_mds.err().unwrap().status(), Some(Status::ClidInUse));
    let at_ds = Session::connect(&env, &[ds], impostor).await.unwrap();
    let read = Compound::at(file.fh()).read(file.stateid(), 0, 1);
    assert_eq!(status(&at_ds, read).await, Status::BadStateid);

    // A stateid gives away half of a client's id, which is not enough for anything.
    let half = u64::from_be_bytes(*file.stateid().other.first_chunk().unwrap());
    let guess = B.link(mds, 1).send([Op::DestroyClientId(half)]).await;
    assert_eq!(guess.unwrap().status, Status::StaleClientId);

    assert_eq!(a.probe(&file, 0, &root()).await, [[Status::Ok; 2]; 4]);
    assert_eq!(sessions(), before);
    assert!(same.lock(LockType::Write, 0, 1).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn on_4_0_a_stateid_is_good_only_where_its_client_is() {
    let cluster = Cluster::of(1, 1).start();
    let [a, b] = [A, B].map(|source| source.link(cluster.mds[0].nfs_address(), 0));
    let hello = Op::SetClientId(SetClientIdArgs {
        owner: ClientOwner {
            verifier: [1; 8],
            id: "a".into(),
        },
        cb_program: 0,
        cb_address: cluster.mds[0].nfs_address().into(),
        cb_ident: 0,
    });
    let id = a
        .send([hello])
        .await
        .unwrap()
        .set_client_id()
        .unwrap()
        .clone();
    let open = Op::Open(OpenArgs {
        seqid: 1,
        share_access: share::BOTH,
        share_deny: share::NONE,
        owner: StateOwner {
            client: id.client,
            owner: "owner".into(),
        },
        create: Some(CreateHow::Guarded(Fattr::default())),
        claim: Claim::Null("file".into()),
    });
    let renew = Op::Renew(id.client);
    let ops = Compound::root().op(Op::SetClientIdConfirm(id)).op(open);
    let opened = a.send(ops.get_fh()).await.unwrap();
    let at = || Compound::at(opened.get_fh().unwrap());
    let stateid = opened.open().unwrap().stateid;
    let confirm = at().op(Op::OpenConfirm(OpenConfirmArgs { stateid, seqid: 2 }));
    let stateid = *a.send(confirm).await.unwrap().open_confirm().unwrap();

    let close = at().op(Op::Close(CloseArgs { seqid: 3, stateid }));
    assert_eq!(b.send(&close).await.unwrap().status, Status::StaleStateid);
    assert_eq!(
        a.send(at().read(stateid, 0, 1)).await.unwrap().status,
        Status::Ok
    );
    // The client itself may move, since it knows its whole id.
    assert_eq!(b.send([renew]).await.unwrap().status, Status::Ok);
    assert_eq!(b.send(&close).await.unwrap().status, Status::Ok);
}
