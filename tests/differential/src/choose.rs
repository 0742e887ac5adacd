//! Draws operations. They depend on the seed and on the local side alone, so a seed replays.
//!
//! Most are small, and aimed at what exists by a user who is likely to be allowed. The rest are
//! there to fail.

use std::fmt;

use fastrand::Rng;
use rustix::fs::{FileType, Mode, OFlags, XattrFlags, makedev};

use crate::{
    Version,
    call::{
        Call, Data, MAX_XATTR_BYTES, NOISE_BYTES, NewTime, PAGE, Range, SLOTS, Side, Slot, Target,
    },
    clock::{SECOND, Time},
    excuses,
    names::{Names, Opened},
    user::{TEAM, User},
    view::{self, Depth, View},
};

/// The stripe unit that the host gives to the tree, so that a small write can cross stripes.
pub const NARROW_UNIT: u64 = 64 << 10;
/// The directory that keeps the default stripe unit.
pub const WIDE: &str = "wide";
const WIDE_UNIT: u64 = 1 << 20;
/// The directories that always exist, with their modes.
const TOPS: [(&str, u32); 4] = [
    ("open", 0o777),
    ("sticky", 0o1777),
    ("team", 0o2775),
    (WIDE, 0o777),
];
const NAMES: [&str; 8] = ["a", "b", "c", "d", "e", "f", "two words", "ü"];
const XATTRS: [&str; 3] = ["user.a", "user.b", "user.longer.name"];
/// With more names than this, an operation that would add one removes one.
const MAX_NAMES: usize = 64;
/// Two slots are for files that one operation opens and closes. The others stay open.
const BRIEF: Slot = Slot(0);
const SOURCE: Slot = Slot(1);
const FIRST_HELD: usize = 2;

pub struct Operation {
    pub number: u32,
    pub user: User,
    pub calls: Vec<Call>,
    /// How closely the objects that it touched are compared afterwards.
    pub look: Option<Depth>,
}

impl Operation {
    pub fn unnumbered(user: User, calls: Vec<Call>) -> Self {
        Self {
            number: 0,
            user,
            calls,
            look: None,
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            number,
            user,
            calls,
            look,
        } = self;
        write!(f, "{number}: {user:?} {calls:?}, look: {look:?}")
    }
}

pub fn first_calls() -> Vec<Call> {
    let calls = TOPS.iter().flat_map(|&(name, mode)| {
        let (target, mode) = (Target::Path(name.into()), Mode::from_raw_mode(mode));
        let chown = Call::Chown(target.clone(), None, Some(TEAM));
        [
            Call::Mkdir(name.into(), mode),
            chown,
            Call::Chmod(target, mode),
        ]
    });
    calls.collect()
}

pub struct Chooser {
    random: Rng,
    version: Version,
    drawn: u32,
}

impl Chooser {
    pub fn new(seed: u64, version: Version) -> Self {
        Self {
            random: Rng::with_seed(seed),
            version,
            drawn: 0,
        }
    }

    pub fn next(&mut self, names: &Names, local: &Side) -> Operation {
        let mut draw = Draw {
            user: User::ALL[self.random.usize(..User::ALL.len())],
            random: &mut self.random,
            version: self.version,
            names,
            local,
            calls: Vec::new(),
        };
        while draw.calls.is_empty() {
            draw.operation();
        }
        let look = match draw.random.u32(..20) {
            0..4 => None,
            4 => Some(Depth::Cold),
            5 => Some(Depth::Fresh),
            _ => Some(Depth::Cached),
        };
        self.drawn += 1;
        Operation {
            number: self.drawn,
            user: draw.user,
            calls: draw.calls,
            look,
        }
    }
}

/// One operation in the making. A method that finds nothing to aim at adds no call.
struct Draw<'a> {
    random: &'a mut Rng,
    version: Version,
    names: &'a Names,
    local: &'a Side,
    user: User,
    calls: Vec<Call>,
}

impl Draw<'_> {
    fn operation(&mut self) -> Option<()> {
        let crowded = self.names.paths.len() > MAX_NAMES;
        match self.random.u32(..100) {
            0..30 => self.on_held_file(),
            30..34 => self.hold_or_release(),
            34..44 => self.on_file_by_name(),
            44..54 if crowded => self.remove(),
            44..49 => self.create(),
            49..52 => self.make_other(),
            52..54 => self.link(),
            54..58 => self.remove(),
            58..64 => self.rename(),
            64..86 => self.set_attributes(),
            86..96 => self.on_xattr(),
            96..98 => self.open_special(),
            _ => {
                let path = self.directory();
                self.add(Call::List(path))
            }
        }
    }

    fn add(&mut self, call: Call) -> Option<()> {
        self.calls.push(call);
        Some(())
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    /// A name below the directories that always exist.
    fn existing(&mut self, wanted: impl Fn(FileType) -> bool) -> Option<String> {
        let paths = self.names.paths.iter();
        let paths = paths.filter(|(path, object)| wanted(object.kind) && path.contains('/'));
        let paths: Vec<_> = paths.map(|(path, _)| path).collect();
        self.random.choice(paths).cloned()
    }

    fn directory(&mut self) -> String {
        if self.one_in(40) {
            return WIDE.into();
        }
        let below = self
            .one_in(3)
            .then(|| self.existing(|kind| kind == FileType::Directory));
        below
            .flatten()
            .unwrap_or_else(|| self.pick(&TOPS[..3]).0.into())
    }

    /// A name that may or may not be taken.
    fn any_name(&mut self) -> String {
        let directory = self.directory();
        match self.random.u32(..100) {
            0 => format!("{directory}/{}", "n".repeat(self.pick(&[255, 256]))),
            _ if directory == WIDE => format!("{WIDE}/{}", self.pick(&NAMES[..2])),
            _ => format!("{directory}/{}", self.pick(&NAMES)),
        }
    }

    fn kind_of(&self, path: &str) -> Option<FileType> {
        self.names.paths.get(path).map(|object| object.kind)
    }

    /// A link is never followed, since it leads out of the tree.
    fn no_follow(&self, path: &str) -> OFlags {
        match self.kind_of(path) {
            Some(FileType::Symlink) => OFlags::NOFOLLOW,
            _ => OFlags::empty(),
        }
    }

    /// Looks at an object, and more often than not acts as its owner.
    fn aim_at(&mut self, path: &str) -> View {
        let view = self
            .local
            .view(&Target::Path(path.into()), Depth::Cached)
            .unwrap();
        if !self.one_in(3) {
            self.user = User(view.uid);
        }
        view
    }

    fn mode(&mut self, usual: u32) -> Mode {
        Mode::from_raw_mode(match self.random.u32(..10) {
            0 => self.random.u32(..=0o7777),
            1 => self.pick(&[0o4777, 0o2777, 0o6775, 0o2666, 0o1777]),
            2 | 3 => usual & self.pick(&[0o755, 0o770, 0o700, 0o555]),
            _ => usual,
        })
    }

    /// A number on or beside 0, a page, a stripe unit or several.
    fn boundary(&mut self, unit: u64) -> u64 {
        let base = self.pick(&[
            0,
            0,
            PAGE,
            PAGE,
            2 * PAGE,
            unit,
            unit,
            unit,
            2 * unit,
            3 * unit,
            4 * unit,
        ]);
        let beside = match self.random.u32(..8) {
            0 => self.random.i64(-5000..5000),
            1 => -PAGE.cast_signed(),
            2 | 3 => -1,
            4 => 1,
            _ => 0,
        };
        base.saturating_add_signed(beside)
    }

    fn length(&mut self, unit: u64) -> u64 {
        match self.random.u32(..20) {
            0 => self.boundary(unit),
            1..7 => self.pick(&[PAGE - 1, PAGE, PAGE + 1, 2 * PAGE]),
            7..12 => self.pick(&[1, 2]),
            _ => self.random.u64(1..300),
        }
    }

    fn data(&mut self, length: u64) -> Data {
        let length = length as usize;
        Data {
            start: self.random.usize(..NOISE_BYTES - length),
            length,
        }
    }

    fn open_flags(&mut self) -> OFlags {
        match self.random.u32(..16) {
            0 => OFlags::RDONLY,
            1 => OFlags::WRONLY,
            2 | 3 => OFlags::RDWR | OFlags::APPEND,
            4 | 5 => OFlags::RDWR | OFlags::DIRECT,
            6 => OFlags::RDWR | OFlags::SYNC,
            _ => OFlags::RDWR,
        }
    }

    fn hold_or_release(&mut self) -> Option<()> {
        let slot = Slot(self.random.usize(FIRST_HELD..SLOTS));
        if let Some(opened) = self.names.open[slot.0] {
            self.user = opened.user;
            self.add(Call::Close(slot));
        }
        let path = self.existing(|kind| kind == FileType::RegularFile)?;
        if self.calls.is_empty() {
            self.aim_at(&path);
        }
        let flags = self.open_flags() - OFlags::DIRECT;
        self.add(Call::Open(slot, path, flags, Mode::empty()))
    }

    fn on_held_file(&mut self) -> Option<()> {
        let (slot, Opened { user, flags, .. }) =
            self.random.choice(self.names.slots().collect::<Vec<_>>())?;
        self.user = user;
        let view = self.local.view(&Target::Open(slot), Depth::Cached).unwrap();
        let unit = if view.size > WIDE_UNIT {
            WIDE_UNIT
        } else {
            NARROW_UNIT
        };
        self.on_data(slot, flags, &view, unit)
    }

    fn on_file_by_name(&mut self) -> Option<()> {
        let path = self.existing(|kind| kind == FileType::RegularFile)?;
        let (view, mut flags, unit) = (self.aim_at(&path), self.open_flags(), unit_of(&path));
        if self.names.slots_of(view.ino).next().is_some() {
            flags -= OFlags::DIRECT;
        }
        if self.one_in(8) {
            let size = excuses::new_size(self.boundary(unit), view.size);
            return self.add(Call::Truncate(Target::Path(path), size));
        }
        self.add(Call::Open(BRIEF, path, flags, Mode::empty()));
        self.on_data(BRIEF, flags, &view, unit);
        self.add(Call::Close(BRIEF))
    }

    fn on_data(&mut self, slot: Slot, flags: OFlags, view: &View, unit: u64) -> Option<()> {
        let offset = if self.one_in(8) {
            view.size
        } else {
            self.boundary(unit)
        };
        let length = self.length(unit);
        let (range, data) = (Range { offset, length }, self.data(length));
        let has_holes = self.version.has_holes_and_xattrs();
        match self.random.u32(..100) {
            0..12 => return self.add(Call::Read(slot, range)),
            12..15 => return self.add(Call::Fsync(slot)),
            15..18 => return self.add(Call::Fdatasync(slot)),
            18..30 => {
                let size = excuses::new_size(self.boundary(unit), view.size);
                return self.add(Call::Truncate(Target::Open(slot), size));
            }
            30..38 if has_holes => {
                let length = self.boundary(unit);
                self.add(Call::Punch(slot, Range { offset, length }))
            }
            38..43 if has_holes => self.add(Call::Allocate(slot, range)),
            43..50 => {
                let path = self.existing(|kind| kind == FileType::RegularFile)?;
                let from = Range {
                    offset: self.boundary(NARROW_UNIT),
                    length,
                };
                self.add(Call::Open(SOURCE, path, OFlags::RDONLY, Mode::empty()));
                self.add(Call::Copy(SOURCE, from, slot, offset));
                self.add(Call::Close(SOURCE))
            }
            50..64 if offset < view.size && length > 0 && excuses::may_map(view.mode, flags) => {
                let data = self.data(length.min(view.size - offset));
                self.add(Call::MapWrite(slot, offset, data))
            }
            _ if flags.contains(OFlags::APPEND) => return self.add(Call::Append(slot, data)),
            _ => self.add(Call::Write(slot, offset, data)),
        };
        // What was changed is read back, with a byte on each side.
        let around = Range {
            offset: offset.saturating_sub(1),
            length: length + 2,
        };
        let reads = !flags.contains(OFlags::WRONLY) && self.one_in(2);
        reads.then(|| self.calls.push(Call::Read(slot, around)))
    }

    /// Makes or replaces a file. Half of the time it goes on as `cp -p` does.
    fn create(&mut self) -> Option<()> {
        let path = self.any_name();
        if self.kind_of(&path) == Some(FileType::BlockDevice) {
            return None;
        }
        let mut how = self.pick(&[OFlags::TRUNC, OFlags::TRUNC, OFlags::EXCL, OFlags::empty()]);
        let old = self.local.view(&Target::Path(path.clone()), Depth::Cached);
        if old.is_ok_and(|old| excuses::new_size(0, old.size) != 0) {
            how -= OFlags::TRUNC;
        }
        how |= self.no_follow(&path);
        let length = if self.one_in(2) {
            self.boundary(unit_of(&path))
        } else {
            self.length(PAGE)
        };
        let (mode, data) = (self.mode(0o666), self.data(length));
        self.add(Call::Open(
            BRIEF,
            path,
            OFlags::WRONLY | OFlags::CREATE | how,
            mode,
        ));
        self.add(Call::Write(BRIEF, 0, data));
        if self.one_in(2) {
            let (accessed, modified) = (self.date(), self.date());
            self.add(Call::Utimens(Target::Open(BRIEF), accessed, modified));
        }
        self.add(Call::Close(BRIEF))
    }

    fn make_other(&mut self) -> Option<()> {
        let (path, mode) = (self.any_name(), self.mode(0o777));
        let (kind, device) = match self.random.u32(..10) {
            0..4 => return self.add(Call::Mkdir(path, mode)),
            4 | 5 => {
                let text = "../x".repeat(self.pick(&[1, 15, 1023]));
                return self.add(Call::Symlink(path, text));
            }
            6 => (FileType::Fifo, 0),
            7 => (self.pick(&[FileType::Socket, FileType::RegularFile]), 0),
            // The null device, which is harmless to open, and a number that is never opened.
            8 => (FileType::CharacterDevice, makedev(1, 3)),
            _ => (FileType::BlockDevice, makedev(4000, 70_000)),
        };
        if device != 0 && self.one_in(2) {
            self.user = User::ROOT;
        }
        self.add(Call::Mknod(path, kind, mode, device))
    }

    fn open_special(&mut self) -> Option<()> {
        let path =
            self.existing(|kind| !matches!(kind, FileType::RegularFile | FileType::BlockDevice))?;
        let flags = self.pick(&[OFlags::RDONLY, OFlags::RDWR]) | self.no_follow(&path);
        self.add(Call::Open(BRIEF, path, flags, Mode::empty()));
        self.add(Call::Close(BRIEF))
    }

    fn close_all_of(&mut self, path: &str) {
        let inos = self.names.paths.get(path).map(|object| object.ino);
        let slots = inos.into_iter().flat_map(|ino| self.names.slots_of(ino));
        self.calls.extend(slots.map(Call::Close));
    }

    fn link(&mut self) -> Option<()> {
        let (from, to) = (self.existing(|_| true)?, self.any_name());
        self.aim_at(&from);
        self.add(Call::Link(from, to))
    }

    fn remove(&mut self) -> Option<()> {
        let path = if self.one_in(10) {
            self.any_name()
        } else {
            self.existing(|_| true)?
        };
        if !self.version.unlinks_open_files() {
            self.close_all_of(&path);
        }
        let is_directory = self.kind_of(&path) == Some(FileType::Directory);
        let call = if is_directory != self.one_in(10) {
            Call::Rmdir
        } else {
            Call::Unlink
        };
        self.add(call(path))
    }

    fn rename(&mut self) -> Option<()> {
        let (from, to) = (self.existing(|_| true)?, self.any_name());
        self.aim_at(&from);
        self.close_all_of(&to);
        self.add(Call::Rename(from, to))
    }

    /// A time to the nanosecond, up to 2106.
    fn date(&mut self) -> NewTime {
        let seconds = match self.random.u32(..4) {
            0 => self
                .random
                .i64(self.version.earliest_second() + 1..u32::MAX.into()),
            _ => self.random.i64(0..1_500_000_000),
        };
        NewTime::At(Time(seconds * SECOND + self.random.i64(0..SECOND)))
    }

    fn set_attributes(&mut self) -> Option<()> {
        let path = self.existing(|_| true)?;
        let view = self.aim_at(&path);
        let held = self
            .names
            .slots_of(view.ino)
            .next()
            .filter(|_| self.one_in(2));
        let mut target = held.map_or(Target::Path(path.clone()), Target::Open);
        let choice = self.random.u32(..10);
        if choice < 6 && !self.version.keeps_rights_of_open_files() {
            self.close_all_of(&path);
            target = Target::Path(path);
        }
        let call = match choice {
            // `chmod` would follow the link.
            0..4 if view.kind() == FileType::Symlink => return None,
            0..4 if view.kind() == FileType::RegularFile => Call::Chmod(target, self.mode(0o666)),
            0..4 => Call::Chmod(target, self.mode(0o777)),
            4 | 5 => {
                let (uid, gid) = (
                    self.pick(&User::ALL).0,
                    self.pick(&[0, 1001, 1003, TEAM, self.user.0]),
                );
                let (uid, gid) =
                    self.pick(&[(Some(uid), None), (None, Some(gid)), (Some(uid), Some(gid))]);
                Call::Chown(target, uid, gid)
            }
            _ => {
                let (one, other, now, omit) =
                    (self.date(), self.date(), NewTime::Now, NewTime::Omit);
                let pairs = [
                    (one, other),
                    (omit, other),
                    (one, omit),
                    (one, now),
                    (now, now),
                    (omit, now),
                ];
                let owns = [User::ROOT, User(view.uid)].contains(&self.user);
                let (accessed, modified) = self.pick(&pairs[..pairs.len() - usize::from(!owns)]);
                Call::Utimens(target, accessed, modified)
            }
        };
        self.add(call)
    }

    fn on_xattr(&mut self) -> Option<()> {
        if !self.version.has_holes_and_xattrs() {
            return None;
        }
        // Few objects have a given attribute, so one that has it gets several chances.
        let (mut path, name) = (self.existing(|_| true)?, self.pick(&XATTRS));
        for _ in 0..4 {
            if view::xattr(&self.local.root.join(&path), name).is_err() {
                path = self.existing(|_| true)?;
            }
        }
        self.aim_at(&path);
        let call = match self.random.u32(..4) {
            0 => Call::GetXattr(path, name),
            1 => Call::RemoveXattr(path, name),
            _ => {
                let length = self.pick(&[0, 1, 30, 30, 200, PAGE, MAX_XATTR_BYTES as u64]);
                let flags = [
                    XattrFlags::empty(),
                    XattrFlags::empty(),
                    XattrFlags::CREATE,
                    XattrFlags::REPLACE,
                ];
                Call::SetXattr(path, name, self.data(length), self.pick(&flags))
            }
        };
        self.add(call)
    }
}

fn unit_of(path: &str) -> u64 {
    if path.starts_with(WIDE) {
        WIDE_UNIT
    } else {
        NARROW_UNIT
    }
}
