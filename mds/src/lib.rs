//! Weft's metadata server.
//!
//! Dependencies run one way: protocol front ends, then the file system and client state, then
//! the transaction in `store`, then `replica`, which makes transactions durable.
#![allow(dead_code, unused_imports)]

mod data;
mod error;
mod fleet;
mod fs;
mod nfs4;
mod replica;
mod server;
mod service;
mod state;
mod store;

pub use fleet::Settings as DataSettings;
