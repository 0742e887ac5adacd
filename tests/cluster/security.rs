//! Agreeing on security: SECINFO, and which operations say WRONGSEC (RFC 5661, 2.6.3.1).

use weft_client::Compound;
use weft_harness::Cluster;
use weft_proto::{nfs4::*, rpc::Flavor};

use crate::nfs::{Direct, session};

fn export(cluster: &Cluster, path: &str, flavors: &str) {
    let rule = ["--clients=127.0.0.0/8", "--squash=none", "--sec", flavors];
    (cluster.weft(&[&["export", "add", path, "--create"], &rule[..]].concat())).ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn auth_sys_is_refused_where_kerberos_is_needed_by_the_operation_that_the_rfc_names() {
    let cluster = Cluster::of(1, 1).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "text").await, Status::Ok);
    assert_eq!(file.read(file.open).await, Status::Ok);
    let refusal = async |ops: Compound| {
        let response = mds.call(ops).await.unwrap();
        response.failed.map(|code| (code, response.status))
    };
    let wrong = |code| Some((code, Status::WrongSec));
    let denied = |code| Some((code, Status::Access));
    let (root, at_file) = (Compound::root, || Compound::at(&file.fh));

    export(&cluster, "/secure", "krb5p,krb5");
    assert_eq!(
        refusal(root().lookup("secure")).await,
        wrong(OpCode::Lookup)
    );
    let asked = mds.run(root().op(Op::SecInfo("secure".into()))).await;
    let service = |service| {
        let oid = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"[..].into();
        SecInfo::Gss(GssMechanism {
            oid,
            qop: 0,
            service,
        })
    };
    assert_eq!(asked.unwrap().sec_info(), Ok(&vec![service(3), service(1)]));

    export(&cluster, "/", "krb5i");
    assert_eq!(file.read(file.open).await, Status::WrongSec);
    assert_eq!(file.write(file.open, "more").await, Status::WrongSec);
    let ask = Op::SecInfoNoName(secinfo_style::CURRENT_FH);
    let asked = mds.run(at_file().op(ask.clone())).await.unwrap();
    assert_eq!(asked.sec_info_no_name(), Ok(&vec![Flavor::Krb5i.into()]));
    let by_handle = at_file().open_with("owner", share::READ, None, Claim::Fh);
    let spent = Some((OpCode::GetFh, Status::NoFileHandle));
    for (ops, expected) in [
        (at_file(), None),
        (at_file().save_fh().op(Op::PutRootFh), None),
        (at_file().read(file.open, 0, 4), wrong(OpCode::PutFh)),
        (at_file().save_fh().get_fh(), wrong(OpCode::PutFh)),
        (by_handle, wrong(OpCode::PutFh)),
        (root().get_fh(), wrong(OpCode::PutRootFh)),
        (
            root().get_attr(&[attr::SIZE, attr::LEASE_TIME]),
            wrong(OpCode::PutRootFh),
        ),
        (
            root().get_attr(&[attr::LEASE_TIME]).get_fh(),
            denied(OpCode::GetFh),
        ),
        (root().lookup("file"), wrong(OpCode::Lookup)),
        (root().lookup("absent"), wrong(OpCode::Lookup)),
        (
            root().open("owner", "file", share::READ),
            wrong(OpCode::Open),
        ),
        (at_file().op(ask).get_fh(), spent),
    ] {
        assert_eq!(refusal(ops.clone()).await, expected, "{ops:?}");
    }

    let lease = mds.run(root().get_attr(&[attr::LEASE_TIME])).await.unwrap();
    assert_eq!(
        Attrs::decode(lease.get_attr().unwrap()).unwrap().lease_time,
        Some(30)
    );

    // The root now leads to an export that is open, so it can be passed and no more.
    export(&cluster, "/secure", "sys");
    assert_eq!(refusal(root().lookup("secure").get_fh()).await, None);
    assert_eq!(refusal(root().remove("file")).await, denied(OpCode::Remove));
}
