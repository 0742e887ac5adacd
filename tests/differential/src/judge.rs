//! Compares what the two sides show, and keeps the differences.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::{Debug, Write},
    rc::Rc,
};

use rustix::fs::FileType;

use crate::{
    Version,
    call::PAGE,
    choose::Operation,
    clock::{Span, Time},
    times::{AccessStamp, Effect, Stamp},
    view::{Ino, Tree, View},
};

const OPERATIONS_SHOWN: usize = 6;
const SHOWN_OF_A_KIND: u32 = 2;
/// What a file may take beyond its pages, for the headers and maps of its stripes.
const OVERHEAD_BYTES: u64 = 16 * PAGE;

/// What is known of one object.
pub struct Record {
    pub accessed: AccessStamp,
    pub modified: Stamp,
    pub changed: Stamp,
    /// It has writes that the client may have to send again.
    pub uncommitted: bool,
    /// The client's cache of its attributes is known to be behind.
    pub stale: bool,
    /// Its mode was last set with set-group-id.
    pub set_gid: bool,
    mounted_ino: Option<Ino>,
    history: VecDeque<Rc<Operation>>,
}

pub struct Judge {
    version: Version,
    pub records: BTreeMap<Ino, Record>,
    /// When the comparison is made, as a report words it.
    pub when: String,
    pub differences: Vec<String>,
    pub diverged: bool,
    counts: BTreeMap<String, u32>,
}

impl Judge {
    pub fn new(version: Version) -> Self {
        Self {
            version,
            records: BTreeMap::new(),
            when: String::new(),
            differences: Vec::new(),
            diverged: false,
            counts: BTreeMap::new(),
        }
    }

    /// The local disk reuses numbers, so this replaces the record of a deleted object.
    pub fn note_made(&mut self, ino: Ino, call: Span) {
        let mut record = Record {
            accessed: AccessStamp::new(call),
            modified: Stamp::default(),
            changed: Stamp::default(),
            uncommitted: false,
            stale: false,
            set_gid: false,
            mounted_ino: None,
            history: VecDeque::new(),
        };
        record.modified.apply(Effect::Moves, call);
        record.changed.apply(Effect::Moves, call);
        self.records.insert(ino, record);
    }

    pub fn record(&mut self, ino: Ino) -> &mut Record {
        self.records
            .get_mut(&ino)
            .expect("every object has a record")
    }

    pub fn note_operation(&mut self, ino: Ino, operation: &Rc<Operation>) {
        let history = &mut self.record(ino).history;
        if !history
            .back()
            .is_some_and(|last| Rc::ptr_eq(last, operation))
        {
            history.push_back(operation.clone());
        }
        if history.len() > OPERATIONS_SHOWN {
            history.pop_front();
        }
    }

    pub fn report(&mut self, kind: &str, ino: Option<Ino>, details: &str) {
        let count = self.counts.entry(kind.into()).or_default();
        *count += 1;
        if *count > SHOWN_OF_A_KIND && !self.diverged {
            return;
        }
        let mut text = format!("{kind}, {}: {details}", self.when);
        for operation in ino.iter().flat_map(|ino| &self.records[ino].history) {
            write!(text, "\n    {operation}").unwrap();
        }
        self.differences.push(text);
    }

    pub fn report_divergence(&mut self, kind: &str, ino: Option<Ino>, details: &str) {
        self.diverged = true;
        self.report(kind, ino, details);
    }

    /// `look` is when the mount's view was taken.
    pub fn compare(&mut self, name: &dyn Debug, local: &View, mounted: &View, look: Span) {
        let ino = Some(local.ino);
        let fields = |view: &View| {
            // Each file system has its own idea of a directory's size.
            let size = (view.kind() != FileType::Directory).then_some(view.size);
            (view.mode, view.links, view.uid, view.gid, view.device, size)
        };
        if fields(local) != fields(mounted) {
            let [ours, theirs] = [local, mounted].map(|view| {
                let (mode, links, uid, gid, device, size) = fields(view);
                format!("mode {mode:o}, {links} links, {uid}:{gid}, {device:?}, size {size:?}")
            });
            // No later result depends on set-user-id, so the run can go on past a wrong one.
            self.diverged |= (local.mode ^ mounted.mode) & 0o6000 == 0;
            self.report("stat", ino, &format!("{name:?} has {theirs}, not {ours}"));
        }
        if let (Some(ours), Some(theirs)) = (&local.content, &mounted.content)
            && ours != theirs
        {
            let pages = ours.pages_unlike(theirs);
            let details = format!("{name:?} has {theirs:?}, not {ours:?}; see pages {pages:?}");
            self.report_divergence("content", ino, &details);
        }
        if self.version.has_holes_and_xattrs() && local.xattrs != mounted.xattrs {
            let details = format!("{name:?} has {:?}, not {:?}", mounted.xattrs, local.xattrs);
            self.report_divergence("extended attributes", ino, &details);
        }
        let first = *self
            .record(local.ino)
            .mounted_ino
            .get_or_insert(mounted.ino);
        if first != mounted.ino {
            let details = format!("{name:?} has {:?}, and had {first:?}", mounted.ino);
            self.report("inode number", ino, &details);
        }
        self.compare_space(name, local, mounted);
        self.judge_times(name, local.ino, mounted, look);
    }

    /// File systems allocate differently, so the blocks need only hold the data and fit the size.
    fn compare_space(&mut self, name: &dyn Debug, local: &View, mounted: &View) {
        if local.kind() != FileType::RegularFile {
            return;
        }
        let least = local
            .content
            .as_ref()
            .map_or(0, |content| content.data_bytes());
        let most = local.size.next_multiple_of(PAGE) + OVERHEAD_BYTES;
        let used = mounted.used_bytes;
        if !(least..=most).contains(&used.next_multiple_of(PAGE)) {
            let kind = if used < least {
                "too few blocks"
            } else {
                "too many blocks"
            };
            let details = format!("{name:?} takes {used} bytes, not {least} to {most}");
            self.report(kind, Some(local.ino), &details);
        }
    }

    fn judge_times(&mut self, name: &dyn Debug, ino: Ino, mounted: &View, look: Span) {
        let record = self.record(ino);
        let (atime, mtime, ctime) = (mounted.accessed, mounted.modified, mounted.changed);
        if mounted.content.is_some() || mounted.kind() == FileType::Directory {
            record.accessed.apply(Effect::MayMove, look);
        }
        let earlier = record.changed.last_seen().filter(|seen| *seen > ctime);
        let rises = earlier.map_or(Ok(()), |seen| {
            Err(("went back", format!("{seen:?} or later")))
        });
        let verdicts = [
            ("a ctime", ctime, rises),
            ("an atime", atime, record.accessed.see(atime, look.until)),
            ("an mtime", mtime, record.modified.see(mtime, look.until)),
            ("a ctime", ctime, record.changed.see(ctime, look.until)),
        ];
        let was_read = mounted.kind() == FileType::RegularFile
            && mounted
                .content
                .as_ref()
                .is_some_and(|content| content.data_bytes() > 0);
        if was_read && atime < mtime.min(look.from) {
            record.accessed.note_outdated(atime);
        }
        for (which, shown, verdict) in verdicts {
            if let Err((rule, expected)) = verdict {
                let details = format!("{name:?} has {shown:?}, not {expected}");
                self.report(&format!("{which} {rule}"), Some(ino), &details);
            }
        }
    }

    pub fn compare_trees(&mut self, local: &Tree, mounted: &Tree, look: Span) {
        for (one, other, kind) in [
            (local, mounted, "a missing name"),
            (mounted, local, "a stray name"),
        ] {
            for path in one.keys().filter(|path| !other.contains_key(*path)) {
                self.report_divergence(kind, None, path);
            }
        }
        let mut owners = BTreeMap::new();
        for (path, ours) in local {
            let Some(theirs) = mounted.get(path) else {
                continue;
            };
            self.compare(path, ours, theirs, look);
            if *owners.entry(theirs.ino).or_insert(ours.ino) != ours.ino {
                self.report(
                    "inode number",
                    Some(ours.ino),
                    &format!("{path} has another's"),
                );
            }
        }
    }

    pub fn require_access_time(&mut self, path: &str, ino: Ino, shown: Time) {
        if self.record(ino).accessed.is_outdated(shown) {
            let details = format!("{path} still has {shown:?}");
            self.report("an atime did not move with a read", Some(ino), &details);
        }
    }
}
