//! Tests that need root: the real Linux client, network faults and loop devices.
//!
//! Plain `cargo test` leaves them out. Run them with `cargo nextest run --test root`.

mod compose;
mod copies;
mod differential;
mod disks;
mod everyday;
mod failover;
mod files;
mod foreign;
mod full_metadata;
mod kerberos;
mod large_directory;
mod leader_failures;
mod legacy;
mod lock_grants;
mod matrix;
mod monitoring;
mod overfill;
mod packaging;
mod partition;
mod posix;
mod power;
mod programs;
mod restarts;
mod setup;
mod sharing;
mod striping;
mod support;
mod tenants;
mod truncation;

/// What the tests that are shared with `tests/long` divide their sizes by.
const SHRINK: usize = 5;
