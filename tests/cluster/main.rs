//! Tests of real `weft` processes on loopback. They need no root and run in parallel.

mod command;
mod status;
mod up;
