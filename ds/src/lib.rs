//! Weft's data server.
//!
//! Requests come from clients (`nfs`, under `grants`) and from the metadata leader (a `job`,
//! by way of `files` or `lane`). Both reach a file through `stripe`, which has `copies` do each step
//! on every member of the replica group. `store` keeps this server's components on a `disk`, and
//! `heartbeat` keeps its lease and follows the leader's `clock`. `pulse` watches the disk, and shuts
//! the NFS `port` if that hangs.
//!
//! This crate is internal to Weft, and may change in any release.
#![doc(hidden)]

mod clock;
mod copies;
mod disk;
mod error;
mod facts;
mod files;
mod grants;
mod heartbeat;
mod http;
mod job;
mod lane;
mod naming;
mod nfs;
mod node;
mod port;
mod pulse;
mod server;
mod store;
mod stripe;

pub use server::{Config, Error, Server};

/// A data server without sockets or a real disk, for Weft's simulation. It may change in any release.
#[doc(hidden)]
pub mod sim {
    pub use crate::{
        disk::{Blocks, Damage, MemoryDisk, Part, Snapshot},
        node::{Node, Options},
    };
}
