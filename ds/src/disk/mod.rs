//! All that a data server asks of its disk. Any call may wait for it, unless it says otherwise.

mod map;
mod memory;
mod real;

use std::{fmt, io, ops::Range, sync::Arc};

use bytes::Bytes;
pub use memory::{Blocks, Damage, MemoryDisk, Part, Snapshot};
pub(crate) use real::{PULSE, RealDisk};
use weft_proto::{
    control::v1::{ComponentName, DiskSpace, ReplicaGroup},
    format::Format,
    id::{FileId, GroupId},
};

/// Names a component within its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub file: FileId,
    pub stripe: u32,
}

impl From<ComponentName> for Name {
    fn from(ComponentName { file, stripe }: ComponentName) -> Self {
        let file = FileId(file);
        Self { file, stripe }
    }
}

impl From<Name> for ComponentName {
    fn from(Name { file, stripe }: Name) -> Self {
        let file = file.0;
        Self { file, stripe }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub group: GroupId,
    pub name: Name,
}

/// The file's path in the server's directory.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { group, name } = self;
        write!(f, "groups/{group}/{}.{}", name.file, name.stripe)
    }
}

/// Who this data server is, and what it holds.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Manifest {
    #[prost(uint64, tag = "1")]
    pub ds: u64,
    /// 0 until it is first admitted.
    #[prost(fixed64, tag = "2")]
    pub cluster: u64,
    /// The last record of each group that it may have components of.
    #[prost(message, repeated, tag = "3")]
    pub groups: Vec<ReplicaGroup>,
}

/// Whatever exists when a disk is handed to a data server is durable.
pub(crate) trait Disk: Send + Sync {
    fn manifest(&self) -> io::Result<Option<Manifest>>;
    /// Atomic and durable.
    fn set_manifest(&self, manifest: &Manifest) -> io::Result<()>;
    /// The directory's format. Does not wait for the disk, but for a change of the manifest.
    fn format(&self) -> Format;
    /// Atomic and durable.
    fn raise_format(&self, format: Format) -> io::Result<()>;
    /// What the pulse file has on the medium. Empty if there is no such file.
    fn read_pulse(&self) -> io::Result<Vec<u8>>;
    /// Overwrites the start of the pulse file, first making it if need be. One sector is atomic.
    fn write_pulse(&self, content: &[u8], durably: bool) -> io::Result<()>;
    fn open(&self, key: Key) -> io::Result<Option<Arc<dyn File>>>;
    /// Opens a file, first making it if need be.
    fn create(&self, key: Key) -> io::Result<Arc<dyn File>>;
    /// Succeeds if there is no such file.
    fn remove(&self, key: Key) -> io::Result<()>;
    /// Moves a file out of its group, to where only an operator looks.
    fn set_aside(&self, key: Key) -> io::Result<()>;
    /// Makes the group's removals durable.
    fn sync_group(&self, group: GroupId) -> io::Result<()>;
    /// Tidies up after a group that has no file left.
    fn remove_group(&self, group: GroupId) -> io::Result<()>;
    /// In no particular order.
    fn list(&self, group: GroupId) -> io::Result<Vec<Name>>;
    fn used_bytes(&self, group: GroupId) -> io::Result<u64>;
    /// Does not wait.
    fn space(&self) -> io::Result<DiskSpace>;
    /// How many files may be open at once.
    fn open_files_max(&self) -> usize;
}

pub(crate) struct Stat {
    pub length: u64,
    pub allocated_bytes: u64,
    /// It still has its name.
    pub is_linked: bool,
    /// Moves whenever any program changes the file.
    pub change_time: i128,
}

/// No call brings more of a file into memory than it names, so the caller knows what to check.
pub(crate) trait File: Send + Sync {
    /// Does not wait.
    fn stat(&self) -> io::Result<Stat>;
    /// Fills `buffer`, with zeros past the end.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Gives at most 1 MiB for a socket, or nothing rather than wait; it may then have begun to read
    /// them in. If more than [`COPY_BYTES_MAX`] come back, only the kernel may look at them: they
    /// may be a mapping, which can fault.
    fn lend_cached(&self, offset: u64, length: usize) -> Option<Bytes>;
    /// Whether at most 1 MiB are all in memory. Does not wait.
    fn is_cached(&self, offset: u64, length: usize) -> bool;
    /// Starts to read a range in.
    fn prefetch(&self, range: Range<u64>);
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    fn set_length(&self, length: u64) -> io::Result<()>;
    /// Makes a range read as zeros. This and `allocate` keep the length.
    fn punch(&self, range: Range<u64>) -> io::Result<()>;
    fn allocate(&self, range: Range<u64>) -> io::Result<()>;
    /// Starts to write a range back, and promises nothing.
    fn start_writeback(&self, range: Range<u64>);
    /// Makes the content durable, and if asked the name too.
    fn sync(&self, with_name: bool) -> io::Result<()>;
    /// The first offset from here on that is not known to be a hole.
    fn next_data(&self, offset: u64) -> io::Result<Option<u64>>;
    /// The first offset from here on that is known to be a hole, or past the end.
    fn next_hole(&self, offset: u64) -> io::Result<u64>;
    /// Has later reads of a range come from the medium.
    fn forget(&self, range: Range<u64>);
}

/// A read of up to this many bytes is copied, which costs less than lending a mapping.
pub(crate) const COPY_BYTES_MAX: usize = 16 << 10;

/// Reads into a new buffer.
pub(crate) fn read_copy(file: &dyn File, offset: u64, length: usize) -> io::Result<Bytes> {
    let mut buffer = vec![0; length];
    file.read(offset, &mut buffer)?;
    Ok(buffer.into())
}

/// At most 1 MiB of zeros, without allocating.
pub(crate) fn zeros(length: usize) -> Bytes {
    static ZEROS: [u8; 1 << 20] = [0; 1 << 20];
    Bytes::from_static(&ZEROS[..length])
}
