//! What Weft puts on the wire: XDR, ONC RPC, NFS and the control protocol.
//!
//! This crate is internal to Weft. Its items are public only so that the other crates of the
//! workspace can use them, and may change in any release.
#![doc(hidden)]

pub mod control;
pub mod dir;
pub mod env;
pub mod id;
pub mod net;
