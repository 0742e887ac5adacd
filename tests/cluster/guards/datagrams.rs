//! No reply over UDP is longer than its call, so a forged source gains an attacker nothing.

use std::{
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use bytes::Bytes;
use weft_client::Compound;
use weft_harness::{Cluster, Program, wait_for};
use weft_proto::{
    nfs3::{
        mount::{self, ExportRes, MountRes},
        nlm, portmap,
    },
    nfs4::{Stateid, Status, share},
    rpc::Credential,
    xdr::{Decoder, Xdr},
};

use super::{
    ADMIN, export, has_low_ports,
    holder::{Holder, mode},
    line::{Line, Locker},
    run, user,
};

const SYSTEM_ERROR: u32 = 5;

/// Checks the reply's length. Gives its result, or the `accept_stat` of a call that has none.
fn ask(
    server: SocketAddr,
    (program, number): (Program, u32),
    user: &Credential,
    args: &[u8],
) -> Result<Decoder, u32> {
    let header = [1, 0, 2, program.0, program.1, number].map(u32::to_be_bytes);
    let call = [header.as_flattened(), &user.to_bytes(), &[0; 8], args].concat();
    let socket = UdpSocket::bind((ADMIN.ip, 0)).unwrap();
    socket.connect(server).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(1)))
        .unwrap();
    let mut reply = vec![0; 1 << 16];
    let length = wait_for("a datagram", || {
        socket.send(&call).unwrap();
        socket.recv(&mut reply).ok()
    });
    assert!(length <= call.len(), "{program:?} {number}: {length} bytes");
    let mut reply = Decoder::new(Bytes::from(reply).slice(20..length));
    match reply.get().unwrap() {
        0 => Ok(reply),
        status => Err(status),
    }
}

#[test]
fn no_reply_is_longer_than_its_call() {
    run(async {
        if !has_low_ports() {
            return;
        }
        let cluster = Cluster::of(1, 1).start();
        let (mds, root, nobody) = (cluster.mds[0].nfs_address(), user(0), Credential::None);
        let path = |text: &str| Bytes::from(text.to_owned()).to_bytes();
        let long = format!("/{}", "n".repeat(200));
        export(&cluster, &format!("{long} --create --clients {}", ADMIN.ip));
        export(
            &cluster,
            &format!("/k --create --clients {} --sec krb5p,sys,none", ADMIN.ip),
        );
        let of_mount = |procedure: mount::Procedure| (Program::MOUNT, procedure.into());
        ask(mds, of_mount(mount::Procedure::Mount), &root, &path(&long)).unwrap();

        // A lock whose owner is much longer than a call to test it.
        let holder = Holder::new((ADMIN, mds), 2, &root, Compound::root()).await;
        let file = holder.open(share::READ).await.fh;
        let readable = Compound::at(&file).set_attr(Stateid::ANONYMOUS, &mode(0o644));
        holder.run(readable).await;
        let mut lock =
            nlm::LockArgs::from_bytes(Locker::new("host", &file).lock(true, false)).unwrap();
        lock.request.lock.party.owner = vec![1; 1000].into();
        let line = Line::new(ADMIN, mds, &root);
        assert_eq!(
            line.nlm(nlm::Procedure::Lock, lock.to_bytes()).await,
            Status::Ok
        );

        for (procedure, args) in [
            (of_mount(mount::Procedure::Dump), Bytes::new()),
            (of_mount(mount::Procedure::Export), Bytes::new()),
            (of_mount(mount::Procedure::Mount), path("/")),
            (
                (Program::NLM, nlm::Procedure::Test.into()),
                Locker::new("", &file).test(),
            ),
        ] {
            let refusal = ask(mds, procedure, &nobody, &args).err();
            assert_eq!(refusal, Some(SYSTEM_ERROR), "{procedure:?}");
        }
        let padded = ask(mds, of_mount(mount::Procedure::Export), &nobody, &[0; 512]);
        assert_eq!(padded.unwrap().get::<ExportRes>().unwrap().exports.len(), 3);

        // The shortest call that Linux makes still gets the handle, and the preferred flavor.
        let mut linux = root.user().unwrap().clone();
        linux.machine = "a".into();
        let mounted = ask(
            mds,
            of_mount(mount::Procedure::Mount),
            &Credential::Sys(linux),
            &path("/k"),
        );
        let mut mounted = mounted.unwrap();
        assert_eq!(mounted.get(), Ok(Status::Ok));
        assert_eq!(mounted.get::<MountRes>().unwrap().flavors, [390_005]);

        let mut targets = vec![
            (mds, Program::MOUNT),
            (mds, Program::NLM),
            (mds, Program::MONITOR),
        ];
        let portmapper = (mds.ip(), portmap::PORT).into();
        let versions = portmap::PORT_VERSION..=portmap::LAST_VERSION;
        targets.extend(versions.map(|it| (portmapper, Program(portmap::PROGRAM, it))));
        let shortest = [mount::PROGRAM, mount::VERSION, 0, 0, 0].map(u32::to_be_bytes);
        for (server, program) in targets {
            for number in 0..32 {
                drop(ask(server, (program, number), &nobody, &[]));
                drop(ask(
                    server,
                    (program, number),
                    &nobody,
                    shortest.as_flattened(),
                ));
            }
        }
    });
}
