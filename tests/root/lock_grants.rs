//! Calls from the server to a host's lock manager, which it finds on port 111.

use std::net::IpAddr;

use weft_client::{Client, Open, Options};
use weft_harness::{Cluster, Fault, LockHost, Lockd, Program, isolated, wait_until};
use weft_proto::{
    env::System,
    nfs3::nlm::{Procedure, Res, Status, TestArgs},
    nfs4::LockType,
};

/// Where the test's own calls come from.
const HERE: [u8; 4] = [192, 0, 2, 1];

/// Answers the next grant, and gives the address that it came from and the host that it is for.
fn answer_grant(lockd: &Lockd, status: Status) -> (IpAddr, String) {
    let cookie = "cookie".into();
    let (from, grant) = lockd.answer::<TestArgs>(Procedure::Granted, &Res { cookie, status });
    let host = String::from_utf8(grant.lock.party.host.into()).unwrap();
    (from, host)
}

#[test]
fn blocked_locks_are_granted_in_order_by_whoever_leads() {
    isolated(|| {
        let lockd = Lockd::listen(HERE.into());
        let mut cluster = Cluster::of(3, 1).start();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let servers = [0, 1, 2].map(|index| cluster.mds[index].ip());
        let file = runtime.block_on(async {
            let addresses = servers.map(|ip| format!("{ip}:2049"));
            let client = Client::connect(&System::env(None), &addresses, Options::default()).await;
            let client = client.unwrap();
            let file = client.open(client.root(), "file", Open::CREATE).await;
            let file = file.unwrap();
            file.lock(LockType::Write, 0, 1).await.unwrap();
            file
        });
        // Each asks another server, and must hear from that one.
        let [mut a, mut b, mut c] = [("a", 0), ("b", 1), ("c", 2)]
            .map(|(name, index)| LockHost::new(servers[index], name, file.fh()));
        let mut quitter = LockHost::new(servers[0], "quitter", file.fh());
        for host in [&mut quitter, &mut a, &mut b, &mut c] {
            assert_eq!(host.wait_lock(), Status::Blocked);
        }
        assert_eq!(quitter.cancel(), Status::Granted);
        cluster.lose_leader(Fault::Kill, || {});

        runtime.block_on(file.close()).unwrap();
        let granted = answer_grant(&lockd, Status::Granted);
        assert_eq!(granted, (servers[0], "a".into()));
        assert_eq!(quitter.test().unwrap().owner, "a");
        a.unlock();
        // A lock that its host refuses goes to the next in line.
        let refused = answer_grant(&lockd, Status::Denied);
        assert_eq!(refused, (servers[1], "b".into()));
        let granted = answer_grant(&lockd, Status::Granted);
        assert_eq!(granted, (servers[2], "c".into()));
        assert_eq!(quitter.test().unwrap().owner, "c");

        // A message gets its result in a call.
        let message = a.lock_args(false);
        a.rpc.call(Program::NLM, Procedure::LockMessage, &message);
        let (_, result) = lockd.answer::<Res>(Procedure::LockResult, &0u32);
        assert_eq!(result.status, Status::Denied);

        // A host that cannot be called back gets no lock until it asks again.
        drop(lockd);
        assert_eq!(a.wait_lock(), Status::Blocked);
        c.unlock();
        assert_eq!(quitter.test(), None);
        wait_until("the lock", || a.wait_lock() == Status::Granted);
    });
}
