//! Delegations, their callbacks, and the extensions of RFC 9754.

use weft_client::{Compound, Session};
use weft_harness::Cluster;
use weft_proto::nfs4::*;

use super::{attrs, expect, start};
use crate::nfs::{callback, eventually, session, status};

async fn delegated(holder: &Session, flags: u32) -> (Fh, OpenRes) {
    let how = CreateHow::Guarded(
        Attrs {
            mode: Some(0o666),
            ..Attrs::default()
        }
        .encode(),
    );
    let access = share::BOTH | share::WANT_WRITE_DELEG | flags;
    let open = Compound::root().open_with("owner", access, Some(how), Claim::Null("file".into()));
    let response = holder.run(open.get_fh()).await.unwrap();
    (
        response.get_fh().unwrap().clone(),
        response.open().unwrap().clone(),
    )
}

fn recalled(op: CbOp) -> Option<Stateid> {
    match op {
        CbOp::Recall(recall) => Some(recall.stateid),
        _ => None,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rival_waits_for_the_return_and_the_file_is_not_delegated_again() {
    let (cluster, holder) = start().await;
    let (rival, mut callbacks) = (session(&cluster).await, holder.callbacks());
    let (fh, opened) = delegated(&holder, share::WANT_OPEN_XOR_DELEGATION).await;
    assert_ne!(opened.flags & open_result::NO_OPEN_STATEID, 0);
    let delegation = opened.delegation.stateid().unwrap();

    let open = Compound::at(&fh).open_with(
        "rival",
        share::READ | share::WANT_ANY_DELEG,
        None,
        Claim::Fh,
    );
    assert_eq!(rival.send(&open).await.unwrap().status, Status::Delay);
    assert_eq!(
        callback(&mut callbacks, recalled).await.other,
        delegation.other
    );
    let convert =
        Compound::at(&fh).open_with("owner", share::READ, None, Claim::DelegCurFh(delegation));
    let give_back = Compound::at(&fh).op(Op::DelegReturn(delegation));
    expect(&holder, [(convert, Status::Ok), (give_back, Status::Ok)]).await;
    let why = WhyNoDelegation::Contention { will_push: false };
    assert_eq!(
        rival.run(open).await.unwrap().open().unwrap().delegation,
        Delegation::NoneExt(why)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_holder_is_asked_for_the_size_that_others_see_and_never_keeps_the_times() {
    let (cluster, holder) = start().await;
    let (fh, opened) = delegated(&holder, share::WANT_DELEG_TIMESTAMPS).await;
    assert!(matches!(opened.delegation, Delegation::Write(_)));
    let first = attrs(
        &holder,
        &fh,
        &[attr::SUPPORTED_ATTRS, attr::CHANGE, attr::TIME_MODIFY],
    )
    .await;
    assert!(
        !first
            .supported_attrs
            .unwrap()
            .contains(attr::TIME_DELEG_MODIFY)
    );
    let before = first.change.unwrap();
    holder.on_callback(move |op| match op {
        CbOp::GetAttr(_) => Ok(CbRes::GetAttr(
            Attrs {
                change: Some(before + 1),
                size: Some(77),
                ..Attrs::default()
            }
            .encode(),
        )),
        _ => Err(Status::NotSupp),
    });
    let seen = attrs(
        &session(&cluster).await,
        &fh,
        &[attr::CHANGE, attr::SIZE, attr::TIME_MODIFY],
    )
    .await;
    assert_eq!(seen.time_modify, first.time_modify);
    assert_eq!(seen.size, Some(77));
    assert!(seen.change > Some(before));
    let test = holder
        .run([Op::TestStateid(vec![opened.delegation.stateid().unwrap()])])
        .await
        .unwrap();
    assert_eq!(test.test_stateid(), Ok(&vec![Status::Ok]));
}

/// Linux would truncate it as the user who got the delegation, who may be root.
#[tokio::test(flavor = "multi_thread")]
async fn a_set_user_id_file_has_no_write_delegation() {
    let (_cluster, holder) = start().await;
    let mut callbacks = holder.callbacks();
    let (fh, opened) = delegated(&holder, 0).await;
    let delegation = opened.delegation.stateid().unwrap();
    let set_uid = Attrs {
        mode: Some(0o4777),
        ..Attrs::default()
    };
    let chmod = || Compound::at(&fh).set_attr(Stateid::ANONYMOUS, &set_uid);
    assert_eq!(holder.send(&chmod()).await.unwrap().status, Status::Delay);
    assert_eq!(
        callback(&mut callbacks, recalled).await.other,
        delegation.other
    );
    let give_back = Compound::at(&fh).op(Op::DelegReturn(delegation));
    expect(&holder, [(give_back, Status::Ok), (chmod(), Status::Ok)]).await;

    let access = share::BOTH | share::WANT_WRITE_DELEG;
    let how = Some(CreateHow::Guarded(set_uid.encode()));
    let create = Compound::root().open_with("owner", access, how, Claim::Null("program".into()));
    let created = holder.run(create).await.unwrap();
    assert_eq!(created.open().unwrap().delegation.stateid(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delegation_that_is_not_returned_is_revoked_until_it_is_freed() {
    let cluster = Cluster::of(1, 1).mds_args(&["--lease", "5"]).start();
    let (holder, rival) = (session(&cluster).await, session(&cluster).await);
    let (fh, opened) = delegated(&holder, share::WANT_OPEN_XOR_DELEGATION).await;
    let delegation = opened.delegation.stateid().unwrap();
    holder.ignore_callbacks(true);
    rival
        .run(Compound::root().open("rival", "file", share::BOTH))
        .await
        .unwrap();

    let is_told = async || {
        let flags = holder.run([]).await.unwrap().sequence().unwrap().flags;
        flags & sequence_status::RECALLABLE_STATE_REVOKED != 0
    };
    eventually("word of the revocation", is_told).await;
    let write = Compound::at(&fh).write(delegation, 0, Stable::FileSync, "late");
    assert_eq!(status(&holder, write).await, Status::DelegRevoked);
    holder.run([Op::FreeStateid(delegation)]).await.unwrap();
    assert!(!is_told().await);
}
