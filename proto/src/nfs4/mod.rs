//! The messages of NFSv4.1 (RFC 5661), NFSv4.2 (RFC 7862), extended attributes (RFC 8276) and
//! the OPEN extensions (RFC 9754).
//!
//! `ops.rs` lists the operations, and `compound.rs` frames them. A field is a plain `u32` where
//! a bad value has an error of its own; a bad value of any enumeration here is `BADXDR`.

pub mod attr;
mod base;
mod bitmap;
mod callback;
mod client;
mod compound;
mod io;
mod layout;
mod lock;
mod names;
mod open;
mod ops;
mod protect;
mod status;
#[cfg(test)]
mod tests;

pub use attr::Attrs;
pub use base::*;
pub use bitmap::Bitmap;
pub use callback::*;
pub use client::*;
pub use compound::*;
pub use io::*;
pub use layout::*;
pub use lock::*;
pub use names::*;
pub use open::*;
pub use ops::*;
pub use status::Status;

pub const PROGRAM: u32 = 100_003;
pub const VERSION: u32 = 4;
/// The version of the callback program, whose number the client chooses.
pub const CB_VERSION: u32 = 1;
/// The procedure number of both COMPOUND and CB_COMPOUND.
pub const COMPOUND: u32 = 1;
