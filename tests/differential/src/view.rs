//! All that a program can see of an object, and of a tree.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt,
    fs::File,
    path::{Path, PathBuf},
};

use rustix::{
    fs::{self, Advice, AtFlags, CWD, Dir, FileType, Mode, OFlags, Statx, StatxFlags},
    io::{self, Errno},
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    call::{MAX_XATTR_BYTES, PAGE, Range},
    clock::{SECOND, Time},
};

/// More than any file of the test holds.
const MAX_FILE_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub enum Depth {
    /// A plain `stat`.
    Cached,
    /// A `stat` that asks the server.
    Fresh,
    /// That, with the extended attributes, and the content read from the server.
    Cold,
}

/// An inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ino(pub u64);

/// Bytes, as a digest of each page. That of a page of zeros is 0.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    length: usize,
    pages: Vec<u64>,
}

impl Content {
    fn of(bytes: &[u8]) -> Self {
        static ZEROS: [u8; PAGE as usize] = [0; _];
        let digest = |page: &[u8]| {
            if *page == ZEROS[..page.len()] {
                0
            } else {
                xxh3_64(page)
            }
        };
        Self {
            length: bytes.len(),
            pages: bytes.chunks(PAGE as usize).map(digest).collect(),
        }
    }

    /// The least space that can hold it.
    pub fn data_bytes(&self) -> u64 {
        self.pages.iter().filter(|digest| **digest != 0).count() as u64 * PAGE
    }

    pub fn pages_unlike(&self, other: &Self) -> Vec<usize> {
        let pages = 0..self.pages.len().max(other.pages.len());
        pages
            .filter(|&page| self.pages.get(page) != other.pages.get(page))
            .collect()
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digest = self
            .pages
            .iter()
            .fold(0u64, |all, page| all.rotate_left(7) ^ page);
        write!(f, "{} bytes with digest {digest:x}", self.length)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct View {
    pub ino: Ino,
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: (u32, u32),
    pub size: u64,
    pub used_bytes: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// A file's bytes or a symbolic link's text, if they were read.
    pub content: Option<Content>,
    pub xattrs: Option<BTreeMap<String, Content>>,
}

impl View {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }
}

impl From<Statx> for View {
    fn from(stat: Statx) -> Self {
        let time = |at: fs::StatxTimestamp| Time(at.tv_sec * SECOND + i64::from(at.tv_nsec));
        Self {
            ino: Ino(stat.stx_ino),
            mode: stat.stx_mode.into(),
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            device: (stat.stx_rdev_major, stat.stx_rdev_minor),
            size: stat.stx_size,
            used_bytes: stat.stx_blocks * 512,
            accessed: time(stat.stx_atime),
            modified: time(stat.stx_mtime),
            changed: time(stat.stx_ctime),
            content: None,
            xattrs: None,
        }
    }
}

/// Every object by its path from the root, whose own path is empty.
pub type Tree = BTreeMap<String, View>;

fn stat_flags(depth: Depth) -> AtFlags {
    match depth {
        Depth::Cached => AtFlags::SYMLINK_NOFOLLOW,
        _ => AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC,
    }
}

pub fn of_file(file: &File, depth: Depth) -> io::Result<View> {
    let flags = stat_flags(depth) | AtFlags::EMPTY_PATH;
    fs::statx(file, c"", flags, StatxFlags::BASIC_STATS).map(View::from)
}

pub fn of_path(path: &Path, depth: Depth) -> io::Result<View> {
    let mut view = View::from(fs::statx(
        CWD,
        path,
        stat_flags(depth),
        StatxFlags::BASIC_STATS,
    )?);
    if depth < Depth::Cold {
        return Ok(view);
    }
    match view.kind() {
        FileType::RegularFile => {
            let file = File::from(fs::open(path, OFlags::RDONLY, Mode::empty())?);
            fs::fadvise(&file, 0, None, Advice::DontNeed)?;
            fs::fadvise(&file, 0, None, Advice::Random)?;
            let length = view.size + 1;
            view.content = Some(read(&file, Range { offset: 0, length })?);
        }
        FileType::Symlink => view.content = Some(Content::of(fs::readlink(path, [])?.as_bytes())),
        _ => {}
    }
    view.xattrs = Some(xattrs(path)?);
    Ok(view)
}

pub fn read(file: &File, range: Range) -> io::Result<Content> {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_FILE_BYTES]));
    BUFFER.with_borrow_mut(|buffer| {
        let count = io::pread(file, &mut buffer[..range.length as usize], range.offset)?;
        Ok(Content::of(&buffer[..count]))
    })
}

pub fn xattr(path: &Path, name: &str) -> io::Result<Content> {
    let mut value = [0; MAX_XATTR_BYTES];
    let length = fs::lgetxattr(path, name, &mut value)?;
    Ok(Content::of(&value[..length]))
}

fn xattrs(path: &Path) -> io::Result<BTreeMap<String, Content>> {
    let mut names = [0; 1024];
    let length = match fs::llistxattr(path, &mut names) {
        Err(Errno::OPNOTSUPP) => 0,
        length => length?,
    };
    let names = String::from_utf8_lossy(&names[..length]);
    let names = names.split('\0').filter(|name| name.starts_with("user."));
    names
        .map(|name| Ok((name.into(), xattr(path, name)?)))
        .collect()
}

/// A directory's names, sorted.
pub fn list(path: &Path) -> io::Result<Vec<String>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW;
    let entries = Dir::new(fs::open(path, flags, Mode::empty())?)?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into()));
    let mut names = names.collect::<io::Result<Vec<String>>>()?;
    names.sort();
    Ok(names)
}

pub fn tree(root: &Path, depth: Depth) -> Result<Tree, String> {
    let (mut tree, mut pending) = (Tree::new(), vec![PathBuf::new()]);
    while let Some(path) = pending.pop() {
        let whole = root.join(&path);
        let failed = |error| format!("{}: {error}", whole.display());
        let view = of_path(&whole, depth).map_err(failed)?;
        if view.kind() == FileType::Directory {
            let names = list(&whole).map_err(failed)?;
            let names = names.iter().filter(|name| !matches!(&name[..], "." | ".."));
            pending.extend(names.map(|name| path.join(name)));
        }
        tree.insert(path.to_string_lossy().into(), view);
    }
    Ok(tree)
}
