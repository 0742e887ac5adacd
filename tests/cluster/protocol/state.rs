//! Opens, share reservations and stateids.

use weft_client::Compound;
use weft_proto::nfs4::*;

use super::{expect, open, start};
use crate::nfs::session;

fn open_denying(fh: &Fh, owner: &'static str, access: u32, deny: u32) -> Compound {
    Compound::at(fh).op(Op::Open(OpenArgs {
        seqid: 0,
        share_access: access | share::WANT_NO_DELEG,
        share_deny: deny,
        owner: StateOwner {
            client: 0,
            owner: owner.into(),
        },
        create: None,
        claim: Claim::Fh,
    }))
}

#[tokio::test(flavor = "multi_thread")]
async fn each_create_mode_and_claim_has_its_outcome() {
    let (_cluster, session) = start().await;
    let with = |how, claim| {
        Compound::root().open_with("owner", share::BOTH | share::WANT_NO_DELEG, how, claim)
    };
    let create = |name: &'static str, how| with(Some(how), Claim::Null(name.into()));
    let exclusive = |byte| CreateHow::Exclusive41 {
        verifier: [byte; 8],
        attrs: Fattr::default(),
    };
    let cases = [
        (with(None, Claim::Null("a".into())), Status::NoEnt),
        (
            create("a", CreateHow::Guarded(Fattr::default())),
            Status::Ok,
        ),
        (
            create("a", CreateHow::Guarded(Fattr::default())),
            Status::Exist,
        ),
        (
            create("a", CreateHow::Unchecked(Fattr::default())),
            Status::Ok,
        ),
        (create("b", exclusive(1)), Status::Ok),
        (create("b", exclusive(1)), Status::Ok),
        (create("b", exclusive(2)), Status::Exist),
        // RFC 5661, section 18.16.3: not on a metadata server.
        (create("c", CreateHow::Exclusive([1; 8])), Status::Inval),
        (with(None, Claim::Fh), Status::IsDir),
        (
            with(None, Claim::Previous(DelegationType::None)),
            Status::NoGrace,
        ),
        (with(None, Claim::DelegPrevFh), Status::NotSupp),
        (
            Compound::root().open("owner", "a", share::NONE),
            Status::Inval,
        ),
    ];
    expect(&session, cases).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_downgrade_gives_up_access_and_denial() {
    let (cluster, holder) = start().await;
    let rival = session(&cluster).await;
    let (fh, first) = open(&holder, "file").await;
    holder.run(Compound::at(&fh).close(first)).await.unwrap();
    holder
        .run(open_denying(&fh, "owner", share::READ, share::NONE))
        .await
        .unwrap();
    let wide = holder
        .run(open_denying(&fh, "owner", share::BOTH, share::WRITE))
        .await
        .unwrap();
    let wide = wide.open().unwrap().stateid;
    let write = |stateid| Compound::at(&fh).write(stateid, 0, Stable::FileSync, "x");
    let downgrade = |stateid, share_access| {
        Compound::at(&fh).op(Op::OpenDowngrade(OpenDowngradeArgs {
            stateid,
            seqid: 0,
            share_access,
            share_deny: 0,
        }))
    };
    let rival_open = open_denying(&fh, "rival", share::WRITE, share::NONE);
    expect(
        &rival,
        [
            (rival_open.clone(), Status::ShareDenied),
            (write(Stateid::ANONYMOUS), Status::Locked),
        ],
    )
    .await;
    let cases = [
        (write(wide), Status::Ok),
        (downgrade(wide, share::READ), Status::Ok),
        (write(wide), Status::OldStateid),
        (write(wide.latest()), Status::OpenMode),
        (downgrade(wide.latest(), share::BOTH), Status::Inval),
    ];
    expect(&holder, cases).await;
    expect(&rival, [(rival_open, Status::Ok)]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn stateids_can_be_tested_and_only_idle_ones_freed() {
    let (_cluster, session) = start().await;
    let (fh, old) = open(&session, "file").await;
    let (_, opened) = open(&session, "file").await;
    let locker = Locker::New {
        open_seqid: 0,
        open_stateid: opened,
        lock_seqid: 0,
        owner: StateOwner::default(),
    };
    let lock = LockArgs {
        kind: LockType::Write,
        reclaim: false,
        offset: 0,
        length: 9,
        locker,
    };
    let locked = *session
        .run(Compound::at(&fh).op(Op::Lock(lock)))
        .await
        .unwrap()
        .lock()
        .unwrap();

    let future = Stateid {
        seqid: opened.seqid + 1,
        ..opened
    };
    let test = [Op::TestStateid(vec![
        opened,
        locked,
        old,
        future,
        Stateid::ANONYMOUS,
    ])];
    let expected = vec![
        Status::Ok,
        Status::Ok,
        Status::OldStateid,
        Status::BadStateid,
        Status::BadStateid,
    ];
    assert_eq!(
        session.run(test).await.unwrap().test_stateid(),
        Ok(&expected)
    );

    let free = |stateid: Stateid| Compound::new().op(Op::FreeStateid(stateid.latest()));
    let unlock = LockUArgs {
        kind: LockType::Write,
        seqid: 0,
        stateid: locked,
        offset: 0,
        length: 9,
    };
    let cases = [
        (free(opened), Status::LocksHeld),
        (free(locked), Status::LocksHeld),
        (Compound::at(&fh).op(Op::LockU(unlock)), Status::Ok),
        (free(locked), Status::Ok),
        (free(locked), Status::BadStateid),
    ];
    expect(&session, cases).await;
}
