//! The layout operations' arguments and errors.

use weft_client::Compound;
use weft_proto::nfs4::*;

use super::{attrs, expect, open, start};
use crate::nfs::Direct;

#[tokio::test(flavor = "multi_thread")]
async fn layoutget_refuses_what_it_cannot_grant() {
    let (_cluster, session) = start().await;
    let (fh, stateid) = open(&session, "file").await;
    let good = LayoutGetArgs {
        signal_available: false,
        layout_type: LAYOUT_FILES,
        iomode: iomode::READ,
        offset: 4096,
        length: 4096,
        min_length: 4096,
        stateid,
        max_count: 4096,
    };
    let get = |args| Compound::at(&fh).op(Op::LayoutGet(args));
    let cases = [
        (
            get(LayoutGetArgs {
                layout_type: 3,
                ..good
            }),
            Status::UnknownLayoutType,
        ),
        (
            get(LayoutGetArgs {
                iomode: iomode::ANY,
                ..good
            }),
            Status::BadIoMode,
        ),
        (
            get(LayoutGetArgs {
                min_length: 4097,
                ..good
            }),
            Status::Inval,
        ),
        (
            get(LayoutGetArgs {
                offset: u64::MAX,
                ..good
            }),
            Status::Inval,
        ),
        (
            get(LayoutGetArgs {
                max_count: 8,
                ..good
            }),
            Status::TooSmall,
        ),
        (
            get(LayoutGetArgs {
                stateid: Stateid::ANONYMOUS,
                ..good
            }),
            Status::BadStateid,
        ),
        (
            Compound::root().layout_get(stateid, iomode::READ),
            Status::WrongType,
        ),
    ];
    expect(&session, cases).await;
    let response = session.run(get(good)).await.unwrap();
    let granted = response.layout_get().unwrap();
    assert_eq!(
        (
            granted.stateid.seqid,
            granted.layouts[0].offset,
            granted.layouts[0].length
        ),
        (1, 0, u64::MAX)
    );
    expect(
        &session,
        [(
            Compound::at(&fh).layout_commit(granted.stateid, 1),
            Status::BadIoMode,
        )],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_is_listed_and_says_how_much_room_its_address_needs() {
    let (_cluster, session) = start().await;
    let device = Direct::open(&session, "file", share::BOTH).await.device;
    let list = GetDeviceListArgs {
        layout_type: LAYOUT_FILES,
        max_devices: 9,
        cookie: 0,
        verifier: [0; 8],
    };
    let listed = session
        .run(Compound::root().op(Op::GetDeviceList(list)))
        .await
        .unwrap();
    let listed = listed.get_device_list().unwrap();
    assert_eq!((&listed.devices[..], listed.eof), (&[device][..], true));

    let info = |max_count| {
        let args = GetDeviceInfoArgs {
            device,
            layout_type: LAYOUT_FILES,
            max_count,
            notify: Bitmap::EMPTY,
        };
        Compound::new().op(Op::GetDeviceInfo(args))
    };
    let Some(Detail::MinCount(needed)) = session.call(info(8)).await.unwrap().detail else {
        panic!("no size came with the refusal");
    };
    let unknown = Compound::new().get_device_info([9; 16]);
    expect(
        &session,
        [
            (info(needed - 1), Status::TooSmall),
            (info(needed), Status::Ok),
            (unknown, Status::NoEnt),
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn layouts_can_be_returned_by_file_by_file_system_or_all_at_once() {
    let (_cluster, session) = start().await;
    for scope in [None, Some(ReturnScope::Fsid), Some(ReturnScope::All)] {
        let file = Direct::open(&session, "file", share::BOTH).await;
        let give_back = match scope {
            None => Compound::at(&file.fh).layout_return(file.layout),
            Some(scope) => {
                let (layout_type, iomode) = (LAYOUT_FILES, iomode::ANY);
                Compound::root().op(Op::LayoutReturn(LayoutReturnArgs {
                    reclaim: false,
                    layout_type,
                    iomode,
                    scope,
                }))
            }
        };
        let commit = Compound::at(&file.fh).layout_commit(file.layout, 0);
        expect(
            &session,
            [
                (commit.clone(), Status::Ok),
                (give_back, Status::Ok),
                (commit, Status::BadLayout),
            ],
        )
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_size_follows_the_data_servers_and_a_late_layoutcommit_cannot_undo_a_truncation() {
    let (_cluster, session) = start().await;
    let file = Direct::open(&session, "file", share::BOTH).await;
    let size = async || attrs(&session, &file.fh, &[attr::SIZE]).await.size;
    assert_eq!(file.write(file.open, "0123456789").await, Status::Ok);
    assert_eq!(size().await, Some(10));
    let cut = Attrs {
        size: Some(3),
        ..Attrs::default()
    };
    session
        .run(
            Compound::at(&file.fh)
                .set_attr(file.open, &cut)
                .layout_commit(file.layout, 10),
        )
        .await
        .unwrap();
    assert_eq!(
        (size().await, file.content(&session).await),
        (Some(3), "012".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_return_of_all_layouts_reaches_past_thousands_of_other_states() {
    let (_cluster, session) = start().await;
    for batch in 0..140 {
        let open = |ops: Compound, name| {
            (ops.op(Op::PutRootFh)).open("owner", format!("{batch}.{name}"), share::READ)
        };
        session
            .run((0..30).fold(Compound::new(), open))
            .await
            .unwrap();
    }
    let file = crate::nfs::Direct::open(&session, "last", share::BOTH).await;
    let all = Op::LayoutReturn(LayoutReturnArgs {
        reclaim: false,
        layout_type: LAYOUT_FILES,
        iomode: iomode::ANY,
        scope: ReturnScope::All,
    });
    session.run(Compound::new().op(all)).await.unwrap();
    assert_eq!(file.read(file.open).await, Status::PnfsNoLayout);
}
