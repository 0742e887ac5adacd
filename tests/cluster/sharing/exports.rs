//! Each rule of an export, at the metadata server on every NFS version and at a data server.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde_json::{Value, json};
use weft_client::{Compound, File};
use weft_harness::{Cluster, Fault, Source, Verdicts, Visitor};
use weft_proto::{
    nfs3,
    nfs4::{Status::*, *},
    rpc::Credential,
};

use super::{divide, root, weft};
use crate::nfs::{eventually, status};

const WORKS: Verdicts = [[Ok; 2]; 4];
const REFUSED: Verdicts = [[Access; 2]; 4];
const READ_ONLY: Verdicts = [[Ok, RoFs]; 4];
/// NFSv3 has no word for it.
const WRONG_SECURITY: Verdicts = [[WrongSec; 2], [WrongSec; 2], [WrongSec; 2], [Access; 2]];

/// A file, who tries it, and how that must end.
type Case<'a> = (&'a File, &'a Credential, Verdicts);

/// An open file that only this user may use.
async fn private(visitor: &Visitor, uid: u32) -> File {
    let file = visitor.open(&format!("/a/of-{uid}")).await.unwrap();
    let attrs = Attrs {
        mode: Some(0o600),
        owner: Some(uid.to_string().into()),
        ..Attrs::default()
    };
    visitor.client.set_attr(file.fh(), &attrs).await.unwrap();
    file
}

/// The files are opened and used first, so each rule must overcome what servers have granted.
#[tokio::test(flavor = "multi_thread")]
async fn each_rule_permits_and_forbids_at_once_on_every_way_to_a_file() {
    let cluster = Cluster::of(1, 1).start();
    let [_, a, _] = divide(&cluster).await;
    let public = a.open("/a/public").await.unwrap();
    let (roots, alices) = (private(&a, 0).await, private(&a, 1000).await);
    let (root, alice, nobody) = (root(), Credential::sys(1000, 1000), Credential::None);
    let rules: &[(&str, &[Case<'_>])] = &[
        (
            "--squash none",
            &[
                (&public, &root, WORKS),
                (&public, &nobody, WORKS),
                (&roots, &root, WORKS),
                (&alices, &root, WORKS),
                (&alices, &alice, WORKS),
                (&roots, &alice, REFUSED),
                (&roots, &nobody, REFUSED),
            ],
        ),
        (
            "--squash root",
            &[
                (&roots, &root, REFUSED),
                (&alices, &alice, WORKS),
                (&public, &root, WORKS),
            ],
        ),
        (
            "--squash all",
            &[(&alices, &alice, REFUSED), (&public, &alice, WORKS)],
        ),
        (
            "--squash all --anon-uid 1000",
            &[(&alices, &root, WORKS), (&roots, &root, REFUSED)],
        ),
        ("--read-only", &[(&public, &root, READ_ONLY)]),
        (
            "--sec sys",
            &[(&public, &nobody, WRONG_SECURITY), (&public, &root, WORKS)],
        ),
        (
            "--sec none",
            &[(&public, &root, WRONG_SECURITY), (&public, &nobody, WORKS)],
        ),
        ("--xprtsec tls", &[(&public, &root, WRONG_SECURITY)]),
        ("--privileged-ports", &[(&public, &root, REFUSED)]),
        ("--squash none", &[(&public, &root, WORKS)]),
        ("--deny", &[(&public, &root, REFUSED)]),
    ];
    for (rule, cases) in rules {
        weft(
            &cluster,
            &format!("export add /a --clients 127.0.0.2 {rule}"),
        )
        .ok();
        for (number, (file, user, expected)) in cases.iter().enumerate() {
            assert_eq!(
                a.probe(file, 0, user).await,
                *expected,
                "case {number} of {rule}"
            );
        }
    }

    // The narrowest network decides, and with no rule for it a host has nothing.
    weft(&cluster, "export add /a --clients 127.0.0.0/30").ok();
    assert_eq!(a.probe(&public, 0, &root).await, REFUSED);
    weft(&cluster, "export rm /a --clients 127.0.0.2").ok();
    assert_eq!(a.probe(&public, 0, &root).await, WORKS);
    let made = a.open("/a/made").await.unwrap().stat().await.unwrap();
    assert_eq!([made.owner, made.group], ["65534"; 2]);
    weft(&cluster, "export add /a --clients 127.0.0.4/30").ok();
    weft(&cluster, "export rm /a --clients 127.0.0.0/30").ok();
    assert_eq!(a.probe(&public, 0, &root).await, REFUSED);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_export_takes_no_kind_of_change() {
    let cluster = Cluster::of(1, 1).start();
    let [_, a, _] = divide(&cluster).await;
    let (directory, file) = (
        a.find("/a").await.unwrap(),
        a.open("/a/file").await.unwrap(),
    );
    weft(
        &cluster,
        "export add /a --clients 127.0.0.2 --read-only --squash none",
    )
    .ok();
    let (at, on) = (|| Compound::at(&directory), || Compound::at(file.fh()));
    let mode = Attrs {
        mode: Some(0o600),
        ..Attrs::default()
    };
    let range = RangeArgs {
        stateid: file.stateid(),
        offset: 0,
        length: 1,
    };
    let xattr = SetXattrArgs {
        mode: SetXattrMode::Either,
        name: "name".into(),
        value: "value".into(),
    };
    for change in [
        at().open("owner", "new", share::READ),
        at().open("owner", "file", share::WRITE),
        at().create("new", CreateKind::Directory, 0o777),
        at().remove("file"),
        at().save_fh().rename("file", "new"),
        on().save_fh().put_fh(&directory).op(Op::Link("new".into())),
        on().set_attr(Stateid::ANONYMOUS, &mode),
        on().op(Op::Allocate(range)),
        on().op(Op::Deallocate(range)),
        on().op(Op::SetXattr(xattr)),
        on().op(Op::OpenAttr(true)),
    ] {
        assert_eq!(
            status(a.client.session(), &change).await,
            RoFs,
            "{change:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_parent_link_or_handle_leads_out_of_an_export() {
    let cluster = Cluster::of(1, 1).start();
    let [admin, a, b] = divide(&cluster).await;
    let (session, theirs) = (a.client.session(), b.open("/b/secret").await.unwrap());
    let (own, other) = (a.find("/a").await.unwrap(), b.find("/b").await.unwrap());

    let above = a.client.lookup(&own, "..").await.unwrap().fh;
    let listed = a.client.list(&above).await.unwrap();
    assert_eq!(
        Vec::from_iter(listed.into_iter().map(|entry| entry.name)),
        ["a"]
    );
    for (name, target) in [("up", "../b/secret"), ("over", "/b/secret")] {
        a.client.symlink(&own, name, target).await.unwrap();
        assert_eq!(a.find(&format!("/a/{name}")).await, Err(NoEnt));
    }

    // A handle that has leaked is no use, and none can be made from one's own.
    assert_eq!(a.probe(&theirs, 0, &root()).await, REFUSED);
    let mine = a.open("/a/mine").await.unwrap();
    let forged = Fh([&theirs.fh()[..24], &mine.fh()[24..]].concat().into());
    let read = Compound::at(&forged).read(mine.stateid(), 0, 1);
    assert_eq!(status(&a.ds, &read).await, BadHandle);
    let copy = Op::Copy(CopyArgs {
        range: CopyRange {
            source: Stateid::ANONYMOUS,
            destination: mine.stateid(),
            source_offset: 0,
            destination_offset: 0,
            count: 0,
        },
        requirements: CopyRequirements::default(),
        source_servers: Vec::new(),
    });
    let across = |from: &Fh, to: &Fh| Compound::at(from).save_fh().put_fh(to);
    for (ops, expected) in [
        (read, BadHandle),
        (Compound::at(&above).lookup("b"), NoEnt),
        (
            Compound::at(&above).create("new", CreateKind::Directory, 0o777),
            RoFs,
        ),
        (Compound::at(&other).lookup("secret"), Access),
        (Compound::at(theirs.fh()).get_attr(&[attr::SIZE]), Access),
        (across(theirs.fh(), &own).op(Op::Link("link".into())), XDev),
        (across(&other, &own).rename("secret", "taken"), XDev),
        (across(&own, &other).rename("mine", "planted"), Access),
        (across(theirs.fh(), mine.fh()).op(copy), XDev),
    ] {
        assert_eq!(status(session, &ops).await, expected, "{ops:?}");
    }
    let place = |directory: &Fh, name: &'static str| nfs3::Place {
        directory: directory.clone(),
        name: name.into(),
    };
    let link = nfs3::LinkArgs {
        file: theirs.fh().clone(),
        place: place(&own, "link"),
    };
    for (call, expected) in [
        (nfs3::Args::Lookup(place(&above, "a")), Ok),
        (nfs3::Args::Lookup(place(&above, "b")), NoEnt),
        (nfs3::Args::Lookup(place(&other, "secret")), Access),
        (nfs3::Args::GetAttr(forged), BadHandle),
        (nfs3::Args::Link(link), XDev),
    ] {
        assert_eq!(a.on_v3(&root(), &call).await, expected, "{call:?}");
    }

    // A file is under the rules of the places where it has names now.
    assert_eq!(a.probe(&mine, 0, &root()).await, WORKS);
    admin
        .client
        .rename(&own, "mine", &other, "mine")
        .await
        .unwrap();
    assert_eq!(a.probe(&mine, 0, &root()).await, REFUSED);
    admin.client.link(mine.fh(), &own, "again").await.unwrap();
    assert_eq!(a.probe(&mine, 0, &root()).await, WORKS);
    admin.client.remove(&own, "again").await.unwrap();
    assert_eq!(a.probe(&mine, 0, &root()).await, REFUSED);

    a.client.mkdir(&own, "tree", 0o777).await.unwrap();
    let leaf = a.open("/a/tree/leaf").await.unwrap();
    assert_eq!(a.probe(&leaf, 0, &root()).await, WORKS);
    admin
        .client
        .rename(&own, "tree", &other, "tree")
        .await
        .unwrap();
    eventually("the data server to hear of the move", async || {
        a.probe(&leaf, 0, &root()).await == REFUSED
    })
    .await;
    let moved = Compound::root().save_fh().rename("a", "c");
    assert_eq!(status(admin.client.session(), moved).await, Access);
}

#[tokio::test(flavor = "multi_thread")]
async fn removing_a_rule_stops_writes_under_way_and_the_next_leader_knows() {
    let mut cluster = Cluster::of(3, 1).start();
    let [_, a, b] = divide(&cluster).await;
    let (file, kept) = (
        a.open("/a/file").await.unwrap(),
        b.open("/b/file").await.unwrap(),
    );
    let (written, is_removed) = (AtomicU64::new(0), AtomicBool::new(false));
    let write = async {
        loop {
            let is_late = is_removed.load(SeqCst);
            let ops = Compound::at(file.fh()).write(file.stateid(), 0, Stable::Unstable, "data");
            match status(&a.ds, ops).await {
                Ok => assert!(!is_late, "a write was taken after `export rm` had returned"),
                Access => return,
                _ => continue,
            }
            written.fetch_add(1, SeqCst);
        }
    };
    let remove = async {
        eventually("some writes", async || written.load(SeqCst) > 20).await;
        let mut command = tokio::process::Command::from(cluster.command());
        let output = command.args(["export", "rm", "/a"]).output().await.unwrap();
        is_removed.store(true, SeqCst);
        assert_eq!(output.stdout, b"Removed 1 rule.\n");
    };
    tokio::join!(write, remove);

    weft(&cluster, "export add /b --clients 127.0.0.3 --read-only").ok();
    cluster.lose_leader(Fault::Kill, || ());
    eventually("the rules to hold under the new leader", async || {
        assert_eq!(b.probe(&kept, 0, &root()).await[0], READ_ONLY[0]);
        b.probe(&kept, 0, &root()).await == READ_ONLY && a.probe(&file, 0, &root()).await == REFUSED
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_verb_lists_rules_and_names_what_is_wrong() {
    let cluster = Cluster::of(1, 1).start();
    weft(&cluster, "export add /x/y --clients 192.0.2.7").fails_with(&["/x/y", "no such file"]);
    weft(&cluster, "export add x --clients 192.0.2.7").fails_with(&["cluster's root"]);
    weft(&cluster, "export rm /").fails_with(&["no rule", "weft export ls"]);
    let rule = "--clients 192.0.2.7/24 --read-only --squash all --anon-uid 5 --sec krb5p,sys";
    weft(&cluster, &format!("export add /x/y --create {rule}")).ok();
    let listed: Value = serde_json::from_str(&weft(&cluster, "export ls --json").ok()).unwrap();
    let expected = json!({
        "path": "/x/y", "clients": "192.0.2.0/24", "access": "read-only", "squash": "all",
        "anon_uid": 5, "anon_gid": 65534, "privileged_ports": false, "sec": ["krb5p", "sys"],
        "xprtsec": "none", "built_in": false,
    });
    assert_eq!(listed.as_array().unwrap().last(), Some(&expected));

    weft(&cluster, "export add / --clients 127.0.0.0/8 --deny").ok();
    let stranger = Source::loopback(9).link(cluster.mds[0].nfs_address(), 0);
    stranger.send(Compound::root()).await.unwrap_err();
    cluster.mds[0].wait_log("weft export add DIR --clients 127.0.0.9/32");
}
