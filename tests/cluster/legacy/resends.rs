//! A resent call gets its first reply, from whichever server leads.

use weft_harness::{Cluster, Fault};
use weft_proto::nfs3::*;

use super::{V3, create, link, mkdir, mknod, mode, rename, set_attr, size, symlink, write};

#[test]
fn each_change_is_made_once_whoever_gets_the_resend() {
    let mut cluster = Cluster::of(3, 1).start();
    let file = V3::mount(&cluster).file("file");
    let mut other = V3::mount(&cluster);
    let at = |name| other.at(name);
    let calls = [
        set_attr(&file, size(0)),
        create(at("new"), CreateHow::Guarded(mode(0o644))),
        mkdir(at("dir")),
        symlink(at("pointer"), "x"),
        mknod(at("fifo"), Node::Fifo(mode(0o644))),
        link(&file, at("link")),
        rename(at("link"), at("moved")),
        Args::Remove(at("moved")),
        Args::Rmdir(at("dir")),
    ];
    let mut sent = calls.map(|args| {
        let mut v3 = V3::mount(&cluster);
        let first = v3.send(&args).into_unread();
        assert_eq!(first[..4], [0; 4], "{args:?}");
        (v3, args, first)
    });
    let _: WriteRes = other.run(write(&file, 0, Stable::FileSync, "later"));

    let mut resend_all = |cluster: &Cluster| {
        // Two of each three come through a follower.
        for ((v3, args, first), node) in sent.iter_mut().zip(cluster.mds.iter().cycle()) {
            v3.rpc.redial(node.ip());
            assert_eq!(v3.rpc.resend().unread(), &first[..], "{args:?}");
        }
        assert_eq!(other.read(&file, 0, 100).data, "later");
        assert_eq!(other.status(Args::Lookup(other.at("dir"))), Status::NoEnt);
    };
    resend_all(&cluster);
    cluster.lose_leader(Fault::Kill, || {});
    resend_all(&cluster);
    cluster.kill();
    cluster.start();
    resend_all(&cluster);

    // With a new xid it is a new call.
    let (v3, args, _) = &mut sent[1];
    assert_eq!(v3.status(args.clone()), Status::Exist);
}
