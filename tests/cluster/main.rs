//! Tests of real `weft` processes on loopback. They need no root and run in parallel.

mod backup;
mod callbacks;
mod command;
mod copies;
mod damage;
mod fencing;
mod legacy;
mod membership;
mod monitoring;
mod movement;
mod nfs;
mod protocol;
mod replay;
mod status;
mod transfer;
mod up;

/// What `movement` divides its sizes by.
const SHRINK: usize = 64;
