//! A pNFS client in user space, for NFSv4.1 and 4.2.
//!
//! Start with [`Client`] and [`File`]. Below them, a [`Session`] sends any [`Compound`] to any
//! server, and a [`Link`] sends one with no session at all.
//!
//! A call survives the loss of its connection: it is sent again on the same slot, to whichever of
//! the server's addresses answers. The client caches no data or attributes and reclaims no state.
//!
//! This crate is internal to Weft, and may change in any release.
#![doc(hidden)]

mod callback;
mod client;
mod compound;
mod error;
mod file;
mod io;
mod layout;
mod link;
mod options;
mod session;
mod slots;
mod stat;
mod unstable;
mod url;

pub use client::{Client, Place, Traffic};
pub use compound::Compound;
pub use error::{Error, Result};
pub use file::{File, Open};
pub use link::Link;
pub use options::Options;
pub use session::Session;
pub use stat::{Entry, Stat};
pub use url::{Url, UrlError};
