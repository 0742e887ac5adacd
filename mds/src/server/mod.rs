//! A whole metadata server: its parts wired together, and its sockets.

mod reign;

pub(crate) use reign::{Reign, Reigns};
