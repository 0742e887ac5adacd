//! Exports, accounts and quotas with the real client, and the rules that take root to test.

use weft_client::{Compound, Options, Session};
use weft_harness::{Cluster, Guest, Kernel, Source, Visitor, isolated, shell};
use weft_proto::{nfs4::Status, rpc::Credential};

use crate::overfill::overfill;

#[test]
fn linux_is_held_to_its_groups_its_quota_and_its_export() {
    isolated(|| {
        add_accounts();
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(1, 3).start();
        guest.mount(cluster.nfs_ip(), "defaults");
        overfill(&cluster, &mut guest, 16);
        an_export_is_all_that_a_host_sees_until_it_is_removed(&cluster, &mut guest);
        groups_and_names_come_from_the_server(&mut cluster, &mut guest);
    });
}

/// In the test's own mount namespace, `many` is in the groups 5001 to 5020 and `few` in none.
fn add_accounts() {
    shell(
        "cp /etc/passwd /etc/group /run
         echo 'many:x:4000:4000::/:/bin/false' >>/run/passwd
         echo 'few:x:4001:4001::/:/bin/false' >>/run/passwd
         for gid in {5001..5020}; do echo team$gid:x:$gid:many; done >>/run/group
         mount --bind /run/passwd /etc/passwd
         mount --bind /run/group /etc/group",
    );
}

fn an_export_is_all_that_a_host_sees_until_it_is_removed(cluster: &Cluster, guest: &mut Guest) {
    let (server, host) = (cluster.nfs_ip(), guest.ip().to_string());
    let export = |words: &[&str]| {
        cluster
            .weft(&[&["export"], words, &["--clients", &host]].concat())
            .ok()
    };
    guest.run("umount /mnt");
    export(&["add", "/", "--deny"]);
    export(&["add", "/teams/red", "--create", "--privileged-ports"]);
    export(&["add", "/teams/blue", "--create", "--read-only"]);
    let unprivileged = format!("mount -t nfs -o vers=4.1,noresvport {server}:/teams/red /mnt");
    assert_ne!(guest.attempt(&unprivileged).code, Some(0));
    guest.mount(server, "defaults");
    assert_eq!(
        guest.run("cd /mnt; echo * */*"),
        "teams teams/blue teams/red"
    );
    let refused = guest.attempt("touch /mnt/teams/blue/file").stdout;
    assert!(refused.contains("Read-only file system"), "{refused}");

    guest.run("echo >/mnt/teams/red/file");
    assert_eq!(guest.run("stat -c %u /mnt/teams/red/file"), "65534");
    let before: u64 = cluster
        .ds_numbers(&cluster.led_status(), "direct_write_bytes")
        .iter()
        .sum();
    guest.spawn(
        "write",
        "dd if=/dev/zero of=/mnt/teams/red/file bs=4K count=1M oflag=direct",
    );
    cluster.wait_counted("direct_write_bytes", before + (64 << 10));
    export(&["rm", "/teams/red"]);
    let ended = guest.join("write").stdout;
    assert!(ended.contains("Permission denied"), "{ended}");
    export(&["rm", "/"]);
}

fn groups_and_names_come_from_the_server(cluster: &mut Cluster, guest: &mut Guest) {
    guest.run("cold; mkdir -m 070 /mnt/last; echo inside >/mnt/last/file; chown 4001:5020 /mnt/last/file; chgrp 5020 /mnt/last");
    let reads = |guest: &mut Guest, uid: u32, groups: &str| {
        let user = format!("setpriv --reuid {uid} --regid {uid} --groups {groups}");
        let read = guest.attempt(&format!(
            "cold; {user} sh -c 'ls /mnt/last && cat /mnt/last/file'"
        ));
        assert!(
            read.stdout == "file\ninside\n" || read.stdout.contains("Permission denied"),
            "{read:?}"
        );
        read.code == Some(0)
    };
    // In 20 groups; known, and claiming a group that it is not in; unknown.
    let users = [
        (4000, "$(seq -s, 5001 5020)"),
        (4001, "5020"),
        (4002, "5020"),
    ];
    assert_eq!(
        users.map(|(uid, groups)| reads(guest, uid, groups)),
        [false, true, true]
    );

    guest.run(
        "umount /mnt
         printf '[General]\\nDomain = example.com\\n' >/etc/idmapd.conf
         sed -i s/:4001:/:7001:/ /etc/passwd",
    );
    cluster.mds[0].terminate();
    let flags = ["--lookup-groups", "--owner-domain", "example.com"];
    cluster.mds[0].args.extend(flags.map(String::from));
    cluster.start();
    for version in ["3", "4.2"] {
        guest.mount(cluster.nfs_ip(), &format!("vers={version},nolock"));
        assert_eq!(
            users.map(|(uid, groups)| reads(guest, uid, groups)),
            [true, false, true]
        );
        // This client knows `few` by another number, which only a name can lead it to.
        let owner = if version == "3" { "4001" } else { "7001" };
        assert_eq!(guest.run("stat -c %u /mnt/last/file; umount /mnt"), owner);
    }
}

#[test]
fn an_ordinary_user_cannot_pass_for_its_host() {
    isolated(|| {
        let cluster = Cluster::of(1, 1).start();
        let rule = [
            "export",
            "add",
            "/a",
            "--create",
            "--privileged-ports",
            "--clients",
            "192.0.2.2",
        ];
        cluster.weft(&rule).ok();
        tokio::runtime::Runtime::new()
            .unwrap()
            .block_on(impersonate(&cluster));
    });
}

async fn impersonate(cluster: &Cluster) {
    let [kernel, user] = [true, false].map(|privileged| Source {
        ip: [192, 0, 2, 2].into(),
        privileged,
    });
    let (host, root) = (
        Visitor::connect(cluster, kernel).await,
        Credential::sys(0, 0),
    );
    let (file, at_ds) = (
        host.open("/a/file").await.unwrap(),
        host.ds.granted().session,
    );
    let ordinary = Visitor::connect(cluster, user).await;
    assert_eq!(
        ordinary.probe(&file, 0, &root).await,
        [[Status::Access; 2]; 4]
    );

    // Nor does the host's name let it end the host's state, or use that where any port will do.
    let impostor = Options {
        owner: host.options.owner.clone().map(|(name, _)| (name, [7; 8])),
        renew: false,
        backchannel: false,
        ..Options::default()
    };
    let (env, mds, ds) = (
        user.env(),
        cluster.mds[0].nfs_address(),
        cluster.ds[0].nfs_address(),
    );
    let refused = Session::connect(&env, &[mds], impostor.clone()).await;
    assert_eq!(refused.err().unwrap().status(), Some(Status::ClidInUse));
    let (session, open) = (
        Session::connect(&env, &[ds], impostor).await,
        host.open("/open").await.unwrap(),
    );
    let read = Compound::at(open.fh()).read(open.stateid(), 0, 1);
    assert_eq!(
        session.unwrap().call(read).await.unwrap().status,
        Status::BadStateid
    );

    assert_eq!(host.probe(&file, 0, &root).await, [[Status::Ok; 2]; 4]);
    assert_eq!(host.ds.granted().session, at_ds);
}
