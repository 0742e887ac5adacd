//! Tests of real `weft` processes on loopback. They need no root and run in parallel.

mod backup;
mod callbacks;
mod command;
mod fencing;
mod membership;
mod nfs;
mod protocol;
mod replay;
mod status;
mod transfer;
mod up;
