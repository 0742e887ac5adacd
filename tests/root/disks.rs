//! A data server's whole disk fails, hangs, runs out of inodes or is taken away.

use std::fs;

use serde_json::Value;
use weft_harness::{Cluster, Dataset, Image, Node, isolated, metric, shell, wait_until};

const KIB: usize = 1 << 10;

/// Two copies, with the first data server on an image that `make` mounts at a path.
fn cluster_on(
    servers: usize,
    args: &[&str],
    make: impl FnOnce(std::path::PathBuf) -> Image,
) -> (Cluster, Image) {
    let mut cluster = Cluster::of(1, servers).copies(2).mds_args(args).build();
    let image = make(cluster.local("disk"));
    cluster.ds[0].dir = image.0.join("ds");
    cluster.start();
    cluster.wait_healthy();
    (cluster, image)
}

fn warns(status: &Value, node: &Node, words: &str) -> bool {
    let mut lines = status["warnings"].as_array().into_iter().flatten();
    let has_both = |line: &str| line.contains(&node.ip().to_string()) && line.contains(words);
    lines.any(|line| line.as_str().is_some_and(has_both))
}

/// The servers that have a copy of a file in sync.
fn holders(cluster: &Cluster, path: &str) -> Vec<Vec<String>> {
    let layout: Value = serde_json::from_str(&cluster.insist(&["layout", path, "--json"])).unwrap();
    let addresses = |stripe: &Value| {
        let copies = stripe["copies"].as_array().unwrap().iter();
        let in_sync = copies.filter(|copy| copy["in_sync"] == true);
        in_sync.map(|copy| copy["address"].to_string()).collect()
    };
    layout["stripes"]
        .as_array()
        .unwrap()
        .iter()
        .map(addresses)
        .collect()
}

#[test]
fn an_idle_server_whose_file_system_aborts_is_named_and_replaced_while_it_runs() {
    isolated(|| {
        let ext4 = |path| Image::ext4(path, "256m", 4096);
        let (mut cluster, image) = cluster_on(3, &["--replace-after=3s"], ext4);
        let data = Dataset::write(&cluster, 6, 64 * KIB);
        cluster.insist(&["fsck"]);
        image.run("mount -o remount,abort $dir");
        let victim = &cluster.ds[0];
        cluster.wait_status("a warning", |status| warns(status, victim, "fails"));
        data.check();
        let host = format!("{}:", victim.ip());
        wait_until("two other copies of everything", || {
            let stripes = (0..6).flat_map(|file| holders(&cluster, &format!("/{file}")));
            let others =
                |copies: Vec<String>| copies.iter().filter(|it| !it.contains(&host)).count();
            stripes.map(others).all(|count| count == 2)
        });
        let metrics = victim.get("/metrics");
        assert_eq!(metric(&metrics, "weft_ds_disk_state", &["failing"]), 1.0);
        assert_eq!(victim.log().matches("the disk fails").count(), 1);
        assert!(cluster.ds[0].is_running());
        cluster.ds[1].terminate();
        data.check();
    });
}

#[test]
fn the_only_copy_is_read_from_a_file_system_that_has_become_read_only() {
    isolated(|| {
        let mut cluster = Cluster::of(1, 1).build();
        let image = Image::new(cluster.local("disk"), "256m");
        cluster.ds[0].dir = image.0.join("ds");
        cluster.start();
        let mut data = Dataset::write(&cluster, 2, 64 * KIB);
        // A file system with a file open for writing cannot be remounted.
        cluster.ds[0].terminate();
        cluster.start();
        image.run("for try in {1..100}; do mount -o remount,ro $dir && exit; done; exit 1");
        cluster.wait_status("a warning", |it| warns(it, &cluster.ds[0], "fails"));
        data.check();
        image.run("mount -o remount,rw $dir");
        data.scribble(64 * KIB);
        data.check();
    });
}

#[test]
fn a_frozen_server_is_named_refuses_clients_and_catches_up_after_the_thaw() {
    isolated(|| {
        let (mut cluster, image) = cluster_on(2, &[], |path| Image::new(path, "256m"));
        let mut data = Dataset::write(&cluster, 4, 256 * KIB);
        let victim = &cluster.ds[0];
        let frozen = image.freeze();
        data.scribble(256 * KIB);
        cluster.wait_status("a warning", |it| warns(it, victim, "does not answer"));
        assert!(std::net::TcpStream::connect(victim.nfs_address()).is_err());
        data.check();
        drop(frozen);
        cluster.wait_healthy();
        std::net::TcpStream::connect(victim.nfs_address()).unwrap();
        cluster.ds[1].terminate();
        data.check();
    });
}

#[test]
fn a_server_with_no_inodes_left_is_treated_as_full() {
    isolated(|| {
        let (mut cluster, image) = cluster_on(3, &[], |path| Image::ext4(path, "256m", 512));
        let mut data = Dataset::write(&cluster, 6, 64 * KIB);
        image.run("mkdir $dir/other; touch $dir/other/{1..512} 2>/dev/null || true");
        let victim = &cluster.ds[0];
        cluster.wait_status("a warning", |status| warns(status, victim, "inodes"));
        let components = victim.components();
        data.scribble(6 * 16 * KIB);
        data.add(6, 64 * KIB);
        data.check();
        assert_eq!(victim.components(), components);

        // Its groups change, and it must record that before it takes another write.
        cluster.ds[1].terminate();
        data.scribble(12 * 16 * KIB);
        data.check();
        let victim = &cluster.ds[0];
        fs::remove_dir_all(image.0.join("other")).unwrap();
        cluster.wait_status("the warning to go", |it| !warns(it, victim, "inodes"));
    });
}

#[test]
fn a_directory_that_is_replaced_under_its_server_is_noticed() {
    isolated(|| {
        let mut cluster = Cluster::of(1, 2).copies(2).start();
        let mut data = Dataset::write(&cluster, 4, 64 * KIB);
        let dir = cluster.ds[0].dir.display().to_string();
        cluster.ds[0].pause();
        shell(&format!(
            "cp -a {dir} {dir}.copy; rm -r {dir}; mv {dir}.copy {dir}"
        ));
        cluster.ds[0].resume();
        let victim = &cluster.ds[0];
        cluster.wait_status("a warning", |it| warns(it, victim, "removed or replaced"));
        data.scribble(64 * KIB);
        cluster.ds[0].terminate();
        cluster.start();
        cluster.wait_healthy();
        cluster.ds[1].terminate();
        data.check();
    });
}
