//! The namespace: inodes, directories and permissions.
//!
//! Every function is synchronous and works in a transaction. One that fails may have written part
//! of its change; the caller rolls that back. Nothing here knows of clients or of data servers.

pub(crate) mod access;
pub(crate) mod acl;
pub(crate) mod attributes;
pub(crate) mod directory;
mod inode;
pub(crate) mod namespace;
pub(crate) mod parents;
mod path;
mod policy;
pub(crate) mod quota;
pub(crate) mod volume;
pub(crate) mod xattr;

#[cfg(test)]
mod tests;

pub(crate) use access::{Rights, User};
pub(crate) use directory::Name;
pub(crate) use inode::{Flags, INODES, Inode, Kind, MAX_FILE_BYTES, Moment, Time, mode};
pub(crate) use path::{as_meant, components, paths_of, resolve};
pub(crate) use policy::Policy;
