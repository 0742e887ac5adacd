//! Things that ordinary programs do to files, and that NFS servers have got wrong.

use weft_harness::{Capture, Cluster, Guest, isolated};

use crate::support::{MIB, WRITTEN, client, copy_sources};

#[test]
fn permissions_holes_acls_and_attributes_work_as_on_a_local_disk() {
    isolated(|| {
        let capture = Capture::start();
        let cluster = Cluster::of(1, 3).start();
        let mut guest = client(&cluster);
        guest.keep(
            r#"as() { HOME=/tmp setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }"#,
        );
        the_creator_of_a_read_only_file_can_write_it(&cluster, &mut guest);
        holes_read_as_zeros_and_take_no_space(&cluster, &mut guest);
        any_bytes_make_a_name(&mut guest);
        acls_are_enforced_and_inherited(&mut guest);
        extended_attributes_are_kept(&mut guest);
        capture.finish();
    });
}

fn the_creator_of_a_read_only_file_can_write_it(cluster: &Cluster, guest: &mut Guest) {
    guest.make_noise("data", 3 * MIB);
    guest.run(
        r#"install -d -o 1000 /mnt/home
           as 1000 perl -MFcntl -MIO::Handle -e '
             sysopen(my $file, "/mnt/home/fixed", O_WRONLY | O_CREAT | O_EXCL, 0444) or die $!;
             local $/; print $file <STDIN>;
             $file->flush and $file->sync and close $file or die $!' </tmp/data
           cold; cmp /tmp/data /mnt/home/fixed"#,
    );
    assert_eq!(guest.run("stat -c '%a %u' /mnt/home/fixed"), "444 1000");
    assert_eq!(cluster.wait_counted(WRITTEN, 3 * MIB), [MIB; 3]);

    copy_sources(guest);
    guest.run("as 1000 git clone -q --no-local /tmp/tree.git /mnt/home/clone");
    guest.run("cold; as 1000 git -C /mnt/home/clone fsck --strict");
    let cloned = guest.run(r#"find /mnt/home/clone/{src,ds,.git/objects} -type f -printf '%s\n'"#);
    let cloned: u64 = cloned
        .lines()
        .map(|size| size.parse::<u64>().unwrap())
        .sum();
    cluster.wait_counted(WRITTEN, 3 * MIB + cloned);
}

fn holes_read_as_zeros_and_take_no_space(cluster: &Cluster, guest: &mut Guest) {
    let used = || cluster.ds.iter().map(|node| node.disk_bytes()).sum::<u64>();
    let before = used();
    guest.run(
        r#"for file in /tmp/sparse /mnt/sparse; do
             truncate -s 20G $file
             printf x | dd of=$file bs=1 seek=$((20 * 2**30 - 3000000)) conv=notrunc
           done
           cold
           for start in 0 2047 4095; do
             for flag in fullblock direct; do
               part() { dd status=none bs=5M skip=$start count=1 "$@"; }
               cmp <(part if=/tmp/sparse) <(part if=/mnt/sparse iflag=$flag)
             done
           done"#,
    );
    assert_eq!(
        guest.run("stat -c %s /mnt/sparse"),
        (20 * 1024 * MIB).to_string()
    );
    let reported: u64 = guest.run("du -B1 /mnt/sparse | cut -f1").parse().unwrap();
    assert!(reported <= 2 * MIB, "du shows {reported} bytes");
    assert!(used() <= before + 4 * MIB);
}

fn any_bytes_make_a_name(guest: &mut Guest) {
    guest.run(
        r#"names=($'caf\xe9' $'cafe\xcc\x81' $'caf\xc3\xa9' $'two\nlines' ' ' "$(printf %0255d 0)")
           for dir in /tmp/names /mnt/names; do mkdir $dir; (cd $dir; touch "${names[@]}"); done
           cold; diff -r /tmp/names /mnt/names"#,
    );
}

fn acls_are_enforced_and_inherited(guest: &mut Guest) {
    let can = |guest: &mut Guest, user: u32, action: &str| {
        let outcome = guest.attempt(&format!("cold; as {user} sh -c '{action}'"));
        let allowed = outcome.code == Some(0);
        assert!(
            allowed || outcome.stdout.contains("Permission denied"),
            "{outcome:?}"
        );
        allowed
    };
    guest.run("echo text >/mnt/private; chmod 600 /mnt/private");
    assert!(!can(guest, 1001, "cat /mnt/private"));
    guest.run("nfs4_setfacl -a A::1001:rtc /mnt/private");
    assert!(guest.run("nfs4_getfacl /mnt/private").contains("A::1001:r"));
    assert!(can(guest, 1001, "cat /mnt/private"));
    assert!(!can(guest, 1001, "echo more >>/mnt/private"));
    assert!(!can(guest, 1002, "cat /mnt/private"));
    guest.run("chmod 600 /mnt/private");
    assert!(!can(guest, 1001, "cat /mnt/private"));

    guest.run("nfs4_setfacl -s A::OWNER@:rwatTcC,A::EVERYONE@:rtc /mnt/private");
    assert_eq!(guest.run("stat -c %a /mnt/private"), "644");

    guest.run(
        "mkdir /mnt/team; nfs4_setfacl -a D:fd:1002:r /mnt/team
         mkdir /mnt/team/sub; echo text >/mnt/team/sub/file; chmod o+r /mnt/team/sub/file",
    );
    assert!(
        guest
            .run("nfs4_getfacl /mnt/team/sub/file")
            .contains("D::1002:r")
    );
    assert!(!can(guest, 1002, "cat /mnt/team/sub/file"));
}

fn extended_attributes_are_kept(guest: &mut Guest) {
    let attributes = guest.run(
        r#"cd /mnt; touch tagged
           setfattr -n user.colour -v red tagged; setfattr -n user.colour -v blue tagged
           setfattr -n user.bytes -v 0x00ff tagged
           setfattr -n user.gone -v 1 tagged; setfattr -x user.gone tagged
           cp --preserve=xattr tagged copy; cold; getfattr -d -e hex copy"#,
    );
    assert_eq!(
        attributes,
        "# file: copy\nuser.bytes=0x00ff\nuser.colour=0x626c7565"
    );
    let missing = guest.attempt("getfattr -n user.gone /mnt/tagged");
    assert!(missing.stdout.contains("No such attribute"), "{missing:?}");
}
