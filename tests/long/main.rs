//! Soaks and benchmarks, which `tests/run` leaves out. They need root.
//!
//! Run one with `tests/soak NAME`.

mod data_servers;
mod exercise;
mod failover;
mod legacy;
#[path = "../cluster/movement.rs"]
mod movement;

/// What `movement` divides its sizes by.
const SHRINK: usize = 1;
mod install;
