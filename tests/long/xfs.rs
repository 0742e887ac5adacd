//! The tests of file data again, with every directory and image on XFS.

use std::{env, process::Command};

use weft_harness::{asset, shell};

const TESTS: &str = "package(weft-ds) \
    | binary(cluster) & test(/^(copies|damage|fencing|movement|nfs|protocol::ranges|stale|stored|transfer)::/) \
    | binary(root) & test(/^(copies|disks|files|matrix|power|restarts|truncation)::/)";

#[test]
fn the_data_tests_pass_on_xfs() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = scratch.path().join("xfs");
    shell(&format!(
        "dir='{}'; mkdir $dir; truncate -s 32g $dir.img; mkfs.xfs -q $dir.img",
        dir.display()
    ));
    // The mount ends with its namespace. The tests inside make their own, so this is not `isolated`.
    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "sh",
        "-ec",
        r#"mount -o loop "$TMPDIR.img" "$TMPDIR"; exec "$@""#,
        "sh",
    ]);
    command.arg(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.args([
        "nextest",
        "run",
        "--locked",
        "--lib",
        "--test=cluster",
        "--test=root",
    ]);
    for (name, _) in env::vars().filter(|(name, _)| name.starts_with("NEXTEST")) {
        command.env_remove(name);
    }
    command.args(["-E", TESTS]).current_dir(asset(".."));
    let status = command.env("TMPDIR", dir).env("TEST_FS", "xfs").status();
    assert!(status.unwrap().success());
}
