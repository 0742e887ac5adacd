//! What keeps hosts, users and peers from doing what they may not.

mod datagrams;
pub mod holder;
pub mod line;
mod peers;
pub mod releases;
mod table;
mod users;

use weft_harness::{Cluster, Source, isolated_on_loopback};
use weft_proto::rpc::Credential;

const ALICE: u32 = 1000;
const BOB: u32 = 1001;
/// The host that may do anything.
const ADMIN: Source = Source::loopback(1);

fn user(uid: u32) -> Credential {
    Credential::sys(uid, uid)
}

/// Runs `weft export add` with words that have no spaces in them.
#[track_caller]
fn export(cluster: &Cluster, words: &str) {
    let words = ["export", "add"].into_iter().chain(words.split(' '));
    cluster.weft(&words.collect::<Vec<_>>()).ok();
}

/// Runs a test. As root that is in a network of its own, where it may have port 111 and the others
/// below 1024. It must be all that the test does.
fn run(test: impl Future<Output = ()>) {
    let run = || tokio::runtime::Runtime::new().unwrap().block_on(test);
    if has_low_ports() {
        isolated_on_loopback(run);
    } else {
        eprintln!("skipping the cases that need a port below 1024, and so root");
        run();
    }
}

fn has_low_ports() -> bool {
    rustix::process::geteuid().is_root()
}
