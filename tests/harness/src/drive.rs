//! A disk that fails on demand, under a real file system.
//!
//! The test serves the image of a loop device through FUSE. So a server meets a defect as it would
//! a real one: through the page cache, mappings, write-back and the journal.

use std::{
    fs::File,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyOpen, ReplyWrite, Request,
    WriteFlags,
};
use parking_lot::{Condvar, Mutex};

use crate::{Image, run};

const BYTES: u64 = 512 << 20;
const BLOCK: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// Reads fail until the block is written, as with a bad sector.
    Bad,
    Unreadable,
    Unwritable,
    /// Requests wait. A loop device takes them in turn, so the first holds up all others.
    Hung,
}

pub struct Drive {
    pub image: Image,
    surface: Arc<Surface>,
    _session: BackgroundSession,
}

#[derive(Default)]
struct Surface {
    /// With the bytes of the device that each covers.
    defects: Mutex<Vec<(Defect, Range<u64>)>>,
    mended: Condvar,
}

struct Device {
    file: File,
    surface: Arc<Surface>,
}

impl Drive {
    /// Call it inside `isolated`.
    pub fn new(mount_point: PathBuf) -> Self {
        let image = Image(mount_point);
        image.run(&format!("mkdir $dir; truncate -s {BYTES} $dir.img"));
        image.format();
        let (path, surface) = (
            image.0.with_added_extension("img"),
            Arc::<Surface>::default(),
        );
        let device = Device {
            file: File::options().read(true).write(true).open(&path).unwrap(),
            surface: surface.clone(),
        };
        let _session = fuser::spawn_mount(device, path, &Config::default()).unwrap();
        image.run("mount -o loop $dir.img $dir");
        Self {
            image,
            surface,
            _session,
        }
    }

    pub fn spoil_all(&self, defect: Defect) {
        self.surface.defects.lock().push((defect, 0..BYTES));
    }

    /// Spoils the blocks that hold a range of a file, and drops the file from the page cache.
    pub fn spoil(&self, defect: Defect, file: &Path, range: Range<u64>) {
        let map = run(Command::new("filefrag")
            .args(["-s", "-e", "-b4096"])
            .arg(file))
        .ok();
        let mut blocks = Vec::new();
        for line in map.lines() {
            let words = line
                .split([':', '.'])
                .map(|word| word.trim().parse::<u64>());
            // The extent's number, its first and last block in the file, and its first on the disk.
            if let [_, first, last, place, ..] = words.flatten().collect::<Vec<_>>()[..] {
                let wanted =
                    first.max(range.start / BLOCK)..range.end.div_ceil(BLOCK).min(last + 1);
                blocks.extend(wanted.map(|block| (place + block - first) * BLOCK));
            }
        }
        assert!(!blocks.is_empty(), "no blocks for {range:?} in {map}");
        let file = File::open(file).unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let defects = blocks.into_iter().map(|at| (defect, at..at + BLOCK));
        self.surface.defects.lock().extend(defects);
    }

    /// Ends every defect. A process that waits for a hung drive cannot be killed before this.
    pub fn mend(&self) {
        self.surface.defects.lock().clear();
        self.surface.mended.notify_all();
    }

    /// What a file system needs once it has met errors in its own blocks. Nothing may be using it.
    pub fn remount(&self) {
        (self.image).run("umount $dir; mount -o loop $dir.img $dir");
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        self.mend();
        let outcome = run(Command::new("umount").arg(&self.image.0));
        eprint!("{}", outcome.stderr);
    }
}

impl Surface {
    /// Waits while the range is hung, and then fails if it has one of the `fatal` defects.
    fn reach(&self, range: &Range<u64>, fatal: &[Defect]) -> Result<(), Errno> {
        let has = |defects: &[(Defect, Range<u64>)], kinds: &[Defect]| {
            let meets = |it: &Range<u64>| it.start < range.end && range.start < it.end;
            (defects.iter()).any(|(kind, place)| kinds.contains(kind) && meets(place))
        };
        let mut defects = self.defects.lock();
        (self.mended).wait_while(&mut defects, |it| has(it, &[Defect::Hung]));
        (!has(&defects, fatal)).then_some(()).ok_or(Errno::EIO)
    }
}

impl Filesystem for Device {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: BYTES,
            blocks: BYTES / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: BLOCK as u32,
        };
        reply.attr(&Duration::from_secs(3600), &attributes);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let range = offset..offset + u64::from(size);
        if let Err(errno) = (self.surface).reach(&range, &[Defect::Bad, Defect::Unreadable]) {
            return reply.error(errno);
        }
        let mut data = vec![0; size as usize];
        match self.file.read_at(&mut data, offset) {
            Ok(length) => reply.data(&data[..length]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let range = offset..offset + data.len() as u64;
        if let Err(errno) = self.surface.reach(&range, &[Defect::Unwritable]) {
            return reply.error(errno);
        }
        (self.surface.defects.lock())
            .retain(|(kind, place)| *kind != Defect::Bad || !range.contains(&place.start));
        match self.file.write_all_at(data, offset) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }
}
