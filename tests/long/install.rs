//! Weft as a user gets it from Git. This tests the last commit, not the work tree.

use std::{env, fs, process::Command};

use weft_harness::{Host, asset, noise, run, wait_until};

#[test]
fn cargo_install_from_git_gives_a_command_that_works_anywhere() {
    let scratch = tempfile::tempdir().unwrap();
    let repository = asset("..").canonicalize().unwrap();
    // A debug build in the usual directory finds the dependencies already built.
    let mut install = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    install.args(["install", "--locked", "--debug", "weft", "--git"]);
    install.arg(format!("file://{}", repository.display()));
    install.arg("--target-dir").arg(asset("../target"));
    run(install.arg("--root").arg(scratch.path())).ok();

    let weft = |args: &[&str]| {
        let mut command = Command::new(scratch.path().join("bin/weft"));
        command.env_clear().current_dir(&scratch).args(args);
        command
    };
    let (host, data) = (Host::claim(), noise(1, 5_000_000));
    let (ip, banner) = (host.ip.to_string(), scratch.path().join("banner"));
    let mut up = weft(&["up", "--listen", &ip, "--no-portmap"]);
    let mut up = up
        .stdout(fs::File::create(&banner).unwrap())
        .spawn()
        .unwrap();
    wait_until("the mount command", || {
        fs::read_to_string(&banner)
            .unwrap()
            .contains("mount -t nfs")
            || up.try_wait().unwrap().is_some()
    });
    fs::write(scratch.path().join("in"), &data).unwrap();
    let url = format!("nfs://{ip}/file");
    let outcomes = [["put", "in", &url], ["get", &url, "out"]].map(|args| run(&mut weft(&args)));
    up.kill().unwrap();
    up.wait().unwrap();
    for outcome in outcomes {
        outcome.ok();
    }
    assert!(fs::read(scratch.path().join("out")).unwrap() == data);
}
