//! The system calls, and how each is made on one side.

use std::{
    fs::File,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use rustix::{
    fs::{
        self, Advice, AtFlags, CWD, FallocateFlags, FileType, Gid, Mode, OFlags, Timespec,
        Timestamps, Uid, XattrFlags,
    },
    io::{self, Errno},
};

use crate::{
    clock::{SECOND, Time},
    view::{self, Content, Depth, View},
};

pub const PAGE: u64 = 4096;
/// How many files can be open at once.
pub const SLOTS: usize = 6;
pub const NOISE_BYTES: usize = 5 << 20;
pub const MAX_XATTR_BYTES: usize = 8192;

/// Every write takes its bytes from here. None is zero, so none passes for a hole.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(0);
    let words = (0..NOISE_BYTES / 8).map(|_| random.u64(..) | 0x0101_0101_0101_0101);
    words
        .map(u64::to_le_bytes)
        .collect::<Vec<_>>()
        .into_flattened()
});

/// The place of an open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub usize);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Path(String),
    Open(Slot),
}

/// A piece of the noise.
#[derive(Clone, Copy, Debug)]
pub struct Data {
    pub start: usize,
    pub length: usize,
}

impl Data {
    fn bytes(self) -> &'static [u8] {
        &NOISE[self.start..][..self.length]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Range {
    pub offset: u64,
    pub length: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewTime {
    Omit,
    Now,
    At(Time),
}

#[derive(Clone, Debug)]
pub enum Call {
    Open(Slot, String, OFlags, Mode),
    Close(Slot),
    Read(Slot, Range),
    Write(Slot, u64, Data),
    Append(Slot, Data),
    MapWrite(Slot, u64, Data),
    Truncate(Target, u64),
    Punch(Slot, Range),
    Allocate(Slot, Range),
    /// From a range of one file, to an offset in another.
    Copy(Slot, Range, Slot, u64),
    Fsync(Slot),
    Fdatasync(Slot),
    Chmod(Target, Mode),
    Chown(Target, Option<u32>, Option<u32>),
    /// atime and mtime.
    Utimens(Target, NewTime, NewTime),
    SetXattr(String, &'static str, Data, XattrFlags),
    GetXattr(String, &'static str),
    RemoveXattr(String, &'static str),
    Mkdir(String, Mode),
    /// The new name, and what it points to.
    Symlink(String, String),
    Mknod(String, FileType, Mode, u64),
    Link(String, String),
    Rename(String, String),
    Unlink(String),
    Rmdir(String),
    List(String),
}

impl Call {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Open(_, _, flags, _) if flags.contains(OFlags::CREATE) => "create",
            Self::Open(..) => "open",
            Self::Close(_) => "close",
            Self::Read(..) => "read",
            Self::Write(..) => "write",
            Self::Append(..) => "append",
            Self::MapWrite(..) => "mmap",
            Self::Truncate(..) => "truncate",
            Self::Punch(..) => "punch",
            Self::Allocate(..) => "allocate",
            Self::Copy(..) => "copy",
            Self::Fsync(_) | Self::Fdatasync(_) => "fsync",
            Self::Chmod(..) => "chmod",
            Self::Chown(..) => "chown",
            Self::Utimens(..) => "utimens",
            Self::SetXattr(..) => "setxattr",
            Self::GetXattr(..) => "getxattr",
            Self::RemoveXattr(..) => "removexattr",
            Self::Mkdir(..) => "mkdir",
            Self::Symlink(..) => "symlink",
            Self::Mknod(..) => "mknod",
            Self::Link(..) => "link",
            Self::Rename(..) => "rename",
            Self::Unlink(_) => "unlink",
            Self::Rmdir(_) => "rmdir",
            Self::List(_) => "readdir",
        }
    }
}

/// What a call that succeeds gives back.
#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    /// The bytes that were written, copied, punched out or added.
    Count(u64),
    Bytes(Content),
    Names(Vec<String>),
}

/// The local directory or the mounted one, with the files that are open in it.
pub struct Side {
    pub root: PathBuf,
    files: [Option<File>; SLOTS],
    /// Flags that this side leaves out of each `open`.
    ignored: OFlags,
}

impl Side {
    pub fn new(root: PathBuf, ignored: OFlags) -> Self {
        Self {
            root,
            files: Default::default(),
            ignored,
        }
    }

    fn at(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    fn file(&self, slot: Slot) -> &File {
        self.files[slot.0].as_ref().expect("the slot is open")
    }

    /// Unlike `fstat`, this flushes nothing.
    fn size(&self, slot: Slot) -> io::Result<u64> {
        fs::seek(self.file(slot), fs::SeekFrom::End(0))
    }

    pub fn view(&self, target: &Target, depth: Depth) -> io::Result<View> {
        match target {
            Target::Path(path) => view::of_path(&self.at(path), depth),
            Target::Open(slot) => view::of_file(self.file(*slot), depth),
        }
    }

    pub fn make(&mut self, call: &Call) -> io::Result<Reply> {
        let count = |count| Reply::Count(count as u64);
        match *call {
            Call::Open(slot, ref path, flags, mode) => {
                let flags = (flags - self.ignored) | OFlags::NONBLOCK;
                let file = fs::open(self.at(path), flags, mode)?;
                // Read-ahead would hold the file open after `close`. A FIFO refuses the advice.
                _ = fs::fadvise(&file, 0, None, Advice::Random);
                self.files[slot.0] = Some(file.into());
            }
            Call::Close(slot) => close(self.files[slot.0].take().expect("the slot is open"))?,
            Call::Read(slot, range) => return view::read(self.file(slot), range).map(Reply::Bytes),
            Call::Write(slot, offset, data) => {
                return io::pwrite(self.file(slot), data.bytes(), offset).map(count);
            }
            Call::Append(slot, data) => return io::write(self.file(slot), data.bytes()).map(count),
            Call::MapWrite(slot, offset, data) => map_write(self.file(slot), offset, data)?,
            Call::Truncate(Target::Open(slot), size) => fs::ftruncate(self.file(slot), size)?,
            Call::Truncate(Target::Path(ref path), size) => truncate(&self.at(path), size)?,
            Call::Punch(slot, Range { offset, length }) => {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fs::fallocate(self.file(slot), flags, offset, length)?;
                return Ok(Reply::Count(
                    self.size(slot)?.saturating_sub(offset).min(length),
                ));
            }
            Call::Allocate(slot, Range { offset, length }) => {
                let before = self.size(slot)?;
                fs::fallocate(self.file(slot), FallocateFlags::empty(), offset, length)?;
                return Ok(Reply::Count(self.size(slot)?.saturating_sub(before)));
            }
            Call::Copy(from, range, to, offset) => {
                return copy(self.file(from), range, self.file(to), offset).map(Reply::Count);
            }
            Call::Fsync(slot) => fs::fsync(self.file(slot))?,
            Call::Fdatasync(slot) => fs::fdatasync(self.file(slot))?,
            _ => return self.make_on_metadata(call),
        }
        Ok(Reply::Done)
    }

    fn make_on_metadata(&self, call: &Call) -> io::Result<Reply> {
        let no_follow = AtFlags::SYMLINK_NOFOLLOW;
        match call {
            Call::Chmod(Target::Open(slot), mode) => fs::fchmod(self.file(*slot), *mode),
            Call::Chmod(Target::Path(path), mode) => fs::chmod(self.at(path), *mode),
            Call::Chown(target, uid, gid) => {
                let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
                match target {
                    Target::Open(slot) => fs::fchown(self.file(*slot), uid, gid),
                    Target::Path(path) => fs::chownat(CWD, self.at(path), uid, gid, no_follow),
                }
            }
            Call::Utimens(target, accessed, modified) => {
                let times = Timestamps {
                    last_access: timespec(*accessed),
                    last_modification: timespec(*modified),
                };
                match target {
                    Target::Open(slot) => fs::futimens(self.file(*slot), &times),
                    Target::Path(path) => fs::utimensat(CWD, self.at(path), &times, no_follow),
                }
            }
            Call::SetXattr(path, name, value, flags) => {
                fs::lsetxattr(self.at(path), *name, value.bytes(), *flags)
            }
            Call::GetXattr(path, name) => {
                return view::xattr(&self.at(path), name).map(Reply::Bytes);
            }
            Call::RemoveXattr(path, name) => fs::lremovexattr(self.at(path), *name),
            Call::Mkdir(path, mode) => fs::mkdir(self.at(path), *mode),
            Call::Symlink(path, text) => fs::symlink(text, self.at(path)),
            Call::Mknod(path, kind, mode, device) => {
                fs::mknodat(CWD, self.at(path), *kind, *mode, *device)
            }
            Call::Link(from, to) => fs::link(self.at(from), self.at(to)),
            Call::Rename(from, to) => fs::rename(self.at(from), self.at(to)),
            Call::Unlink(path) => fs::unlink(self.at(path)),
            Call::Rmdir(path) => fs::rmdir(self.at(path)),
            Call::List(path) => return view::list(&self.at(path)).map(Reply::Names),
            _ => unreachable!("{call:?} is on a file's data"),
        }
        .map(|()| Reply::Done)
    }
}

fn timespec(time: NewTime) -> Timespec {
    let (tv_sec, tv_nsec) = match time {
        NewTime::Omit => (0, fs::UTIME_OMIT),
        NewTime::Now => (0, fs::UTIME_NOW),
        NewTime::At(Time(time)) => (time.div_euclid(SECOND), time.rem_euclid(SECOND)),
    };
    Timespec { tv_sec, tv_nsec }
}

/// Either side may copy less than was asked, so this goes on to the end.
fn copy(from: &File, range: Range, to: &File, mut offset: u64) -> io::Result<u64> {
    let (mut source, end) = (range.offset, range.offset + range.length);
    loop {
        let rest = (end - source) as usize;
        let count = fs::copy_file_range(from, Some(&mut source), to, Some(&mut offset), rest)?;
        if count == 0 || source == end {
            return Ok(source - range.offset);
        }
    }
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).expect("an error from the kernel")
}

fn checked(status: libc::c_int) -> io::Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(errno(std::io::Error::last_os_error())),
    }
}

#[allow(unsafe_code)]
fn map_write(file: &File, offset: u64, data: Data) -> io::Result<()> {
    let mut options = memmap2::MmapOptions::new();
    // SAFETY: the range is inside the file, and nothing else changes the file meanwhile.
    let mut map =
        unsafe { options.offset(offset).len(data.length).map_mut(file) }.map_err(errno)?;
    map.advise(memmap2::Advice::Random).map_err(errno)?;
    map.copy_from_slice(data.bytes());
    Ok(())
}

/// Dropping a file would hide the error of a write that `close` flushes.
#[allow(unsafe_code)]
fn close(file: File) -> io::Result<()> {
    let file = std::mem::ManuallyDrop::new(file);
    // SAFETY: the descriptor is owned here, and is not used again.
    checked(unsafe { libc::close(file.as_raw_fd()) })
}

#[allow(unsafe_code)]
fn truncate(path: &Path, size: u64) -> io::Result<()> {
    let path = std::ffi::CString::new(path.as_os_str().as_encoded_bytes()).unwrap();
    // SAFETY: the path ends with a NUL, and outlives the call.
    checked(unsafe { libc::truncate(path.as_ptr(), size.cast_signed()) })
}
