//! Layout recalls and device notifications, caused here by a data server that moves.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use weft_client::{Compound, Open};
use weft_harness::{Cluster, noise};
use weft_proto::nfs4::*;

use crate::nfs::{Direct, MIB, callback, client, eventually, session, status};

/// Restarts, on another port, a data server that is not `spared`.
fn move_a_data_server(cluster: &mut Cluster, spared: Option<SocketAddr>) {
    let spared = spared.map(|address| address.ip());
    let node = cluster
        .ds
        .iter_mut()
        .find(|node| Some(node.ip()) != spared)
        .unwrap();
    node.terminate();
    node.args.extend(["--nfs-port".into(), "2051".into()]);
    cluster.start();
}

fn recalled(op: CbOp) -> Option<(Fh, Stateid)> {
    match op {
        CbOp::LayoutRecall(CbLayoutRecallArgs {
            scope: RecallScope::File { fh, stateid, .. },
            ..
        }) => Some((fh, stateid)),
        _ => None,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_is_deleted_once_its_recalled_layouts_are_back() {
    let mut cluster = Cluster::of(1, 2).start();
    let mds = session(&cluster).await;
    let mut callbacks = mds.callbacks();
    let file = Direct::open(&mds, "file", share::BOTH).await;
    move_a_data_server(&mut cluster, None);

    let (fh, stateid) = callback(&mut callbacks, recalled).await;
    assert_eq!(
        (&fh, stateid),
        (
            &file.fh,
            Stateid {
                seqid: file.layout.seqid + 1,
                ..file.layout
            }
        )
    );
    mds.run(Compound::at(&fh).layout_return(stateid))
        .await
        .unwrap();
    let notices = callback(&mut callbacks, |op| match op {
        CbOp::NotifyDeviceId(notices) => Some(notices),
        _ => None,
    });
    assert_eq!(
        notices.await,
        [DeviceNotice::Delete {
            device: file.device
        }]
    );
    assert_eq!(
        status(&mds, Compound::new().get_device_info(file.device)).await,
        Status::NoEnt
    );
    assert_ne!(
        Direct::open(&mds, "file", share::BOTH).await.device,
        file.device
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_ignores_a_recall_is_revoked_and_fenced() {
    let mut cluster = Cluster::of(1, 2).mds_args(&["--lease", "5"]).start();
    let mds = session(&cluster).await;
    let mut callbacks = mds.callbacks();
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "kept").await, Status::Ok);
    mds.ignore_callbacks(true);
    move_a_data_server(&mut cluster, Some(file.server));

    callback(&mut callbacks, recalled).await;
    eventually("the fence", async || {
        file.read(file.open).await == Status::PnfsNoLayout
    })
    .await;
    assert_eq!(file.write(file.open, "late").await, Status::PnfsNoLayout);
    assert_eq!(file.content(&mds).await, "kept");
    let commit = Compound::at(&file.fh).layout_commit(file.layout, 4);
    assert_eq!(status(&mds, commit).await, Status::BadLayout);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_returns_a_recalled_layout_and_goes_on_with_a_new_one() {
    let mut cluster = Cluster::of(1, 2).start();
    let client = client(&cluster).await;
    let mut callbacks = client.session().callbacks();
    let data = bytes::Bytes::from(noise(1, 2 * MIB as usize));
    let file = client
        .open(client.root(), "file", Open::CREATE)
        .await
        .unwrap();
    file.write_at(0, data.clone(), Stable::Unstable)
        .await
        .unwrap();
    move_a_data_server(&mut cluster, None);

    callback(&mut callbacks, recalled).await;
    file.commit().await.unwrap();
    eventually("a read straight from both data servers", async || {
        let before = client.traffic().direct_bytes;
        assert!(file.read_at(0, data.len()).await.unwrap() == data);
        client.traffic().direct_bytes - before == 2 * MIB
    })
    .await;
    file.close().await.unwrap();
    client.disconnect().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_layout_that_is_forgotten_after_its_recall_is_not_waited_for() {
    let mut cluster = Cluster::of(1, 2).mds_args(&["--lease", "3600"]).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    let has_agreed = AtomicBool::new(false);
    mds.on_callback(move |op| match op {
        CbOp::LayoutRecall(_) if !has_agreed.swap(true, Relaxed) => Ok(CbRes::LayoutRecall),
        _ => Err(Status::NoMatchingLayout),
    });
    let mut callbacks = mds.callbacks();
    move_a_data_server(&mut cluster, None);
    callback(&mut callbacks, recalled).await;
    let again = Compound::at(&file.fh).layout_get(file.open, iomode::RW);
    eventually("a new layout", async || {
        status(&mds, &again).await == Status::Ok
    })
    .await;
}
