//! Soaks and benchmarks, which `tests/run` leaves out. They need root.
//!
//! Run one with `tests/soak NAME`.

mod address_change;
mod data_servers;
mod differential;
mod exercise;
mod failover;
mod hung_metadata;
mod install;
#[path = "../root/large_directory.rs"]
mod large_directory;
#[path = "../root/leader_failures.rs"]
mod leader_failures;
mod legacy;
mod limits;
#[path = "../cluster/many_files.rs"]
mod many_files;
#[path = "../root/matrix/mod.rs"]
mod matrix;
#[path = "../cluster/movement.rs"]
mod movement;
#[path = "../root/overfill.rs"]
mod overfill;
mod postgresql;
mod release;
mod restart;
mod rivals;
mod speed;
mod upgrade;
mod xfs;

/// What the tests that are shared with other targets divide their sizes by.
const SHRINK: usize = 1;
