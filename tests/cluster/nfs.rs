//! Ways to reach a cluster with the user-space client.

use std::{net::SocketAddr, time::Duration};

use tokio::{
    sync::broadcast,
    time::{sleep, timeout},
};
use weft_client::{Client, Compound, Options, Session};
use weft_harness::{Cluster, Node};
use weft_proto::{env::System, net::port, nfs4::*};

pub const MIB: u64 = 1 << 20;
/// Bounds a failing test only.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn mds_address(node: &Node) -> SocketAddr {
    SocketAddr::new(node.ip(), port::MDS_NFS)
}

pub fn addresses(cluster: &Cluster) -> Vec<SocketAddr> {
    cluster.mds.iter().map(mds_address).collect()
}

pub async fn client(cluster: &Cluster) -> Client {
    client_with(cluster, Options::default()).await
}

pub async fn client_with(cluster: &Cluster, options: Options) -> Client {
    Client::connect(&System::env(None), &addresses(cluster), options)
        .await
        .unwrap()
}

/// A new client's session, on NFSv4.2.
pub async fn session(cluster: &Cluster) -> Session {
    session_with(
        cluster,
        Options {
            minor_version: 2,
            ..Options::default()
        },
    )
    .await
}

pub async fn session_with(cluster: &Cluster, options: Options) -> Session {
    Session::connect(&System::env(None), &addresses(cluster), options)
        .await
        .unwrap()
}

/// The status of the operations, once the server has stopped asking for patience.
pub async fn status(session: &Session, ops: impl AsRef<[Op]>) -> Status {
    session.call(ops).await.unwrap().status
}

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !condition().await {
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(PATIENCE, poll)
        .await
        .unwrap_or_else(|_| panic!("gave up waiting for {what}"));
}

/// Waits for the first callback that `pick` accepts.
pub async fn callback<T>(
    callbacks: &mut broadcast::Receiver<CbOp>,
    pick: impl Fn(CbOp) -> Option<T>,
) -> T {
    loop {
        let op = timeout(PATIENCE, callbacks.recv())
            .await
            .expect("no callback came");
        if let Some(picked) = pick(op.unwrap()) {
            return picked;
        }
    }
}

/// An open file with a layout, and a session with the data server of its first stripe.
pub struct Direct {
    pub fh: Fh,
    pub open: Stateid,
    pub layout: Stateid,
    pub device: DeviceId,
    pub server: SocketAddr,
    pub ds: Session,
}

impl Direct {
    /// Opens `name` in the root, making it if need be.
    pub async fn open(mds: &Session, name: &str, access: u32) -> Self {
        let opened = mds
            .run(Compound::root().open("owner", name, access).get_fh())
            .await
            .unwrap();
        let (fh, open) = (
            opened.get_fh().unwrap().clone(),
            opened.open().unwrap().stateid.latest(),
        );
        let iomode = if access == share::READ {
            iomode::READ
        } else {
            iomode::RW
        };
        let granted = mds
            .run(Compound::at(&fh).layout_get(open, iomode))
            .await
            .unwrap();
        let granted = granted.layout_get().unwrap();
        let layout: FileLayout = granted.layouts[0].content.decode_files().unwrap();
        let info = mds
            .run(Compound::new().get_device_info(layout.device))
            .await
            .unwrap();
        let device: FileDevice = info
            .get_device_info()
            .unwrap()
            .address
            .decode_files()
            .unwrap();
        let first = device.stripe_indices[layout.first_stripe_index as usize];
        let server = device.servers[first as usize][0].socket_addr().unwrap();
        let ds = mds.connect_data_server(&[server]).await.unwrap();
        Self {
            fh,
            open,
            layout: granted.stateid,
            device: layout.device,
            server,
            ds,
        }
    }

    pub async fn read(&self, stateid: Stateid) -> Status {
        status(&self.ds, Compound::at(&self.fh).read(stateid, 0, 100)).await
    }

    pub async fn write(&self, stateid: Stateid, text: &'static str) -> Status {
        status(
            &self.ds,
            Compound::at(&self.fh).write(stateid, 0, Stable::FileSync, text),
        )
        .await
    }

    /// The start of the file, as the metadata server gives it to anyone.
    pub async fn content(&self, mds: &Session) -> String {
        let response = mds
            .run(Compound::at(&self.fh).read(Stateid::ANONYMOUS, 0, 100))
            .await
            .unwrap();
        String::from_utf8(response.read().unwrap().data.to_vec()).unwrap()
    }
}
