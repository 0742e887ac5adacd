//! How many threads serve the network.

use std::{io, num::NonZeroUsize, thread};

use tokio::runtime::{Builder, Runtime};

const THREADS_MAX: i64 = 1024;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// How many threads serve requests; others wait for the disk [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=THREADS_MAX))]
    threads: Option<u16>,
}

impl Options {
    /// The other half of the cores is for syncs, checksums and the kernel's own work.
    pub fn runtime(&self) -> io::Result<Runtime> {
        let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
        match self.threads.map_or(cores.div_ceil(2), usize::from) {
            // It runs tasks strictly in turn, so requests that come together share their writes.
            1 => Builder::new_current_thread().enable_all().build(),
            count => Builder::new_multi_thread()
                .worker_threads(count)
                .enable_all()
                .build(),
        }
    }
}
