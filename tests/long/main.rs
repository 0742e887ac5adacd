//! Soaks and benchmarks, which `tests/run` leaves out. They need root.
//!
//! Run one with `tests/soak NAME`.

mod exercise;
mod failover;
