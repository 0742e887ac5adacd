//! The machine's own limits: what TCP and the disk do with no NFS in the way.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    thread,
    time::Instant,
};

use weft_harness::noise;

const BLOCK_BYTES: usize = 1 << 20;

/// MiB/s over one loopback connection, sending `mib` distinct MiB `passes` times, as a cached read
/// of a file that large does.
pub fn tcp(mib: usize, passes: usize) -> f64 {
    let data = noise(1, BLOCK_BYTES).repeat(mib);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (mut receiver, mut block) = (listener.accept().unwrap().0, vec![0; BLOCK_BYTES]);
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            let blocks = data.chunks(BLOCK_BYTES).cycle().take(mib * passes);
            blocks.for_each(|block| sender.write_all(block).unwrap());
        });
        (0..mib * passes).for_each(|_| receiver.read_exact(&mut block).unwrap());
    });
    (mib * passes) as f64 / start.elapsed().as_secs_f64()
}

/// MiB/s for writing a new file in 1 MiB blocks and syncing it.
pub fn disk(mib: usize) -> f64 {
    let (block, mut file) = (noise(1, BLOCK_BYTES), tempfile::tempfile().unwrap());
    rustix::fs::sync();
    let start = Instant::now();
    (0..mib).for_each(|_| file.write_all(&block).unwrap());
    file.sync_data().unwrap();
    mib as f64 / start.elapsed().as_secs_f64()
}
