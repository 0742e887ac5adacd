//! The messages of NFSv3 (RFC 1813) and of the programs that go with it.
//!
//! A reply is a [`Status`], then the procedure's result if that is `Ok`. Types whose form NFSv4
//! kept are taken from there.

mod args;
mod base;
pub mod mount;
pub mod nlm;
pub mod portmap;
mod results;

pub use args::*;
pub use base::*;
pub use results::*;

pub use crate::nfs4::{Fh, FileType, PROGRAM, SpecData, Stable, Verifier};

pub const VERSION: u32 = 3;
