//! What Weft puts on the wire: XDR, ONC RPC, NFS and the control protocol.
//!
//! This crate is internal to Weft. Its items are public only so that the other crates of the
//! workspace can use them, and may change in any release.
#![doc(hidden)]

pub mod complaint;
pub mod control;
pub mod dir;
pub mod env;
pub mod format;
pub mod handle;
pub mod http;
pub mod id;
pub mod lane;
pub mod machine;
pub mod metrics;
pub mod name;
pub mod net;
pub mod netlink;
pub mod nfs3;
pub mod nfs4;
pub mod report;
pub mod rpc;
pub mod session;
pub mod xdr;

/// Settings for a property test that runs the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
