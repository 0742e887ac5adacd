//! What keeps hosts, users and peers from doing what they may not.

mod datagrams;
pub mod holder;
pub mod line;
mod peers;
pub mod releases;
mod table;
mod users;

use std::net::{IpAddr, TcpListener};

use weft_harness::{Cluster, Source};
use weft_proto::{nfs3::portmap, rpc::Credential};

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

/// Whether this process can have ports below 1024 at an address, port 111 among them. The cases
/// that need them are left out if not.
fn has_low_ports(ip: IpAddr) -> bool {
    let bound = TcpListener::bind((ip, portmap::PORT));
    if let Err(error) = &bound {
        eprintln!("skipping the cases that need port 111 or another below 1024: {error}");
    }
    bound.is_ok()
}
