//! What the real-kernel tests share.

use weft_harness::{Cluster, Guest, Kernel, asset, shell};

pub const MIB: u64 = 1 << 20;
pub const WRITTEN: &str = "direct_write_bytes";
pub const READ: &str = "direct_read_bytes";
pub const NFS4_OK: u32 = 0;
/// How Linux answers the recall of a layout that it is not using: it has forgotten it.
pub const NFS4ERR_NOMATCHING_LAYOUT: u32 = 10060;

/// Linux 6.12 with the cluster on `/mnt`, mounted with no options.
pub fn client(cluster: &Cluster) -> Guest {
    let mut guest = Guest::boot(Kernel::V6_12);
    guest.mount(cluster.nfs_ip(), "defaults");
    guest
}

/// Gives the guest Weft's own sources, as `/tmp/tree.tar` and as the repository `/tmp/tree.git`.
pub fn copy_sources(guest: &mut Guest) {
    shell(&format!(
        "cd '{}'; mkdir tree; cp -a '{}'/{{src,ds}} tree
         ln -s ../ds tree/src/link; ln tree/src/main.rs tree/hard-link; tar cf tree.tar tree
         export GIT_DIR=$PWD/tree.git GIT_CONFIG_GLOBAL=/dev/null
         git init -q --bare -b main
         git --work-tree=tree add -A
         git --work-tree=tree -c user.name=test -c user.email=test@example.com commit -qm tree
         git repack -qad; tar cf git.tar tree.git",
        guest.shared("").display(),
        asset("..").display(),
    ));
    guest.run(
        r#"cd /tmp; cp "$SHARED/tree.tar" .; tar xf "$SHARED/git.tar"
           git config --system safe.directory '*'"#,
    );
}

/// Runs a script that needs what `install-tools` put in its cache.
#[track_caller]
pub fn with_tools(script: &str) -> String {
    shell(&format!(
        ". '{}'\n{script}",
        asset("bin/paths.sh").display()
    ))
}
