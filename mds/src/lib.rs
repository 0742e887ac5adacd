//! Weft's metadata server.
//!
//! Dependencies run one way: protocol front ends, then the file system and client state, then
//! the transaction in `store`, then `replica`, which makes transactions durable.
#![allow(dead_code, unused_imports)]

mod fleet;
mod replica;
mod server;
mod store;

pub use fleet::Settings as DataSettings;
