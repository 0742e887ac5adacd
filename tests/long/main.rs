//! Soaks and benchmarks, which `tests/run` leaves out. They need root.
//!
//! Run one with `tests/soak NAME`.

mod data_servers;
mod exercise;
mod failover;
mod legacy;
#[path = "../cluster/movement.rs"]
mod movement;
#[path = "../root/overfill.rs"]
mod overfill;

/// What `movement` and `many_files` divide their sizes by.
const SHRINK: usize = 1;
mod install;
mod limits;
#[path = "../cluster/many_files.rs"]
mod many_files;
