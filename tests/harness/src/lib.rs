//! Runs real `weft` processes, and real Linux clients, for tests.
//!
//! A [`Cluster`] gives each server an address of its own and the default ports. Ordinarily these
//! are loopback addresses, and no root is needed. Inside [`isolated`], each server is a host on a
//! private bridge, which a test can cut off and a [`Guest`] can mount.
//!
//! Every call blocks, and panics on failure. Processes end, and directories go, with their values.
//! A test that fails prints the end of each server's log.

mod capture;
mod churn;
mod cluster;
mod command;
mod dataset;
mod drive;
mod fault;
mod guest;
mod http;
mod image;
mod network;
mod nlm;
mod node;
mod rpc;
mod visitor;

use std::{
    path::{Path, PathBuf},
    thread::sleep,
    time::{Duration, Instant},
};

pub use capture::{Callback, Capture, Operation, Traffic};
pub use churn::Churn;
pub use cluster::{Builder, Cluster};
pub use command::{Outcome, SECRET, binary, run, shell, weft};
pub use dataset::{COMPONENT_DATA, Dataset};
pub use drive::{Defect, Drive};
pub use fault::Fault;
pub use guest::{Guest, Kernel, two_clients};
pub use http::{http_get, metric};
pub use image::{Frozen, Image};
pub use network::{Host, INSIDE, isolated, isolated_on_loopback};
pub use nlm::LockHost;
pub use node::Node;
pub use rpc::{Lockd, Program, Rpc};
pub use visitor::{Source, Verdicts, Visitor};

/// Generous, because it only bounds a failing test and the machine may be overloaded.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL_MIN: Duration = Duration::from_millis(20);
const POLL_MAX: Duration = Duration::from_millis(500);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        sleep((start.elapsed() / 4).clamp(POLL_MIN, POLL_MAX));
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// The path of a file under `tests/`.
pub fn asset(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(name)
}

/// Bytes that depend only on `seed`, with no run of zeros and no period.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut bytes = Vec::with_capacity(length + 8);
    while bytes.len() < length {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}
