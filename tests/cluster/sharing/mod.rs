//! A cluster that is shared by hosts which do not trust each other.

mod exports;
mod limits;
mod owners;
mod quotas;
mod rivals;

use weft_harness::{Cluster, Outcome, Source, Visitor};
use weft_proto::rpc::Credential;

/// The host that may do anything.
const ADMIN: Source = Source::loopback(1);
const A: Source = Source::loopback(2);
const B: Source = Source::loopback(3);

fn root() -> Credential {
    Credential::sys(0, 0)
}

/// Runs a verb whose words have no spaces in them.
#[track_caller]
fn weft(cluster: &Cluster, line: &str) -> Outcome {
    cluster.weft(&line.split_whitespace().collect::<Vec<_>>())
}

/// Shuts out all of loopback but [`ADMIN`], and gives `/a` to [`A`] and `/b` to [`B`].
async fn divide(cluster: &Cluster) -> [Visitor; 3] {
    for rule in [
        "/ --clients 127.0.0.0/8 --deny",
        "/ --clients 127.0.0.1 --squash none",
        "/a --clients 127.0.0.2 --squash none --create",
        "/b --clients 127.0.0.3 --squash none --create",
    ] {
        weft(cluster, &format!("export add {rule}")).ok();
    }
    [
        Visitor::connect(cluster, ADMIN).await,
        Visitor::connect(cluster, A).await,
        Visitor::connect(cluster, B).await,
    ]
}
