//! The 22 procedures of NFSv3 (RFC 1813, 3.3).

use weft_harness::{Program, noise};
use weft_proto::{nfs3::*, nfs4::access};

use super::{
    V3, create, link, mkdir, mknod, mode, place, range, rename, result, set_attr, size, start,
    symlink, write,
};

const MIB: usize = 1 << 20;
const PROC_UNAVAIL: u32 = 3;
const GARBAGE_ARGS: u32 = 4;

/// Makes a change, and checks that its wcc data is what GETATTR gives on each side of it.
#[track_caller]
fn change<T: weft_proto::xdr::Xdr>(v3: &mut V3, of: &Fh, args: Args, wcc: fn(&T) -> Wcc) -> T {
    let before = v3.attrs(of);
    let done = v3.run(args);
    let after = v3.attrs(of);
    let expected = Wcc {
        before: Some(before.into()),
        after: Some(after),
    };
    assert_eq!(wcc(&done), expected);
    assert_ne!(before.changed, after.changed);
    done
}

#[test]
fn every_change_to_a_directory_has_exact_wcc_data() {
    let (_cluster, mut v3) = start();
    let (root, v3) = (v3.root.clone(), &mut v3);
    let at = |name| place(&root, name);
    let device = SpecData { major: 8, minor: 3 };
    let attrs = mode(0o640);
    let guarded = CreateHow::Guarded(attrs.clone());
    let [file, directory, pointer, _, disk] = [
        (create(at("file"), guarded), FileType::Regular),
        (mkdir(at("dir")), FileType::Directory),
        (symlink(at("pointer"), "../x"), FileType::Symlink),
        (mknod(at("fifo"), Node::Fifo(mode(0o600))), FileType::Fifo),
        (
            mknod(at("disk"), Node::Block { attrs, device }),
            FileType::Block,
        ),
    ]
    .map(|(args, kind)| {
        let made = change(v3, &root, args, |made: &CreateRes| made.directory);
        let file = made.file.unwrap();
        assert_eq!(made.attrs, Some(v3.attrs(&file)));
        assert_eq!(made.attrs.unwrap().kind, kind);
        file
    });
    assert_eq!(v3.attrs(&disk).device, device);
    assert_eq!(v3.attrs(&file).mode, 0o640);
    assert_eq!(
        v3.run::<ReadLinkRes>(Args::ReadLink(pointer)).target,
        "../x"
    );

    let linked = change(v3, &root, link(&file, at("link")), |it: &LinkRes| {
        it.directory
    });
    assert_eq!(linked.attrs.unwrap().links, 2);
    let inside = place(&directory, "moved");
    let there = rename(at("link"), inside.clone());
    change(v3, &root, there, |it: &RenameRes| it.from);
    let found: LookupRes = v3.run(Args::Lookup(inside.clone()));
    assert_eq!((&found.file, found.attrs), (&file, Some(v3.attrs(&file))));
    assert_eq!(found.directory, Some(v3.attrs(&directory)));
    for (from, dots, to) in [
        (&directory, ".", &directory),
        (&directory, "..", &root),
        (&root, "..", &root),
    ] {
        let found: LookupRes = v3.run(Args::Lookup(place(from, dots)));
        assert_eq!(&found.file, to);
    }
    change(v3, &root, rename(inside, at("back")), |it: &RenameRes| {
        it.to
    });

    for removal in [
        Args::Remove(at("back")),
        Args::Remove(at("file")),
        Args::Rmdir(at("dir")),
    ] {
        change(v3, &root, removal, |wcc: &Wcc| *wcc);
    }
    assert_eq!(v3.status(Args::GetAttr(file)), Status::Stale);
}

#[test]
fn data_is_striped_committed_and_cut_with_exact_wcc_data() {
    let (mut cluster, mut v3) = start();
    let (file, data) = (v3.file("file"), noise(1, MIB));
    let wcc = |it: &WriteRes| it.wcc;
    // It lies across two stripe units, and so two data servers.
    let across = write(&file, 1000, Stable::Unstable, data.clone());
    let written = change(&mut v3, &file, across, wcc);
    assert_eq!(
        (written.count, written.committed),
        (MIB as u32, Stable::Unstable)
    );
    let committed: CommitRes = v3.run(Args::Commit(range(&file, 0, 0)));
    assert_eq!(committed.verifier, written.verifier);
    assert_eq!(committed.wcc.after, Some(v3.attrs(&file)));
    assert_eq!(
        committed.wcc.after.unwrap().modified,
        written.wcc.after.unwrap().modified
    );

    let read = v3.read(&file, 1000, u32::MAX);
    assert!(read.data == data && read.eof && read.count == MIB as u32);
    let hole = v3.read(&file, 0, 1000);
    assert!(hole.data == [0; 1000][..] && !hole.eof);
    let beyond = v3.read(&file, u64::MAX, 10);
    assert!(beyond.data.is_empty() && beyond.eof);

    let stable = write(&file, 0, Stable::DataSync, "stable");
    let stable = change(&mut v3, &file, stable, wcc);
    assert_eq!(stable.committed, Stable::FileSync);
    for length in [3, 8] {
        let _: Wcc = change(&mut v3, &file, set_attr(&file, size(length)), |it| *it);
    }
    assert_eq!(v3.read(&file, 0, 100).data, "sta\0\0\0\0\0");

    let unstable: WriteRes = v3.run(write(&file, 0, Stable::Unstable, "at risk"));
    cluster.ds.iter_mut().for_each(weft_harness::Node::kill);
    cluster.start();
    let committed: CommitRes = v3.run(Args::Commit(range(&file, 0, 0)));
    assert_ne!(committed.verifier, unstable.verifier);
}

#[test]
fn creates_and_guarded_changes_respect_what_is_there() {
    let (_cluster, mut v3) = start();
    let name = v3.at("file");
    let exclusive = |verifier| create(name.clone(), CreateHow::Exclusive(verifier));
    let file = v3.make(exclusive(7));
    assert_eq!(v3.make(exclusive(7)), file);
    assert_eq!(v3.status(exclusive(8)), Status::Exist);
    let guarded = create(name.clone(), CreateHow::Guarded(mode(0o644)));
    assert_eq!(v3.status(guarded), Status::Exist);

    let _: WriteRes = v3.run(write(&file, 0, Stable::FileSync, "content"));
    for (attrs, left) in [(mode(0o777), 7), (size(0), 0)] {
        let unchecked = create(name.clone(), CreateHow::Unchecked(attrs));
        let made: CreateRes = v3.run(unchecked);
        assert_eq!(made.file.as_ref(), Some(&file));
        let attrs = v3.attrs(&file);
        assert_eq!((attrs.size, attrs.mode), (left, 0o600));
    }

    let time = Time {
        seconds: 1_000_000,
        nanos: 999_999_999,
    };
    let guarded = Args::SetAttr(SetAttrArgs {
        file: file.clone(),
        attrs: NewAttrs {
            uid: Some(12345),
            gid: Some(54321),
            modified: NewTime::Client(time),
            ..mode(0o100_444)
        },
        if_changed_at: Some(v3.attrs(&file).changed),
    });
    let set = v3.run::<Wcc>(guarded.clone()).after.unwrap();
    assert_eq!(
        (set.uid, set.gid, set.mode, set.modified),
        (12345, 54321, 0o444, time)
    );
    assert_eq!(v3.status(guarded), Status::NotSync);
}

#[test]
fn listings_fit_their_counts_and_give_each_name_once() {
    let (_cluster, mut v3) = start();
    let mut expected = vec![".".to_owned(), "..".to_owned()];
    for number in 0..40 {
        expected.push(format!("{}{number}", "n".repeat(number)));
        v3.file(&expected[number + 2]);
    }
    let root = v3.root.clone();
    let listing = |cookie, count| ReadDirArgs {
        directory: root.clone(),
        cookie,
        verifier: Verifier::default(),
        count,
    };
    // The sizes of a READDIRPLUS reply, and of the names in it. Each binds in its turn.
    for (max_count, count) in [(None, 400), (Some(1000), 1000), (Some(8192), 200)] {
        let (mut entries, mut eof) = (Vec::<Entry>::new(), false);
        while !eof {
            let listing = listing(entries.last().map_or(0, |entry| entry.cookie), count);
            let reply = v3.send(&match max_count {
                Some(max_count) => Args::ReadDirPlus(ReadDirPlusArgs { listing, max_count }),
                None => Args::ReadDir(listing),
            });
            assert!(reply.unread().len() - 4 <= max_count.unwrap_or(count) as usize);
            if max_count.is_none() {
                let page: ReadDirRes = result(reply).unwrap();
                entries.extend(page.entries);
                eof = page.eof;
                continue;
            }
            let page: ReadDirPlusRes = result(reply).unwrap();
            assert!(page.entries.len() * 28 <= count as usize);
            for EntryPlus { entry, attrs, file } in page.entries {
                assert_eq!(attrs, Some(v3.attrs(&file.unwrap())));
                assert_eq!(attrs.unwrap().file_id, entry.file_id);
                entries.push(entry);
            }
            eof = page.eof;
        }
        let names: Vec<_> = entries.into_iter().map(|entry| entry.name).collect();
        assert_eq!(names, expected);
    }
    assert_eq!(v3.status(Args::ReadDir(listing(0, 110))), Status::TooSmall);
}

#[test]
fn the_file_system_describes_itself_and_a_users_rights() {
    let (_cluster, mut v3) = start();
    let null = v3.rpc.attempt(Program::NFS3, 0, &[]).unwrap();
    assert!(null.unread().is_empty());
    let root = v3.root.clone();
    let info: FsInfoRes = v3.run(Args::FsInfo(root.clone()));
    assert_eq!([info.read.most, info.write.most], [MIB as u32; 2]);
    assert_eq!(info.properties, 0x1b);
    let limits: PathConfRes = v3.run(Args::PathConf(root.clone()));
    assert_eq!((limits.max_name_bytes, limits.max_links), (255, 65_000));
    let FsStatRes { bytes, files, .. } = v3.run(Args::FsStat(root.clone()));
    for room in [bytes, files] {
        assert!(0 < room.available && room.available <= room.free && room.free <= room.total);
    }

    let file = v3.file("file");
    let _: Wcc = v3.run(set_attr(&file, mode(0o604)));
    let _: Wcc = v3.run(set_attr(&root, mode(0o755)));
    v3.rpc.user = 1000;
    for (file, rights) in [
        (file.clone(), access::READ),
        (root, access::READ | access::LOOKUP),
    ] {
        let access = u32::MAX;
        let answer: AccessRes = v3.run(Args::Access(AccessArgs { file, access }));
        assert_eq!(answer.access, rights);
    }
    for (args, status) in [
        (write(&file, 0, Stable::FileSync, "x"), Status::Access),
        (set_attr(&file, size(1)), Status::Access),
        (set_attr(&file, mode(0o777)), Status::Perm),
        (Args::Remove(v3.at("file")), Status::Access),
        (mkdir(v3.at("new")), Status::Access),
    ] {
        assert_eq!(v3.status(args.clone()), status, "{args:?}");
    }
}

#[test]
fn failures_have_the_statuses_and_the_shapes_of_the_rfc() {
    let (_cluster, mut v3) = start();
    let (root, file) = (v3.root.clone(), v3.file("file"));
    let at = |name: &str| place(&root, name);
    let directory = v3.make(mkdir(at("dir")));
    let below = v3.make(mkdir(place(&directory, "below")));
    let unchecked = || CreateHow::Unchecked(mode(0o644));
    let mut forged = file.to_vec();
    *forged.last_mut().unwrap() ^= 1;
    let short = Args::Write(WriteArgs {
        file: file.clone(),
        offset: 0,
        count: 5,
        stable: Stable::FileSync,
        data: "four".into(),
    });
    for (args, status) in [
        (Args::GetAttr(Fh(forged.into())), Status::BadHandle),
        (Args::Lookup(at("absent")), Status::NoEnt),
        (Args::Lookup(place(&file, "x")), Status::NotDir),
        (Args::Lookup(at(&"n".repeat(256))), Status::NameTooLong),
        (Args::ReadLink(file.clone()), Status::Inval),
        (Args::Read(range(&directory, 0, 1)), Status::IsDir),
        (short, Status::Inval),
        (write(&file, u64::MAX, Stable::FileSync, "x"), Status::FBig),
        (set_attr(&file, size(u64::MAX)), Status::FBig),
        (Args::Commit(range(&directory, 0, 0)), Status::IsDir),
        (create(at("dir"), unchecked()), Status::Exist),
        (create(at(""), unchecked()), Status::Access),
        (create(at("a/b"), unchecked()), Status::Access),
        (mkdir(at("..")), Status::Exist),
        (symlink(at("file"), "x"), Status::Exist),
        (mknod(at("x"), Node::Regular), Status::BadType),
        (Args::Remove(at("dir")), Status::IsDir),
        (Args::Rmdir(at("file")), Status::NotDir),
        (Args::Rmdir(at("dir")), Status::NotEmpty),
        (Args::Rmdir(at(".")), Status::Inval),
        (rename(at("dir"), place(&below, "x")), Status::Inval),
        (rename(at("file"), at("dir")), Status::Exist),
        (link(&file, at("dir")), Status::Exist),
    ] {
        let mut reply = v3.send(&args);
        assert_eq!(reply.get(), Ok(status), "{args:?}");
        let now = result::<Attrs>(v3.send(&Args::GetAttr(args.object().clone()))).ok();
        match args {
            Args::Rename(_) => assert!(reply.get::<Wcc>().is_ok()),
            Args::Link(_) => assert!(reply.get::<Option<Attrs>>().is_ok()),
            _ => {}
        }
        match args {
            Args::GetAttr(_) => {}
            Args::Lookup(_) | Args::ReadLink(_) | Args::Read(_) => assert_eq!(reply.get(), Ok(now)),
            _ => {
                let Wcc { before, after } = reply.get().unwrap();
                assert_eq!((before, after), (now.map(Attrs::into), now), "{args:?}");
            }
        }
        reply.finish().unwrap();
    }
    let refusal = |v3: &mut V3, procedure| v3.rpc.attempt(Program::NFS3, procedure, &[]).err();
    assert_eq!(refusal(&mut v3, 22), Some(PROC_UNAVAIL));
    for procedure in 1..22 {
        assert_eq!(refusal(&mut v3, procedure), Some(GARBAGE_ARGS));
    }
}
