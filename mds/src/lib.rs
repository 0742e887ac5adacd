//! Weft's metadata server.
//!
//! Dependencies run one way: protocol front ends, then the file system and client state, then
//! the transaction in `store`, then `replica`, which makes transactions durable.
//!
//! This crate is internal to Weft, and may change in any release.
#![doc(hidden)]

mod accounts;
mod data;
mod error;
mod exports;
mod fleet;
mod fs;
mod nfs3;
mod nfs4;
mod nlm;
mod replica;
mod server;
mod service;
mod state;
mod store;
mod witness;

pub use fleet::Settings as DataSettings;
pub use replica::{Backup, Restored};
pub use server::{Config, Error, Server, inspect_backup, restore};

/// A server without its sockets or its disk, for the simulation. It may change in any release.
#[doc(hidden)]
pub mod sim {
    pub use crate::{
        replica::{
            Seeds,
            memory::{Memory, Replicated},
            probe,
            storage::Limits,
        },
        server::{Node, Settings},
        service::Settings as ServiceSettings,
    };
}
