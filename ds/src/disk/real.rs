//! A data server's directory: `groups/GROUP/FILE.STRIPE`, with the ids in decimal.

use std::{
    fs::{self, OpenOptions},
    io::{self, ErrorKind, IoSliceMut, Read},
    num::NonZeroU64,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use rustix::{
    fs::{Advice, FallocateFlags, OFlags, SeekFrom},
    io::{Errno, ReadWriteFlags},
    process::{Resource, Rlimit},
};
use weft_proto::{
    control::v1::DiskSpace,
    dir::{DataDir, DirError, Problem},
    format::Format,
    id::{FileId, GroupId},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    COPY_BYTES_MAX, Disk, File, Key, Manifest, Name, Stat, map::Mappings, read_copy, zeros,
};

const SET_ASIDE: &str = "damaged";
pub(crate) const PULSE: &str = "pulse";
const PULSE_BYTES_MAX: u64 = 4096;
/// With four mappings each, this stays well under the kernel's default limit of 65,530.
const OPEN_FILES_MAX: u64 = 8192;
/// ext4, XFS and Btrfs: syncing a new file also makes its name durable.
const NAME_FOLLOWS_FILE: [u32; 3] = [0xef53, 0x5846_5342, 0x9123_683e];

pub(crate) struct RealDisk {
    dir: DataDir,
    root: PathBuf,
    handle: fs::File,
    name_follows_file: bool,
    file_system: u64,
    open_files_max: usize,
}

impl RealDisk {
    pub fn new(dir: DataDir) -> io::Result<Self> {
        let root = dir.path().join("groups");
        let is_new = !root.try_exists()?;
        fs::create_dir_all(&root)?;
        let handle = fs::File::open(&root)?;
        if is_new {
            fs::File::open(dir.path())?.sync_all()?;
        } else {
            // An earlier process may have left writes in memory.
            rustix::fs::syncfs(&handle)?;
        }
        let kind = rustix::fs::fstatfs(&handle)?.f_type as u32;
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Ok(Self {
            name_follows_file: NAME_FOLLOWS_FILE.contains(&kind),
            file_system: xxh3_64_with_seed(&boot, handle.metadata()?.dev()),
            open_files_max: (raise_file_limit() / 4).clamp(16, OPEN_FILES_MAX) as usize,
            dir,
            root,
            handle,
        })
    }

    fn group_path(&self, group: GroupId) -> PathBuf {
        self.root.join(group.to_string())
    }

    fn path(&self, Key { group, name }: Key) -> PathBuf {
        (self.root).join(format!("{group}/{}.{}", name.file, name.stripe))
    }

    fn open_file(&self, key: Key, create: bool) -> io::Result<Arc<dyn File>> {
        let path = self.path(key);
        let (file, is_read_only) = match open(&path, true, create) {
            // A disk that takes no writes may still have the only good copy.
            Err(error) if !create && is_write_refused(&error) => (open(&path, false, false)?, true),
            other => (other?, false),
        };
        // The kernel's own read-ahead would bring in blocks that nobody checks.
        rustix::fs::fadvise(&file, 0, None, Advice::Random)?;
        Ok(Arc::new(RealFile {
            file,
            read_only: is_read_only.then(|| (path, OnceLock::new())),
            mappings: Mappings::default(),
            directory: (create && !self.name_follows_file).then(|| self.group_path(key.group)),
        }))
    }

    /// Calls `visit` with each of a group's components.
    fn walk(&self, group: GroupId, mut visit: impl FnMut(Name, fs::DirEntry)) -> io::Result<()> {
        let parse = |text: &str| {
            let (file, stripe) = text.split_once('.')?;
            let (file, stripe) = (FileId(file.parse().ok()?), stripe.parse().ok()?);
            Some(Name { file, stripe })
        };
        for entry in found(fs::read_dir(self.group_path(group)))?
            .into_iter()
            .flatten()
        {
            let entry = entry?;
            if let Some(name) = entry.file_name().to_str().and_then(parse) {
                visit(name, entry);
            }
        }
        Ok(())
    }
}

fn open(path: &Path, write: bool, create: bool) -> io::Result<fs::File> {
    let mut options = OpenOptions::new();
    options.read(true).write(write).create(create).mode(0o600);
    options.custom_flags(OFlags::NOATIME.bits() as i32);
    match options.open(path) {
        // Only a file's owner may leave its access time alone.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            options.custom_flags(0).open(path)
        }
        other => other,
    }
}

fn is_write_refused(error: &io::Error) -> bool {
    [ErrorKind::ReadOnlyFilesystem, ErrorKind::PermissionDenied].contains(&error.kind())
}

/// Takes all the descriptors that the process may have, and says how many that is.
fn raise_file_limit() -> u64 {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current, maximum });
    (rustix::process::getrlimit(Resource::Nofile).current).unwrap_or(u64::MAX)
}

fn cause(error: DirError) -> io::Error {
    match error.problem {
        Problem::Io(error) => error,
        _ => io::Error::other(error),
    }
}

fn found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Disk for RealDisk {
    fn manifest(&self) -> io::Result<Option<Manifest>> {
        self.dir.identity().map_err(io::Error::other)
    }

    fn set_manifest(&self, manifest: &Manifest) -> io::Result<()> {
        (self.dir.set_identity(manifest)).map_err(cause)
    }

    fn format(&self) -> Format {
        self.dir.format()
    }

    fn raise_format(&self, format: Format) -> io::Result<()> {
        self.dir.raise(format).map_err(cause)
    }

    fn read_pulse(&self) -> io::Result<Vec<u8>> {
        let mut content = Vec::new();
        if let Some(file) = found(fs::File::open(self.dir.path().join(PULSE)))? {
            let _ = rustix::fs::fadvise(&file, 0, None, Advice::DontNeed);
            file.take(PULSE_BYTES_MAX).read_to_end(&mut content)?;
        }
        Ok(content)
    }

    fn write_pulse(&self, content: &[u8], durably: bool) -> io::Result<()> {
        if durably {
            self.dir.check_in_place()?;
            weft_proto::dir::check_in_place(&self.root, &self.handle)?;
        }
        let mut options = OpenOptions::new();
        options.write(true).create(true).mode(0o600);
        let file = options.open(self.dir.path().join(PULSE))?;
        file.write_all_at(content, 0)?;
        if durably { file.sync_data() } else { Ok(()) }
    }

    fn open(&self, key: Key) -> io::Result<Option<Arc<dyn File>>> {
        found(self.open_file(key, false))
    }

    fn create(&self, key: Key) -> io::Result<Arc<dyn File>> {
        if let Some(file) = found(self.open_file(key, true))? {
            return Ok(file);
        }
        fs::create_dir_all(self.group_path(key.group))?;
        self.open_file(key, true)
    }

    fn remove(&self, key: Key) -> io::Result<()> {
        found(fs::remove_file(self.path(key))).map(drop)
    }

    fn set_aside(&self, key: Key) -> io::Result<()> {
        let (Key { group, name }, aside) = (key, self.dir.path().join(SET_ASIDE));
        fs::create_dir_all(&aside)?;
        let aside = aside.join(format!("{group}.{}.{}", name.file, name.stripe));
        found(fs::rename(self.path(key), aside)).map(drop)
    }

    fn sync_group(&self, group: GroupId) -> io::Result<()> {
        found(fs::File::open(self.group_path(group)))?.map_or(Ok(()), |it| it.sync_all())
    }

    fn remove_group(&self, group: GroupId) -> io::Result<()> {
        match found(fs::remove_dir(self.group_path(group))) {
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => self.sync_group(group),
            other => other.and_then(|_| self.handle.sync_all()),
        }
    }

    fn list(&self, group: GroupId) -> io::Result<Vec<Name>> {
        let mut names = Vec::new();
        self.walk(group, |name, _| names.push(name))?;
        Ok(names)
    }

    fn used_bytes(&self, group: GroupId) -> io::Result<u64> {
        let mut bytes = 0;
        self.walk(group, |_, entry| {
            bytes += entry.metadata().map_or(0, |it| it.blocks() * 512);
        })?;
        Ok(bytes)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let stat = rustix::fs::fstatvfs(&self.handle)?;
        Ok(DiskSpace {
            total_bytes: stat.f_blocks.saturating_mul(stat.f_frsize),
            free_bytes: stat.f_bfree.saturating_mul(stat.f_frsize),
            available_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
            total_inodes: stat.f_files,
            available_inodes: stat.f_favail,
            file_system: self.file_system,
        })
    }

    fn open_files_max(&self) -> usize {
        self.open_files_max
    }
}

struct RealFile {
    file: fs::File,
    /// Set if `file` is open only for reading: its path, and a way to write once the disk allows it.
    read_only: Option<(PathBuf, OnceLock<fs::File>)>,
    mappings: Mappings,
    /// Set if the file's name needs a sync of its own.
    directory: Option<PathBuf>,
}

impl RealFile {
    fn writer(&self) -> io::Result<&fs::File> {
        let Some((path, writer)) = &self.read_only else {
            return Ok(&self.file);
        };
        match writer.get() {
            Some(writer) => Ok(writer),
            None => open(path, true, false).map(|file| writer.get_or_init(|| file)),
        }
    }

    /// Gives false if the file system has no such operation.
    fn fallocate(&self, flags: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
        let flags = flags | FallocateFlags::KEEP_SIZE;
        match rustix::fs::fallocate(self.writer()?, flags, range.start, range.end - range.start) {
            Err(Errno::OPNOTSUPP) => Ok(false),
            other => Ok(other.map(|()| true)?),
        }
    }
}

impl File for RealFile {
    fn stat(&self) -> io::Result<Stat> {
        let stat = self.file.metadata()?;
        Ok(Stat {
            length: stat.len(),
            allocated_bytes: stat.blocks() * 512,
            is_linked: stat.nlink() > 0,
            change_time: i128::from(stat.ctime()) * 1_000_000_000 + i128::from(stat.ctime_nsec()),
        })
    }

    fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.file.read_at(buffer, offset) {
                Ok(0) => break,
                Ok(count) => (offset, buffer) = (offset + count as u64, &mut buffer[count..]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        buffer.fill(0);
        Ok(())
    }

    fn lend_cached(&self, offset: u64, length: usize) -> Option<Bytes> {
        if length <= COPY_BYTES_MAX {
            let mut buffer = vec![0; length];
            let slices = &mut [IoSliceMut::new(&mut buffer)];
            match rustix::io::preadv2(&self.file, slices, offset, ReadWriteFlags::NOWAIT) {
                Err(Errno::OPNOTSUPP) => {}
                count => return (count == Ok(length)).then(|| buffer.into()),
            }
        }
        let loan = self.mappings.loan(&self.file, offset, length).ok()?;
        match loan.is_resident() {
            true if length > COPY_BYTES_MAX => Some(loan.into_bytes()),
            true => read_copy(self, offset, length).ok(),
            false => None,
        }
    }

    fn is_cached(&self, offset: u64, length: usize) -> bool {
        (self.mappings.loan(&self.file, offset, length)).is_ok_and(|loan| loan.is_resident())
    }

    fn prefetch(&self, range: Range<u64>) {
        if let length @ Some(_) = NonZeroU64::new(range.end.saturating_sub(range.start)) {
            let _ = rustix::fs::fadvise(&self.file, range.start, length, Advice::WillNeed);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.writer()?.write_all_at(data, offset)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.mappings.recall();
        self.writer()?.set_len(length)
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        if self.fallocate(FallocateFlags::PUNCH_HOLE, &range)? {
            return Ok(());
        }
        let end = range.end.min(self.stat()?.length);
        (range.start..end)
            .step_by(1 << 20)
            .try_for_each(|offset| self.write(offset, &zeros((end - offset).min(1 << 20) as usize)))
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        // A file system that copies on write, such as ZFS, has nothing to reserve.
        self.fallocate(FallocateFlags::empty(), &range).map(drop)
    }

    fn start_writeback(&self, range: Range<u64>) {
        super::map::start_writeback(&self.file, range);
    }

    fn sync(&self, with_name: bool) -> io::Result<()> {
        if !with_name {
            return self.file.sync_data();
        }
        self.file.sync_all()?;
        let mut directories = self.directory.iter().flat_map(|it| it.ancestors().take(2));
        directories.try_for_each(|directory| fs::File::open(directory)?.sync_all())
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        match rustix::fs::seek(&self.file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        match rustix::fs::seek(&self.file, SeekFrom::Hole(offset)) {
            Err(Errno::NXIO) => Ok(offset),
            other => Ok(other?),
        }
    }

    fn forget(&self, range: Range<u64>) {
        // Mapped pages would stay.
        self.mappings.recall();
        let length = NonZeroU64::new(range.end - range.start);
        let _ = rustix::fs::fadvise(&self.file, range.start, length, Advice::DontNeed);
    }
}

#[cfg(test)]
mod tests {
    use std::{io::Write, os::unix::net::UnixStream};

    use weft_proto::dir::Role;

    use super::*;

    const LENGTH: usize = 2 * COPY_BYTES_MAX;

    #[test]
    fn a_manifest_that_finds_no_room_says_so() {
        let dir = tempfile::tempdir().unwrap();
        let disk = RealDisk::new(DataDir::open(dir.path(), Role::Ds, 1).unwrap()).unwrap();
        std::os::unix::fs::symlink("/dev/full", dir.path().join("identity.new")).unwrap();
        let error = disk.set_manifest(&Manifest::default()).unwrap_err();
        assert_eq!(Errno::from_io_error(&error), Some(Errno::NOSPC));
    }

    #[test]
    fn a_lent_mapping_shows_writes_and_a_truncation_under_it_is_an_error_and_no_signal() {
        let dir = tempfile::tempdir().unwrap();
        let disk = RealDisk::new(DataDir::open(dir.path(), Role::Ds, 1).unwrap()).unwrap();
        let (group, file) = (GroupId(1), FileId(2));
        let name = Name { file, stripe: 3 };
        let file = disk.create(Key { group, name }).unwrap();
        assert_eq!(disk.list(group).unwrap(), [name]);
        file.write(0, &[1; LENGTH]).unwrap();
        let lent = file.lend_cached(0, LENGTH).unwrap();
        file.write(0, &[2; LENGTH]).unwrap();

        let ((mut sender, mut receiver), mut received) = (UnixStream::pair().unwrap(), [0; LENGTH]);
        sender.write_all(&lent).unwrap();
        receiver.read_exact(&mut received).unwrap();
        assert_eq!(received, [2; LENGTH]);

        file.set_length(0).unwrap();
        let error = sender.write_all(&lent).unwrap_err();
        assert_eq!(Errno::from_io_error(&error), Some(Errno::FAULT));
        assert!(file.lend_cached(0, LENGTH).is_none());
    }
}
