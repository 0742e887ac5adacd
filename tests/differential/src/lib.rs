//! The differential test's program. It makes the same random system calls on a local disk and on a
//! mount, as several users, and reports where the two differ.
//!
//! It runs in a guest, as [`serve`], and takes [`Order`]s from a [`Program`] on the host. Read `run`
//! first: it takes operations from `choose`, makes each `call` on both sides, and has `judge`
//! compare a `view` of each. All that NFS is excused from is in `excuses`.

mod call;
mod choose;
mod clock;
mod excuses;
mod judge;
mod link;
mod names;
mod run;
mod times;
mod user;
mod view;

pub use choose::{NARROW_UNIT, WIDE};
pub use excuses::Version;
pub use link::{Answer, HOST_VARIABLE, Order, Program, Setup, serve};
