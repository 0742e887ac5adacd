//! A data server does I/O only under a state that the metadata server stands behind.

use weft_client::{Compound, Options};
use weft_harness::Cluster;
use weft_proto::nfs4::*;

use crate::nfs::{Direct, eventually, session, session_with, status};

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_state_is_refused_at_once() {
    let cluster = Cluster::of(1, 1).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "kept").await, Status::Ok);
    mds.run(Compound::at(&file.fh).close(file.open))
        .await
        .unwrap();
    assert_eq!(file.write(file.open, "late").await, Status::BadStateid);
    assert_eq!(file.read(file.open).await, Status::BadStateid);
    assert_eq!(file.content(&mds).await, "kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_state_without_its_layout_is_refused() {
    let cluster = Cluster::of(1, 1).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    let write = Compound::at(&file.fh).write(file.open, 0, Stable::FileSync, "kept");
    mds.run(write).await.unwrap();
    mds.run(Compound::at(&file.fh).layout_return(file.layout))
        .await
        .unwrap();
    assert_eq!(file.write(file.open, "late").await, Status::PnfsNoLayout);
    assert_eq!(file.content(&mds).await, "kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_returned_layout_ends_what_the_data_server_was_granted() {
    let cluster = Cluster::of(1, 1).start();
    let mds = session(&cluster).await;
    // With no scope, it is the file's.
    for (name, scope, mode) in [
        ("one file", None, iomode::ANY),
        ("one mode", None, iomode::RW),
        ("a file system", Some(ReturnScope::Fsid), iomode::ANY),
        ("all", Some(ReturnScope::All), iomode::ANY),
    ] {
        let file = Direct::open(&mds, name, share::BOTH).await;
        let reading = Compound::at(&file.fh).layout_get(file.open, iomode::READ);
        let stateid = mds
            .run(reading)
            .await
            .unwrap()
            .layout_get()
            .unwrap()
            .stateid;
        assert_eq!(file.write(file.open, "kept").await, Status::Ok);
        let give_back = Op::LayoutReturn(LayoutReturnArgs {
            reclaim: false,
            layout_type: LAYOUT_FILES,
            iomode: mode,
            scope: scope.unwrap_or(ReturnScope::File {
                offset: 0,
                length: u64::MAX,
                stateid,
                body: Default::default(),
            }),
        });
        mds.run(Compound::at(&file.fh).op(give_back)).await.unwrap();
        assert_eq!(
            file.write(file.open, "late").await,
            Status::PnfsNoLayout,
            "{name}"
        );
        assert_eq!(
            file.read(file.open).await == Status::Ok,
            mode == iomode::RW,
            "{name}"
        );
        assert_eq!(file.content(&mds).await, "kept");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stateid_is_good_with_the_seqid_that_open_gave() {
    let cluster = Cluster::of(1, 1).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(
        file.write(
            Stateid {
                seqid: 1,
                ..file.open
            },
            "kept"
        )
        .await,
        Status::Ok
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_state_cannot_write() {
    let cluster = Cluster::of(1, 1).start();
    let (writer, reader) = (session(&cluster).await, session(&cluster).await);
    let written = Direct::open(&writer, "file", share::BOTH).await;
    assert_eq!(written.write(written.open, "kept").await, Status::Ok);
    let file = Direct::open(&reader, "file", share::READ).await;
    assert_eq!(file.read(file.open).await, Status::Ok);
    assert_eq!(file.write(file.open, "mine").await, Status::OpenMode);
    assert_eq!(file.content(&reader).await, "kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forged_or_borrowed_state_is_refused() {
    let cluster = Cluster::of(1, 1).start();
    let (mds, stranger) = (session(&cluster).await, session(&cluster).await);
    let file = Direct::open(&mds, "file", share::BOTH).await;
    let other = Direct::open(&mds, "other", share::BOTH).await;
    assert_eq!(file.write(file.open, "kept").await, Status::Ok);

    let mut invented = file.open;
    invented.other[11] ^= 0x55;
    // RFC 5661, section 13.9.1: a data server takes neither special nor layout stateids.
    for stateid in [
        invented,
        other.open,
        file.layout.latest(),
        Stateid::ANONYMOUS,
        Stateid::READ_BYPASS,
    ] {
        assert_eq!(
            file.write(stateid, "fake").await,
            Status::BadStateid,
            "{stateid:?}"
        );
        assert_eq!(file.read(stateid).await, Status::BadStateid, "{stateid:?}");
    }

    let borrower = Direct::open(&stranger, "file", share::READ).await;
    assert_eq!(borrower.write(file.open, "fake").await, Status::BadStateid);

    let mut handle = file.fh.to_vec();
    *handle.last_mut().unwrap() ^= 1;
    let forged = Compound::at(&Fh(handle.into())).write(file.open, 0, Stable::FileSync, "fake");
    assert_eq!(status(&file.ds, forged).await, Status::BadHandle);
    assert_eq!(file.content(&mds).await, "kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_lost_its_lease_to_another_is_refused() {
    let cluster = Cluster::of(1, 1).mds_args(&["--lease", "5"]).start();
    let idle = session_with(
        &cluster,
        Options {
            renew: false,
            ..Options::default()
        },
    )
    .await;
    let file = Direct::open(&idle, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "kept").await, Status::Ok);

    let rival = session(&cluster).await;
    let alone = Op::Open(OpenArgs {
        seqid: 0,
        share_access: share::BOTH | share::WANT_NO_DELEG,
        share_deny: share::WRITE,
        owner: StateOwner::default(),
        create: None,
        claim: Claim::Fh,
    });
    let take = Compound::at(&file.fh).op(alone);
    eventually("the idle client to be evicted", async || {
        status(&rival, &take).await == Status::Ok
    })
    .await;
    assert_eq!(file.write(file.open, "late").await, Status::BadStateid);
    assert_eq!(file.content(&rival).await, "kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_layout_reaches_no_further_than_the_largest_file() {
    let cluster = Cluster::of(1, 2).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "near").await, Status::Ok);
    let far = Compound::at(&file.fh).write(file.open, 17 << 40, Stable::FileSync, "far");
    assert_eq!(status(&file.ds, far).await, Status::FBig);
}
