//! Names, attributes and named attributes.

use bytes::Bytes;
use weft_client::Compound;
use weft_proto::{
    nfs4::{attr::SetTime, *},
    rpc::{Credential, flavor},
};

use super::{attrs, expect, open, start};

#[tokio::test(flavor = "multi_thread")]
async fn handles_move_as_the_rfc_says() {
    let (_cluster, session) = start().await;
    let (file, _) = open(&session, "file").await;
    let dir = Compound::root().create("dir", CreateKind::Directory, 0o755);
    let root = session.run(Compound::root().get_fh()).await.unwrap();
    for ops in [Compound::new().op(Op::PutPubFh), dir.op(Op::LookupP)] {
        assert_eq!(
            session.run(ops.get_fh()).await.unwrap().get_fh(),
            root.get_fh()
        );
    }
    let flavors = session
        .run(Compound::root().op(Op::SecInfo("file".into())))
        .await
        .unwrap();
    assert!(
        flavors
            .sec_info()
            .unwrap()
            .contains(&SecInfo::Flavor(flavor::SYS))
    );
    let no_name = |style| Compound::root().op(Op::SecInfoNoName(style));
    let cases = [
        (Compound::new().get_fh(), Status::NoFileHandle),
        (Compound::root().op(Op::LookupP), Status::NoEnt),
        (Compound::at(&file).op(Op::LookupP), Status::NotDir),
        (Compound::at(&Fh("short".into())), Status::BadHandle),
        (
            Compound::root().op(Op::SecInfo("file".into())).get_fh(),
            Status::NoFileHandle,
        ),
        (
            no_name(secinfo_style::CURRENT_FH).get_fh(),
            Status::NoFileHandle,
        ),
        (no_name(secinfo_style::PARENT), Status::NoEnt),
        (Compound::root().lookup(""), Status::Inval),
        (Compound::root().lookup(".."), Status::BadName),
        (Compound::root().lookup([b'a'; 256]), Status::NameTooLong),
        (
            Compound::root().create("x", CreateKind::Other(1), 0),
            Status::BadType,
        ),
    ];
    expect(&session, cases).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_supported_attribute_can_be_read_or_else_only_set() {
    let (_cluster, session) = start().await;
    let (fh, _) = open(&session, "file").await;
    let supported = attrs(&session, &fh, &[attr::SUPPORTED_ATTRS])
        .await
        .supported_attrs
        .unwrap();
    let required: Bitmap = (0..=attr::RDATTR_ERROR)
        .chain([attr::FILEHANDLE, attr::SUPPATTR_EXCLCREAT])
        .collect();
    assert_eq!(required - supported, Bitmap::EMPTY);
    let write_only = Bitmap::of(&[
        attr::TIME_ACCESS_SET,
        attr::TIME_MODIFY_SET,
        attr::LAYOUT_HINT,
        attr::MODE_SET_MASKED,
        attr::MODE_UMASK,
    ]);
    let all = Op::GetAttr(Bitmap(u128::MAX) - write_only);
    let response = session.run(Compound::at(&fh).op(all)).await.unwrap();
    let fattr = response.get_attr().unwrap();
    assert_eq!(fattr.mask, supported - write_only);
    assert_eq!(&Attrs::decode(fattr).unwrap().encode(), fattr);
    let read = |number| (Compound::at(&fh).get_attr(&[number]), Status::Inval);
    expect(&session, write_only.iter().map(read)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_set_is_what_verify_finds() {
    let (_cluster, session) = start().await;
    let (fh, _) = open(&session, "file").await;
    let time = Time {
        seconds: -5,
        nanos: 7,
    };
    let values = Attrs {
        archive: Some(true),
        hidden: Some(true),
        system: Some(true),
        mimetype: Some("text/plain".into()),
        owner: Some("12345".into()),
        time_backup: Some(time),
        time_create: Some(time),
        ..Attrs::default()
    };
    let set = |attrs: Attrs| Compound::at(&fh).set_attr(Stateid::ANONYMOUS, &attrs);
    let verify = |attrs: &Attrs| Compound::at(&fh).op(Op::Verify(attrs.encode()));
    let nverify = |attrs: &Attrs| Compound::at(&fh).op(Op::NVerify(attrs.encode()));
    let bad_time = Some(SetTime::Client(Time {
        seconds: 0,
        nanos: 1_000_000_000,
    }));
    let cases = [
        (verify(&values), Status::NotSame),
        (nverify(&values), Status::Ok),
        (set(values.clone()), Status::Ok),
        (verify(&values), Status::Ok),
        (nverify(&values), Status::Same),
        (
            verify(&Attrs {
                rdattr_error: Some(Status::Ok),
                ..Attrs::default()
            }),
            Status::Inval,
        ),
        (
            verify(&Attrs {
                retention_hold: Some(0),
                ..Attrs::default()
            }),
            Status::AttrNotSupp,
        ),
        (
            set(Attrs {
                fileid: Some(1),
                ..Attrs::default()
            }),
            Status::Inval,
        ),
        (
            set(Attrs {
                retention_hold: Some(0),
                ..Attrs::default()
            }),
            Status::AttrNotSupp,
        ),
        (
            set(Attrs {
                time_modify_set: bad_time,
                ..Attrs::default()
            }),
            Status::Inval,
        ),
        (
            set(Attrs {
                size: Some(u64::MAX),
                ..Attrs::default()
            }),
            Status::FBig,
        ),
    ];
    expect(&session, cases).await;
    let stranger = session.as_user(Credential::sys(7, 7));
    expect(
        &stranger,
        [(
            set(Attrs {
                mode: Some(0o777),
                ..Attrs::default()
            }),
            Status::Perm,
        )],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_named_attribute_holds_data_and_goes_with_its_file() {
    let (_cluster, session) = start().await;
    let (fh, opened) = open(&session, "file").await;
    let named = |make| Compound::at(&fh).op(Op::OpenAttr(make));
    let write = named(true)
        .open("owner", "note", share::BOTH)
        .get_fh()
        .write(Stateid::CURRENT, 0, Stable::FileSync, "text")
        .close(Stateid::CURRENT);
    let note = session.run(write).await.unwrap().get_fh().unwrap().clone();
    assert_eq!(
        attrs(&session, &fh, &[attr::NAMED_ATTR]).await.named_attr,
        Some(true)
    );
    assert_eq!(
        attrs(&session, &note, &[attr::TYPE]).await.file_type,
        Some(FileType::NamedAttr)
    );
    let read = session
        .run(named(false).lookup("note").read(Stateid::ANONYMOUS, 0, 9))
        .await
        .unwrap();
    assert_eq!(
        read.read(),
        Ok(&ReadRes {
            eof: true,
            data: Bytes::from("text")
        })
    );
    let cases = [
        (
            Compound::at(&note).op(Op::OpenAttr(true)),
            Status::WrongType,
        ),
        (Compound::at(&fh).close(opened), Status::Ok),
        (Compound::root().remove("file"), Status::Ok),
        (Compound::at(&note).get_attr(&[attr::SIZE]), Status::Stale),
    ];
    expect(&session, cases).await;
}
