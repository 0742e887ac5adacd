//! Quotas hold however a tree is made to grow.

use futures_util::future::join_all;
use serde_json::Value;
use weft_client::{Compound, File};
use weft_harness::{Cluster, Fault, Verdicts, Visitor, noise};
use weft_proto::nfs4::*;

use super::{A, B, root, weft};
use crate::nfs::{MIB, eventually, status};

const FULL: Verdicts = [[Status::Ok, Status::DQuot]; 4];

/// The bytes and the files that a directory's quota has counted.
fn used(cluster: &Cluster, path: &str) -> [u64; 2] {
    let listed = weft(cluster, &format!("quota ls {path} --json")).ok();
    let listed: Value = serde_json::from_str(&listed).unwrap();
    ["used_bytes", "used_files"].map(|key| listed[0][key].as_u64().unwrap())
}

/// Appends until the quota refuses, and gives the length.
async fn fill(file: &File) -> u64 {
    let block = bytes::Bytes::from(noise(1, MIB as usize / 4));
    for offset in (0..64 * MIB).step_by(block.len()) {
        if let Err(error) = file.write_at(offset, block.clone(), Stable::Unstable).await {
            assert_eq!(error.status(), Some(Status::DQuot));
            return offset;
        }
    }
    panic!("the quota refused nothing");
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_with_layouts_never_pass_a_quota_and_can_use_all_of_it() {
    let cluster = Cluster::of(1, 3).start();
    weft(&cluster, "quota set /q --bytes 16MiB --create").ok();
    let (a, b) = (
        Visitor::connect(&cluster, A).await,
        Visitor::connect(&cluster, B).await,
    );
    let mut files = Vec::new();
    for (number, visitor) in [&a, &a, &b, &b].into_iter().enumerate() {
        files.push(visitor.open(&format!("/q/{number}")).await.unwrap());
    }
    let written: u64 = join_all(files.iter().map(fill)).await.into_iter().sum();
    assert!(written <= 16 * MIB && a.client.traffic().direct_bytes > 0);
    // What the others had set aside and not used is taken back.
    let last = a.open("/q/last").await.unwrap();
    assert_eq!(written + fill(&last).await, 16 * MIB);
    for file in files.into_iter().chain([last]) {
        file.close().await.unwrap();
    }
    assert_eq!(used(&cluster, "/q"), [16 * MIB, 6]);

    let directory = a.find("/q").await.unwrap();
    let wanted = [
        attr::SPACE_TOTAL,
        attr::SPACE_AVAIL,
        attr::QUOTA_USED,
        attr::QUOTA_AVAIL_HARD,
    ];
    let shown = async || {
        let it = a.client.get_attr(&directory, &wanted).await.unwrap();
        [
            it.space_total,
            it.space_avail,
            it.quota_used,
            it.quota_avail_hard,
        ]
        .map(Option::unwrap)
    };
    assert_eq!(shown().await, [16 * MIB, 0, 16 * MIB, 0]);
    for name in ["0", "1", "2", "3", "last"] {
        a.client.remove(&directory, name).await.unwrap();
    }
    assert_eq!(shown().await, [16 * MIB, 16 * MIB, 0, 16 * MIB]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_quota_stops_every_kind_of_growth_also_under_the_next_leader() {
    let mut cluster = Cluster::of(3, 1).start();
    let a = Visitor::connect(&cluster, A).await;
    a.client.mkdir(a.client.root(), "q", 0o777).await.unwrap();
    let (file, empty) = (
        a.open("/q/file").await.unwrap(),
        a.open("/q/empty").await.unwrap(),
    );
    let works = async |offset| a.probe(&file, offset, &root()).await == [[Status::Ok; 2]; 4];
    eventually("a write before there is a quota", async || works(999).await).await;
    weft(&cluster, "quota set /q --bytes 1000").ok();

    let (size, stateid) = (Some(1001), file.stateid());
    let range = CopyRange {
        source: stateid,
        destination: empty.stateid(),
        source_offset: 0,
        destination_offset: 0,
        count: 1,
    };
    let on = || Compound::at(file.fh());
    let growths = [
        on().set_attr(
            stateid,
            &Attrs {
                size,
                ..Attrs::default()
            },
        ),
        on().op(Op::Allocate(RangeArgs {
            stateid,
            offset: 1000,
            length: 1,
        })),
        on().save_fh().put_fh(empty.fh()).op(Op::Copy(CopyArgs {
            range,
            requirements: CopyRequirements::default(),
            source_servers: Vec::new(),
        })),
    ];
    for is_new_leader in [false, true] {
        if is_new_leader {
            cluster.lose_leader(Fault::Kill, || ());
        }
        eventually("an overwrite", async || works(999).await).await;
        assert_eq!(a.probe(&file, 1000, &root()).await, FULL);
        for growth in &growths {
            assert_eq!(
                status(a.client.session(), growth).await,
                Status::DQuot,
                "{growth:?}"
            );
        }
        assert_eq!(used(&cluster, "/q"), [1000, 3]);
    }
    weft(&cluster, "quota set /q --bytes 1001").ok();
    assert!(works(1000).await);
    assert_eq!(a.probe(&file, 1001, &root()).await, FULL);
    weft(&cluster, "quota rm /q").ok();
    assert!(works(MIB).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn quotas_count_what_is_there_nest_and_let_nothing_cross() {
    let cluster = Cluster::of(1, 1).start();
    let a = Visitor::connect(&cluster, A).await;
    let client = &a.client;
    let outer = client.mkdir(client.root(), "outer", 0o777).await.unwrap();
    let inner = client.mkdir(&outer, "inner", 0o777).await.unwrap();
    let file = a.open("/outer/inner/file").await.unwrap();
    file.set_len(700).await.unwrap();
    // More than one step counts.
    for batch in 0..20 {
        let add = |ops: Compound, number| {
            ops.put_fh(&inner)
                .create(format!("{batch}-{number}"), CreateKind::Fifo, 0o600)
        };
        client
            .session()
            .run((0..30).fold(Compound::new(), add))
            .await
            .unwrap();
    }
    weft(&cluster, "quota set /outer/inner --files 603").ok();
    weft(&cluster, "quota set /outer --files 605 --bytes 1000").ok();
    assert_eq!(used(&cluster, "/outer/inner"), [700, 602]);
    assert_eq!(used(&cluster, "/outer"), [700, 603]);

    let make = |at: &Fh, name| Compound::at(at).create(name, CreateKind::Directory, 0o777);
    let across = |from: &Fh, to: &Fh| Compound::at(from).save_fh().put_fh(to);
    for (ops, expected) in [
        (make(&inner, "one"), Status::Ok),
        (make(&inner, "two"), Status::DQuot),
        (make(&outer, "one"), Status::Ok),
        (
            Compound::at(&outer).open("owner", "two", share::BOTH),
            Status::DQuot,
        ),
        (across(&inner, &outer).rename("file", "file"), Status::XDev),
        (
            across(&outer, client.root()).rename("inner", "inner"),
            Status::XDev,
        ),
        (
            across(file.fh(), client.root()).op(Op::Link("link".into())),
            Status::XDev,
        ),
        (
            across(file.fh(), &inner).op(Op::Link("link".into())),
            Status::Ok,
        ),
    ] {
        assert_eq!(status(client.session(), &ops).await, expected, "{ops:?}");
    }
    assert_eq!(
        file.set_len(1001).await.unwrap_err().status(),
        Some(Status::DQuot)
    );
    let shown = client
        .get_attr(&inner, &[attr::FILES_TOTAL, attr::FILES_AVAIL])
        .await
        .unwrap();
    assert_eq!([shown.files_total, shown.files_avail], [Some(603), Some(0)]);

    weft(&cluster, "quota rm /outer/inner").ok();
    weft(&cluster, "quota rm /outer/inner").fails_with(&["no quota of its own"]);
    client.rename(&inner, "file", &outer, "file").await.unwrap();
    assert_eq!(used(&cluster, "/outer"), [700, 605]);
}
