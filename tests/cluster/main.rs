//! Tests of real `weft` processes on loopback. They need no root and run in parallel.

mod backup;
mod callbacks;
mod command;
mod copies;
mod damage;
mod fencing;
mod guards;
mod lanes;
mod legacy;
mod many_files;
mod membership;
mod metadata_disks;
mod monitoring;
mod movement;
mod namesakes;
mod nfs;
mod protocol;
mod replay;
mod secret;
mod security;
mod setup;
mod sharing;
mod stale;
mod status;
mod stored;
mod times;
mod tls;
mod transfer;
mod up;
mod upgrade;

/// What `movement` and `many_files` divide their sizes by.
const SHRINK: usize = 64;
