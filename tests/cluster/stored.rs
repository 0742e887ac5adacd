//! What a release stored opens, whole, in this one.
//!
//! Each file in `tests/stored` holds the directory that `weft up` of one release left when it was
//! killed, and a backup. They are never made again, so what [`check`] asks of them never changes.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

use bytes::Bytes;
use serde_json::{Value, json};
use weft_client::{Client, Compound, Open, Options};
use weft_harness::{Node, SECRET, asset, noise, run, wait_until, weft};
use weft_proto::{
    env::System,
    nfs4::{attr::*, *},
};

use crate::up::start;

const MIB: u64 = 1 << 20;
const PIECE_BYTES: usize = 5000;
/// Pieces of the striped file: across two stripe units, and in each kind of a component's segments.
const PIECES: [u64; 4] = [0, (64 << 10) - 100, 9 * MIB, 2049 * MIB];
const SPECIAL: SpecData = SpecData { major: 3, minor: 4 };
const KINDS: [(&str, CreateKind, FileType); 5] = [
    ("directory", CreateKind::Directory, FileType::Directory),
    ("block", CreateKind::Block(SPECIAL), FileType::Block),
    ("tty", CreateKind::Character(SPECIAL), FileType::Character),
    ("socket", CreateKind::Socket, FileType::Socket),
    ("fifo", CreateKind::Fifo, FileType::Fifo),
];

fn node() -> Node {
    Node::new("up", &["--copies", "2"])
}

fn scratch(node: &Node) -> &Path {
    node.dir.parent().unwrap()
}

fn admin(node: &Node, words: &str) -> String {
    let mut command = weft();
    command.env("WEFT_MDS", node.ip().to_string());
    command.env("WEFT_SECRET", SECRET);
    run(command.current_dir(scratch(node)).args(words.split(' '))).ok()
}

async fn connect(node: &Node) -> Client {
    let options = Options {
        minor_version: 2,
        ..Options::default()
    };
    let (env, address) = (System::env(None), [node.nfs_address()]);
    Client::connect(&env, &address, options).await.unwrap()
}

fn attributes() -> Attrs {
    let time = |seconds| Some(Time { seconds, nanos: 7 });
    let entry = |kind, flags, mask, who: &'static str| Ace {
        kind,
        flags,
        mask,
        who: who.into(),
    };
    Attrs {
        acl: Some(vec![
            entry(ace::DENY, 0, ace::WRITE_DATA, "1003"),
            entry(ace::ALLOW, ace::IDENTIFIER_GROUP, ace::EXECUTE, "1004"),
            entry(ace::ALLOW, 0, ace::WRITE_DATA, "OWNER@"),
            entry(ace::ALLOW, 0, ace::READ_DATA, "EVERYONE@"),
        ]),
        hidden: Some(true),
        mimetype: Some("text/plain".into()),
        owner: Some("1001".into()),
        owner_group: Some("1002".into()),
        time_backup: time(-5),
        time_create: time(1_000_000_000),
        ..Attrs::default()
    }
}

async fn fill(node: &Node) {
    admin(
        node,
        "export add /tree --create --clients 192.0.2.0/24 --read-only",
    );
    admin(node, "export add /tree --clients 127.0.0.0/8 --squash none");
    admin(node, "quota set /tree --bytes 1TiB --files 1000");
    admin(node, "policy /tree --width 2 --unit 64KiB");
    let client = connect(node).await;
    let (session, tree) = (client.session(), client.resolve("tree").await.unwrap().fh);
    for (name, kind, _) in KINDS {
        let create = Compound::at(&tree).create(name, kind, 0o751);
        session.run(create).await.unwrap();
    }

    let file = client.open(&tree, "file", Open::CREATE).await.unwrap();
    for offset in PIECES {
        let piece = noise(offset, PIECE_BYTES).into();
        file.write_at(offset, piece, Stable::FileSync)
            .await
            .unwrap();
    }
    let fh = file.fh().clone();
    file.close().await.unwrap();
    client.link(&fh, &tree, "hard").await.unwrap();
    client.symlink(&tree, "soft", "hard").await.unwrap();
    client.set_attr(&fh, &attributes()).await.unwrap();
    // The file keeps its own handle.
    let xattr = Op::SetXattr(SetXattrArgs {
        mode: SetXattrMode::Create,
        name: "handle".into(),
        value: fh.0.clone(),
    });
    let named = (Compound::at(&fh).op(xattr).op(Op::OpenAttr(true)))
        .open("owner", "note", share::BOTH)
        .write(Stateid::CURRENT, 0, Stable::FileSync, "text")
        .close(Stateid::CURRENT);
    session.run(named).await.unwrap();
    client.disconnect().await.unwrap();
}

#[track_caller]
fn assert_has(found: &Value, wanted: Value) {
    let has = |row: &Value| (wanted.as_object().unwrap().iter()).all(|(key, it)| row[key] == *it);
    let rows = found
        .as_array()
        .map_or(std::slice::from_ref(found), |it| it);
    assert!(rows.iter().any(has), "no {wanted} in {found}");
}

async fn check(node: &Node) -> Client {
    let ask = |words| serde_json::from_str::<Value>(&admin(node, words)).unwrap();
    let rule = json!({"path": "/tree", "clients": "192.0.2.0/24", "access": "read-only"});
    assert_has(&ask("export ls --json"), rule);
    let quota = json!({"path": "/tree", "max_bytes": MIB * MIB, "max_files": 1000});
    assert_has(&ask("quota ls --json"), quota);
    let policy = json!({"width": 2, "stripe_unit": 64 << 10});
    assert_has(&ask("policy /tree --json"), policy);

    admin(node, "status --wait 2min");
    let client = connect(node).await;
    let (session, tree) = (client.session(), client.resolve("tree").await.unwrap().fh);
    let entries = client.list(&tree).await.unwrap();
    assert_eq!(entries.len(), KINDS.len() + 3);
    for (entry, (name, _, kind)) in entries.iter().zip(KINDS) {
        assert_eq!(entry.name, name);
        assert_eq!((entry.stat.kind, entry.stat.mode), (kind, 0o751));
    }
    let device = client.get_attr(&entries[1].stat.fh, &[RAWDEV]).await;
    assert_eq!(device.unwrap().rawdev, Some(SPECIAL));

    let stat = client.resolve("tree/soft").await.unwrap();
    assert_eq!((stat.links, stat.size), (2, PIECES[3] + PIECE_BYTES as u64));
    let numbers = Vec::from_iter(attributes().encode().mask.iter());
    let found = client.get_attr(&stat.fh, &numbers).await.unwrap();
    assert_eq!(found, attributes());
    let extras = (Compound::at(&stat.fh).op(Op::GetXattr("handle".into())))
        .op(Op::OpenAttr(false))
        .lookup("note")
        .read(Stateid::ANONYMOUS, 0, 100);
    let extras = session.run(extras).await.unwrap();
    assert_eq!(extras.get_xattr().unwrap(), &stat.fh.0);
    assert_eq!(extras.read().unwrap().data, "text");

    let file = client.open_handle(&stat.fh, Open::READ).await.unwrap();
    for offset in PIECES {
        let piece = file.read_at(offset, PIECE_BYTES).await.unwrap();
        assert!(piece == noise(offset, PIECE_BYTES), "at {offset}");
    }
    let hole = file.read_at(MIB, 4).await.unwrap();
    assert_eq!(hole, Bytes::from_static(&[0; 4]));
    file.close().await.unwrap();
    admin(node, "status --wait 2min");
    assert_has(&ask("fsck --json"), json!({"repaired": [], "orphans": []}));
    client
}

/// Writes an archive like those in `tests/stored`.
async fn record(archive: &Path) {
    let mut node = node();
    start(&mut node);
    fill(&node).await;
    // A clean stop stores the checksums.
    node.terminate();
    start(&mut node);
    admin(&node, "backup backup");
    // A backup brings the store up to date, so the log alone has what follows.
    let client = connect(&node).await;
    let late = client.open(client.root(), "late", Open::CREATE).await;
    late.unwrap().lock(LockType::Write, 5, 6).await.unwrap();
    node.kill();
    let mut tar = Command::new("tar");
    tar.args(["--sparse", "--owner=0", "--group=0", "-czf"])
        .arg(archive);
    run(tar.args(["up", "backup"]).current_dir(scratch(&node))).ok();
}

fn unpack(archive: &Path) -> Node {
    let node = node();
    run((Command::new("tar").arg("-xf").arg(archive)).current_dir(scratch(&node))).ok();
    node
}

/// After an upgrade, what an old release stored is checked like anything else.
async fn expect_protection(node: &mut Node) {
    admin(node, "upgrade");
    wait_until("every component to be converted", || {
        let status: Value = serde_json::from_str(&admin(node, "status --json")).unwrap();
        status["converting_groups"] == 0
    });
    node.terminate();
    let mut copies = BTreeMap::<_, Vec<_>>::new();
    let entries = |dir: PathBuf| {
        fs::read_dir(dir)
            .into_iter()
            .flatten()
            .map(|it| it.unwrap().path())
    };
    for ds in entries(node.dir.clone()) {
        for path in entries(ds.join("groups")).flat_map(entries) {
            copies
                .entry(path.file_name().unwrap().to_owned())
                .or_default()
                .push(path);
        }
    }
    // Each has a version with an epoch, so no older copy from format 1 can tie with it.
    for path in copies.values().flatten() {
        let mut epoch = [0; 8];
        let file = fs::File::open(path).unwrap();
        file.read_exact_at(&mut epoch, 80).unwrap();
        assert_ne!(epoch, [0; 8], "{path:?}");
    }
    // Format 1 took a zeroed start for an empty component. Each copy of each meets that in turn.
    for turn in 0..2 {
        for paths in copies.values() {
            let file = fs::File::options().write(true).open(&paths[turn]).unwrap();
            let length = file.metadata().unwrap().len().min(16 << 10);
            file.write_all_at(&vec![0; length as usize], 0).unwrap();
        }
        start(node);
        check(node).await;
        node.terminate();
    }
    // With both gone, the recorded version shows it.
    for path in copies.values().flatten() {
        let file = fs::File::options().write(true).open(path).unwrap();
        file.write_all_at(&[0; 512], 0).unwrap();
    }
    start(node);
    let url = format!("nfs://{}/tree/file", node.ip());
    let got = run(weft().args(["get", &url, "/dev/null"]));
    got.fails_with(&["input/output error"]);
}

/// Gives the cluster that started on the archive.
async fn open(archive: &Path) -> Node {
    let mut node = unpack(archive);
    start(&mut node);
    // This comes first, since the lock's holder is gone and its lease is running out.
    let client = connect(&node).await;
    let late = client.open(client.root(), "late", Open::WRITE).await;
    let holder = late.unwrap().test_lock(LockType::Read, 0, 100).await;
    let holder = holder.unwrap().expect("the lock is held");
    assert_eq!((holder.offset, holder.length), (5, 6));
    check(&node).await;

    let mut restored = unpack(archive);
    fs::remove_dir_all(restored.dir.join("mds-1")).unwrap();
    admin(&restored, "restore backup --dir up/mds-1");
    start(&mut restored);
    check(&restored).await;
    node
}

#[tokio::test(flavor = "multi_thread")]
async fn what_each_release_stored_opens_whole() {
    let archives = Vec::from_iter(fs::read_dir(asset("stored")).unwrap());
    assert!(!archives.is_empty());
    for archive in archives {
        expect_protection(&mut open(&archive.unwrap().path()).await).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_this_release_stores_opens_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = std::env::var_os("TEST_KEEP").unwrap_or(scratch.path().into());
    let archive = Path::new(&dir).join(concat!(env!("CARGO_PKG_VERSION"), ".tar.gz"));
    record(&archive).await;
    open(&archive).await;
}
