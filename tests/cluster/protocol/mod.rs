//! What RFC 5661 and RFC 7862 ask of a server and Linux never or seldom tries.

mod attributes;
mod delegations;
mod layouts;
mod locks;
mod ranges;
mod sessions;
mod state;

use weft_client::{Compound, Session};
use weft_harness::Cluster;
use weft_proto::nfs4::*;

use crate::nfs::{session, status};

/// A small cluster, and a session with it.
async fn start() -> (Cluster, Session) {
    let cluster = Cluster::of(1, 2).start();
    let session = session(&cluster).await;
    (cluster, session)
}

/// Opens `name` in the root for reading and writing, making it if need be.
async fn open(session: &Session, name: &str) -> (Fh, Stateid) {
    let response = session
        .run(Compound::root().open("owner", name, share::BOTH).get_fh())
        .await
        .unwrap();
    (
        response.get_fh().unwrap().clone(),
        response.open().unwrap().stateid,
    )
}

async fn attrs(session: &Session, fh: &Fh, numbers: &[u32]) -> Attrs {
    let response = session
        .run(Compound::at(fh).get_attr(numbers))
        .await
        .unwrap();
    Attrs::decode(response.get_attr().unwrap()).unwrap()
}

/// Runs each request in turn, and checks how it ends.
async fn expect(session: &Session, cases: impl IntoIterator<Item = (Compound, Status)>) {
    for (ops, expected) in cases {
        assert_eq!(status(session, &ops).await, expected, "{ops:?}");
    }
}
