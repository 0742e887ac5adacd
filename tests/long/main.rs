//! Soaks and benchmarks, which `tests/run` leaves out. They need root.
//!
//! Run one with `cargo nextest run --release --test long --no-capture NAME`.
