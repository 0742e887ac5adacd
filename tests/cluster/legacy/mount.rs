//! MOUNT (RFC 1813, appendix I).

use weft_harness::Program;
use weft_proto::{
    nfs3::{
        Status,
        mount::{DumpRes, ExportRes, Procedure},
    },
    rpc::flavor,
};

use super::{V3, bytes, mkdir, mount_path, place, start, symlink};

fn mounted(v3: &mut V3) -> Vec<bytes::Bytes> {
    let mut reply = v3.rpc.call(Program::MOUNT, Procedure::Dump, &bytes(""));
    let mounts = reply.get::<DumpRes>().unwrap().mounts;
    mounts.into_iter().map(|mount| mount.path).collect()
}

#[test]
fn any_directory_can_be_mounted_and_is_listed_until_it_is_unmounted() {
    let (_cluster, mut v3) = start();
    let outer = v3.make(mkdir(v3.at("outer")));
    let inner = v3.make(mkdir(place(&outer, "inner")));
    v3.make(symlink(v3.at("pointer"), "outer"));
    v3.file("file");

    let found = mount_path(&mut v3.rpc, "/outer/inner").unwrap();
    assert_eq!(found.root, inner);
    assert!(found.flavors.contains(&flavor::SYS));
    for (path, status) in [
        ("/absent", Status::NoEnt),
        ("/file", Status::NotDir),
        ("/file/x", Status::NotDir),
        ("/pointer", Status::NotDir),
        (&"n".repeat(256), Status::NameTooLong),
    ] {
        assert_eq!(mount_path(&mut v3.rpc, path), Err(status), "{path}");
    }
    assert_eq!(mounted(&mut v3), ["/", "/outer/inner"]);
    v3.rpc.call(Program::MOUNT, Procedure::Unmount, &bytes("/"));
    assert_eq!(mounted(&mut v3), ["/outer/inner"]);

    for (path, directory) in [
        ("", &v3.root),
        ("/..", &v3.root),
        ("outer//./inner/", &inner),
        ("/outer/inner/..", &outer),
    ] {
        let found = mount_path(&mut v3.rpc, path).map(|found| found.root);
        assert_eq!(found.as_ref(), Ok(directory), "{path}");
    }
    v3.rpc
        .call(Program::MOUNT, Procedure::UnmountAll, &bytes(""));
    assert!(mounted(&mut v3).is_empty());

    let mut reply = v3.rpc.call(Program::MOUNT, Procedure::Export, &bytes(""));
    let exports = reply.get::<ExportRes>().unwrap().exports;
    let paths: Vec<_> = exports.iter().map(|export| &export.path).collect();
    assert_eq!(paths, ["/"]);
}
