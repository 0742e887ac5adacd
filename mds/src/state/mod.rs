//! What clients hold: identities, sessions, opens, locks, delegations and layouts.
//!
//! All of it is in replicated tables, so a new leader carries on with no grace period. Functions
//! here are synchronous rules over a transaction; leases, callbacks and waiting are the service's.

pub(crate) mod blocked;
pub(crate) mod client;
pub(crate) mod delegation;
pub(crate) mod device;
mod holding;
pub(crate) mod layout;
pub(crate) mod lock;
pub(crate) mod open;
pub(crate) mod owner;
pub(crate) mod session;

pub(crate) use client::{Client, ClientId};
pub(crate) use holding::{
    Holding, Holdings, RECALLS, REVOKED, STATES, State, StateId, StateRef, held_by,
};
pub(crate) use open::Share;
