//! The mappings of component files, and all of the data server's `unsafe`.
//!
//! Touching a mapped page raises SIGBUS if the file was cut short or its sector is bad. So this
//! process never loads from or stores to a mapping. It only hands addresses to the kernel, which
//! reports the same faults as errors. Writes reach the same pages through `pwrite`.
#![allow(unsafe_code)]

use std::{
    collections::VecDeque, fs::File, io, ops::Range, os::fd::AsRawFd, sync::Arc, thread,
    time::Duration,
};

use bytes::Bytes;
use memmap2::{Advice, Mmap, MmapOptions};
use parking_lot::Mutex;

/// A mapping starts at a multiple of this.
const STRIDE: u64 = 256 << 20;
/// The longest loan. Mappings overlap by this much, so that no loan needs two.
const LOAN_BYTES_MAX: usize = 1 << 20;
const MAPPINGS_PER_FILE: usize = 4;
/// How long a truncation waits for replies that still point into the file.
const RETURN_WAIT_MILLISECONDS: u32 = 200;
const PAGE_BYTES_MIN: usize = 4096;

/// One file's mappings, the newest last.
#[derive(Default)]
pub(super) struct Mappings(Mutex<VecDeque<(u64, Arc<Mmap>)>>);

/// Part of a mapping, which it keeps alive.
pub(super) struct Loan {
    mapping: Arc<Mmap>,
    range: Range<usize>,
}

impl Mappings {
    pub fn loan(&self, file: &File, offset: u64, length: usize) -> io::Result<Loan> {
        assert!(length <= LOAN_BYTES_MAX);
        let (base, start) = (offset - offset % STRIDE, (offset % STRIDE) as usize);
        let range = start..start + length;
        let mut mappings = self.0.lock();
        if let Some((_, mapping)) = mappings.iter().find(|(at, _)| *at == base) {
            let mapping = mapping.clone();
            return Ok(Loan { mapping, range });
        }
        let mut options = MmapOptions::new();
        options.offset(base).len(STRIDE as usize + LOAN_BYTES_MAX);
        // SAFETY: The file changes, and may shrink, under the mapping. No Rust code reads the
        // bytes, so none can see that: a slice serves only as an address for a system call.
        let mapping = Arc::new(unsafe { options.map(file) }?);
        // A fault must not read in the pages around it, which nobody would check.
        mapping.advise(Advice::Random)?;
        if mappings.len() == MAPPINGS_PER_FILE {
            mappings.pop_front();
        }
        mappings.push_back((base, mapping.clone()));
        Ok(Loan { mapping, range })
    }

    /// Unmaps the file, and gives loans a moment to come back. One that is sent after its pages
    /// are cut off fails with EFAULT, which costs that client its connection.
    pub fn recall(&self) {
        let mappings = std::mem::take(&mut *self.0.lock());
        for _ in 0..RETURN_WAIT_MILLISECONDS {
            if mappings.iter().all(|(_, it)| Arc::strong_count(it) == 1) {
                break;
            }
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Loan {
    /// Whether every page is in memory.
    pub fn is_resident(&self) -> bool {
        let page = rustix::param::page_size();
        let start = self.range.start - self.range.start % page;
        let length = self.range.end - start;
        let mut flags = [0u8; LOAN_BYTES_MAX / PAGE_BYTES_MIN + 1];
        let flags = &mut flags[..length.div_ceil(page)];
        let address = self.mapping.as_ptr().wrapping_add(start).cast_mut();
        // SAFETY: The range is inside a live mapping and starts on a page, and `flags` has a byte
        // for each of its pages. The call does not touch the pages.
        let result = unsafe { libc::mincore(address.cast(), length, flags.as_mut_ptr()) };
        result == 0 && flags.iter().all(|flag| flag & 1 == 1)
    }

    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

/// Has the kernel begin to write a range back. A failure shows at the next sync.
pub(super) fn start_writeback(file: &File, range: Range<u64>) {
    let (offset, length) = (range.start as i64, (range.end - range.start) as i64);
    // SAFETY: The call takes no pointer, and the descriptor is open.
    unsafe {
        libc::sync_file_range(
            file.as_raw_fd(),
            offset,
            length,
            libc::SYNC_FILE_RANGE_WRITE,
        )
    };
}

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        &self.mapping[self.range.clone()]
    }
}
