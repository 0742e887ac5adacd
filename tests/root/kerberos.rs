//! Linux mounts with Kerberos, against MIT's KDC. The set-up is that of docs/encryption.md.

use std::{fmt::Write, fs};

use weft_client::{Link, Options};
use weft_harness::{Churn, Cluster, Guest, Kernel, isolated};
use weft_proto::{
    env::System,
    nfs4::{Op, Status},
};

use crate::support::{MIB, READ, WRITTEN, with_tools};

const FLAVORS: [&str; 3] = ["krb5", "krb5i", "krb5p"];

/// Starts a KDC, and gives every server its keytab. The private mounts of the test reach the
/// servers and the guest alike, so all have the same realm, host names and users.
fn start_realm(cluster: &mut Cluster) {
    let dir = cluster.local("").display().to_string();
    let mut hosts = format!("127.0.0.1 localhost\n{} nfs.weft.test\n", cluster.nfs_ip());
    hosts += "192.0.2.100 client0.weft.test client0\n";
    for node in &mut cluster.mds {
        node.args.push(format!("--keytab={dir}nfs.keytab"));
    }
    for (number, node) in cluster.ds.iter_mut().enumerate() {
        node.args.push(format!("--keytab={dir}ds{number}.keytab"));
        writeln!(hosts, "{} ds{number}.weft.test", node.ip()).unwrap();
    }
    fs::write(cluster.local("hosts"), hosts).unwrap();
    let settings = format!(
        "[libdefaults]
         default_realm = WEFT.TEST
         dns_lookup_kdc = false
         [realms]
         WEFT.TEST = {{
           kdc = 192.0.2.1
           database_name = {dir}principals
           key_stash_file = {dir}stash
         }}"
    );
    fs::write(
        cluster.local("krb5.conf"),
        settings.replace("\n         ", "\n"),
    )
    .unwrap();
    with_tools(&format!(
        "cd '{dir}'; cp /etc/passwd /etc/group .
         printf '%s::/:/bin/sh\n' alice:x:5001:5001 bob:x:5002:5002 eve:x:5003:5003 >>passwd
         echo team:x:6000:alice >>group
         for file in krb5.conf hosts passwd group; do mount --bind $file /etc/$file; done
         export KRB5_KDC_PROFILE=/dev/null
         kdb5_util create -s -P 'for this test alone'
         for user in alice bob; do kadmin.local addprinc -pw $user $user; done
         for host in nfs ds0 ds1 ds2 client0; do
           kadmin.local addprinc -randkey nfs/$host.weft.test
           kadmin.local ktadd -k $host.keytab nfs/$host.weft.test
         done
         krb5kdc </dev/null &>kdc.log"
    ));
}

fn export(cluster: &Cluster, path: &str, flavors: &str) {
    let rule = ["--clients=192.0.2.0/24", "--create", "--sec", flavors];
    (cluster.weft(&[&["export", "add", path], &rule[..]].concat())).ok();
}

#[track_caller]
fn assert_refused(guest: &mut Guest, script: &str, message: &str) {
    let outcome = guest.attempt(script);
    let is_refused = outcome.code != Some(0) && outcome.stdout.contains(message);
    assert!(is_refused, "{outcome:#?}");
}

/// With each flavor, a third of a file goes to each data server and comes back.
#[track_caller]
fn stripe_with_each_flavor(cluster: &Cluster, guest: &mut Guest, name: &str) {
    for flavor in FLAVORS {
        let status = cluster.led_status();
        let before = [WRITTEN, READ].map(|key| (key, cluster.ds_numbers(&status, key)));
        let file = format!("/media/{flavor}/{name}-{flavor}");
        guest.run(&format!(
            "as alice dd status=none if=/tmp/data of={file} bs=1M conv=fsync
             cold; as alice cmp /tmp/data {file}"
        ));
        for (key, before) in before {
            let expected: Vec<u64> = before.iter().map(|bytes| bytes + 2 * MIB).collect();
            let moved = cluster.wait_counted(key, expected.iter().sum());
            assert!(
                moved.iter().zip(&expected).all(|(a, b)| a >= b),
                "{moved:?}"
            );
        }
    }
}

#[test]
fn linux_stripes_with_each_kerberos_flavor_across_a_failover_and_is_refused_without() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 3)
            .service_address()
            .mds_args(&["--owner-domain=weft.test"])
            .build();
        start_realm(&mut cluster);
        let mut guest = Guest::boot(Kernel::V6_12);
        cluster.start();
        export(&cluster, "/secure", "krb5p,krb5i,krb5");
        export(&cluster, "/private", "krb5p");
        export(&cluster, "/open", "sys");
        log_in(&cluster, &mut guest);

        guest.run(
            "rpcdebug -m nfs -s mount
             for flavor in krb5 krb5i krb5p; do
               mount -m -t nfs -o sec=$flavor nfs.weft.test:/secure /media/$flavor
               grep -q \"/media/$flavor .*sec=$flavor,\" /proc/mounts
             done
             rpcdebug -m nfs -c mount",
        );
        stripe_with_each_flavor(&cluster, &mut guest, "before");
        users_are_their_principals(&mut guest);
        only_the_machine_manages_its_state(&cluster, &mut guest);

        // With no flavor given, Linux asks for one.
        guest
            .run("mount -t nfs nfs.weft.test:/private /mnt; grep ' /mnt .*sec=krb5p' /proc/mounts");
        let churn = Churn::start(&mut guest);
        let leader = cluster.leader();
        cluster.mds[leader].kill();
        cluster.leader_after(leader);
        churn.wait_progress();
        let journal = churn.finish();
        assert_eq!(guest.run("cold; cat /mnt/journal"), journal);
        stripe_with_each_flavor(&cluster, &mut guest, "after");

        older_versions_work(&mut guest);
        weaker_flavors_are_refused(&cluster, &mut guest);
        let status = cluster.led_status();
        let through_mds = cluster.ds_numbers(&status, "through_mds_write_bytes");
        assert!(through_mds.iter().sum::<u64>() < MIB, "{status:#}");
    });
}

fn log_in(cluster: &Cluster, guest: &mut Guest) {
    fs::copy(cluster.local("client0.keytab"), guest.shared("keytab")).unwrap();
    guest.make_noise("data", 6 * MIB);
    guest.keep(r#"as() { setpriv --reuid "$1" --regid "$(id -g "$1")" --init-groups "${@:2}"; }"#);
    guest.run(
        r#"cp "$SHARED/keytab" /etc/krb5.keytab
           printf '[General]\nDomain = weft.test\n' >/etc/idmapd.conf
           modprobe rpcsec_gss_krb5
           mount -m -t rpc_pipefs rpc_pipefs /run/rpc_pipefs
           rpc.gssd -p /run/rpc_pipefs
           for user in alice bob; do as $user kinit $user <<<$user; done"#,
    );
}

fn users_are_their_principals(guest: &mut Guest) {
    guest.run(
        "cd /media/krb5i; as alice chgrp team before-krb5i; as alice chmod 640 before-krb5i
         touch by-root; as bob touch by-bob",
    );
    let owners = guest.run("cd /media/krb5i; stat -c %u:%g before-krb5i by-bob by-root");
    assert_eq!(owners, "5001:6000\n5002:5002\n65534:65534");
    for user in ["bob", "root"] {
        let read = format!("as {user} head -c1 /media/krb5i/before-krb5i");
        assert_refused(guest, &read, "Permission denied");
    }
    // She has no ticket.
    assert_refused(
        guest,
        "as eve touch /media/krb5i/by-eve",
        "Permission denied",
    );
}

/// SP4_MACH_CRED.
fn only_the_machine_manages_its_state(cluster: &Cluster, guest: &mut Guest) {
    assert!(guest.run("dmesg").contains("minimal mode enabled"));
    let clients = cluster.weft(&["clients", "--json"]).ok();
    let clients: serde_json::Value = serde_json::from_str(&clients).unwrap();
    let id = u64::from_str_radix(clients[0]["id"].as_str().unwrap(), 16).unwrap();
    let destroy = async {
        let address = [format!("{}:2049", cluster.nfs_ip())];
        let link = Link::new(&System::env(None), &address, Options::default());
        link.send([Op::DestroyClientId(id)]).await.unwrap().status
    };
    let status = tokio::runtime::Runtime::new().unwrap().block_on(destroy);
    assert_eq!(status, Status::WrongCred);
}

fn older_versions_work(guest: &mut Guest) {
    for options in [
        "vers=4.0",
        "vers=3,port=2049,mountport=2049,proto=tcp,nolock",
    ] {
        guest.run(&format!(
            "mount -m -t nfs -o sec=krb5i,{options} nfs.weft.test:/secure /media/old
             as alice cmp -n 100000 /tmp/data /media/old/before-krb5i; umount /media/old"
        ));
    }
}

fn weaker_flavors_are_refused(cluster: &Cluster, guest: &mut Guest) {
    for (flavor, path) in [("sys", "secure"), ("krb5i", "private")] {
        let mount =
            format!("mount -m -t nfs -o vers=4.2,sec={flavor} nfs.weft.test:/{path} /media/weak");
        assert_refused(guest, &mount, "Operation not permitted");
    }
    // A client that has a layout already reads from the data servers until the rule changes.
    guest.run(
        "mount -t nfs -o sec=sys nfs.weft.test:/open /media/weak
         dd status=none if=/tmp/data of=/media/weak/file bs=1M conv=fsync",
    );
    guest.keep("exec 3</media/weak/file");
    let read = "dd status=none iflag=direct bs=1M count=3 of=/dev/null <&3";
    let before: u64 = cluster.ds_numbers(&cluster.led_status(), READ).iter().sum();
    guest.run(read);
    cluster.wait_counted(READ, before + 3 * MIB);
    export(cluster, "/open", "krb5");
    assert_refused(guest, read, "error reading");
    let metrics = cluster.ds.iter().map(|ds| ds.get("/metrics"));
    let metrics: String = metrics.collect();
    assert!(metrics.to_lowercase().contains("wrongsec"), "{metrics}");
}
