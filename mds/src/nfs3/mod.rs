//! The NFSv3 front end (RFC 1813): it turns procedures into calls on the service, and back.
//!
//! `call` runs one, and says which file has each. A client has no opens, so every READ and WRITE
//! is checked against permissions, share reservations and delegations by itself.

mod attributes;
mod call;
mod io;
mod mount;
mod names;
mod read_dir;
mod status;

pub(crate) use call::serve;
pub(crate) use mount::Mounts;
