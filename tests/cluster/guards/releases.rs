//! Releasing needs what locking needed.

use weft_client::Compound;
use weft_harness::{Cluster, Host, Lockd, Program, Source};
use weft_proto::{
    nfs3::nlm::{Procedure, monitor},
    nfs4::{Status, share},
};

use super::{
    ADMIN, export, has_low_ports,
    holder::{Holder, Way, close, unlock},
    line::{Line, Locker},
    run, user,
};

/// Sends each of the ways to free a host's lock on a file, and gives how they ended. `elsewhere` is
/// the same host's lock on a file that anybody may lock.
pub async fn try_to_free(line: &Line, host: &Locker, elsewhere: &Locker) -> [Status; 6] {
    let notice = async |program, number| {
        let reply = line.call(program, number, host.restart()).await;
        reply.err().unwrap_or(Status::Ok)
    };
    [
        line.nlm(Procedure::Unlock, host.unlock()).await,
        line.nlm(Procedure::Cancel, host.cancel()).await,
        line.nlm(Procedure::Unshare, host.share(share::READ, share::NONE))
            .await,
        notice(Program::NLM, Procedure::FreeAll.into()).await,
        notice(Program::MONITOR, monitor::NOTIFY).await,
        line.nlm(Procedure::Lock, elsewhere.lock(false, true)).await,
    ]
}

#[test]
fn a_high_port_frees_nothing_that_needed_a_low_one() {
    run(async {
        if !has_low_ports() {
            return;
        }
        let host = Host::claim();
        let mut cluster = Cluster::of(1, 1).start();
        let (mds, root, ip) = (cluster.mds[0].nfs_address(), user(0), host.ip);
        let [low, high] = [true, false].map(|privileged| Source { ip, privileged });
        export(
            &cluster,
            &format!("/a --create --clients {ip} --squash none --privileged-ports"),
        );
        let inside = Holder::new((low, mds), 0, &root, Compound::root().lookup("a")).await;
        let outside = Holder::new((ADMIN, mds), 2, &root, Compound::root()).await;
        let (file, public) = (
            inside.open(share::READ).await,
            outside.open(share::READ).await,
        );
        let (open, lock) = (inside.open(share::READ).await, inside.locked().await);
        let [kernel, ordinary, admin] = [low, high, ADMIN].map(|it| Line::new(it, mds, &root));
        let [held, elsewhere] = [&file, &public].map(|it| Locker::new("host", &it.fh));
        let is_free = async || {
            admin
                .nlm(Procedure::Test, Locker::new("rival", &file.fh).test())
                .await
        };
        assert_eq!(
            kernel.nlm(Procedure::Lock, held.lock(true, false)).await,
            Status::Ok
        );

        let bare = Way::Bare(ordinary.link.clone());
        for release in [close(&open), unlock(&lock)] {
            assert_eq!(bare.status(&root, &release).await, Status::Access);
        }
        assert_eq!(
            try_to_free(&ordinary, &held, &elsewhere).await,
            [Status::Access; 6]
        );
        assert_eq!(is_free().await, Status::Denied);

        // What the lock needed is stored, and holds when the rule is gone.
        export(&cluster, &format!("/a --clients {ip} --deny"));
        cluster.mds[0].kill();
        cluster.start();
        assert_eq!(
            try_to_free(&ordinary, &held, &elsewhere).await,
            [Status::Access; 6]
        );
        assert_eq!(is_free().await, Status::Denied);
        let notice = kernel.call(Program::MONITOR, monitor::NOTIFY, held.restart());
        notice.await.unwrap();
        crate::nfs::eventually("the lock to go", async || is_free().await == Status::Ok).await;
    });
}

#[test]
fn a_host_that_lost_its_export_while_it_waited_is_not_given_the_lock() {
    run(async {
        if !has_low_ports() {
            return;
        }
        let hosts = [Host::claim(), Host::claim()];
        let [_first, next] = hosts.each_ref().map(|it| Lockd::listen(it.ip));
        let cluster = Cluster::of(1, 1).start();
        let (mds, root) = (cluster.mds[0].nfs_address(), user(0));
        let holder = Holder::new((ADMIN, mds), 2, &root, Compound::root()).await;
        let locker = Locker::new("host", &holder.open(share::READ).await.fh);
        let admin = Line::new(ADMIN, mds, &root);
        assert_eq!(
            admin.nlm(Procedure::Lock, locker.lock(true, false)).await,
            Status::Ok
        );
        for &Host { ip, .. } in &hosts {
            let line = Line::new(
                Source {
                    ip,
                    privileged: false,
                },
                mds,
                &root,
            );
            assert_eq!(
                line.nlm(Procedure::Lock, locker.lock(true, false)).await,
                Status::Denied
            );
        }
        export(&cluster, &format!("/ --clients {} --deny", hosts[0].ip));
        assert_eq!(
            admin.nlm(Procedure::Unlock, locker.unlock()).await,
            Status::Ok
        );
        let granted = weft_proto::nfs3::nlm::Res {
            cookie: Default::default(),
            status: weft_proto::nfs3::nlm::Status::Granted,
        };
        next.answer::<u32>(Procedure::Granted, &granted);
    });
}
