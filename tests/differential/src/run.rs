//! One run: makes each call on both sides, notes what it should do to times, and looks.

use std::{collections::BTreeMap, mem, rc::Rc};

use rustix::fs::{FileType, Mode, OFlags};

use crate::{
    Answer, Setup,
    call::{Call, NewTime, Reply, Side, Slot, Target},
    choose::{self, Chooser, Operation},
    clock::{Clock, Span, Time},
    excuses,
    judge::Judge,
    names::{Names, Opened, parent},
    times::Effect::{self, MayMove, Moves, MovesAtFlush, Stays},
    user::User,
    view::{self, Depth, Ino, Tree},
};

/// A `stat` flushes a file and fixes its times, which hides faults. So each batch ends with this
/// many operations that nobody looks at, and whatever comes next meets their files as they are.
const UNWATCHED_TAIL: u32 = 25;

pub struct Run {
    local: Side,
    mounted: Side,
    names: Names,
    chooser: Chooser,
    judge: Judge,
    clock: Clock,
    /// The objects that the operation in hand has named or changed.
    touched: Vec<Ino>,
    calls: BTreeMap<&'static str, [u32; 2]>,
    /// When the last order ended. A kill, or another client's look, came after that.
    last_order: Time,
}

impl Run {
    pub fn begin(setup: Setup, mut clock: Clock) -> Self {
        rustix::process::umask(Mode::from_raw_mode(0o002));
        let now = clock.now();
        let mut run = Self {
            // Direct I/O gives the same results, but a local disk wants it aligned.
            local: Side::new(setup.local, OFlags::DIRECT | OFlags::SYNC),
            mounted: Side::new(setup.mounted, OFlags::empty()),
            names: Names::default(),
            chooser: Chooser::new(setup.seed, setup.version),
            judge: Judge::new(setup.version),
            clock,
            touched: Vec::new(),
            calls: BTreeMap::new(),
            last_order: now.from,
        };
        let root = run.names.learn(&run.local, "");
        run.judge.note_made(
            root.ino,
            Span {
                from: Time(0),
                ..now
            },
        );
        run.perform(Operation::unnumbered(User::ROOT, choose::first_calls()));
        run
    }

    pub fn answer(&mut self) -> Answer {
        self.last_order = self.clock.now().from;
        Answer {
            differences: mem::take(&mut self.judge.differences),
            diverged: self.judge.diverged,
            calls: (self.calls.iter())
                .map(|(name, counts)| (name.to_string(), *counts))
                .collect(),
            tree: Tree::new(),
        }
    }

    pub fn operate(&mut self, count: u32) {
        for left in (0..count).rev() {
            User::ROOT.assume();
            let mut operation = self.chooser.next(&self.names, &self.local);
            operation.look.take_if(|_| left < UNWATCHED_TAIL);
            self.perform(operation);
            if self.judge.diverged {
                return;
            }
        }
    }

    pub fn flush(&mut self) {
        self.on_each_open_file(Call::Fsync);
    }

    pub fn close_all(&mut self) {
        self.on_each_open_file(Call::Close);
    }

    fn on_each_open_file(&mut self, call: fn(Slot) -> Call) {
        for (slot, opened) in self.names.slots().collect::<Vec<_>>() {
            self.perform(Operation::unnumbered(opened.user, vec![call(slot)]));
        }
    }

    pub fn note_crash(&mut self) {
        let now = self.clock.now();
        let resent = self
            .judge
            .records
            .values_mut()
            .filter(|record| record.uncommitted);
        for record in resent {
            record.modified.apply(
                MayMove,
                Span {
                    from: self.last_order,
                    ..now
                },
            );
            record.changed.apply(
                MayMove,
                Span {
                    from: self.last_order,
                    ..now
                },
            );
        }
        self.flush();
        for record in self.judge.records.values_mut() {
            record.accessed.note_crash();
            record.modified.note_crash();
            record.changed.note_crash();
        }
    }

    fn perform(&mut self, operation: Operation) {
        let operation = Rc::new(operation);
        self.judge.when = format!("at operation {}", operation.number);
        for call in &operation.calls {
            if self.can_make(call) && !self.judge.diverged {
                operation.user.assume();
                self.make(call, &operation);
            }
        }
        User::ROOT.assume();
        let mut touched = mem::take(&mut self.touched);
        touched.sort();
        touched.dedup();
        for ino in touched {
            self.judge.note_operation(ino, &operation);
            if let Some(depth) = operation.look.filter(|_| !self.judge.diverged) {
                self.look_at(ino, depth);
            }
        }
    }

    /// A call on a file that did not open is left out. What is no regular file is only closed.
    fn can_make(&self, call: &Call) -> bool {
        let is_file = |slot: &Slot| {
            self.names.open[slot.0].is_some_and(|open| open.object.kind == FileType::RegularFile)
        };
        match call {
            Call::Close(slot) => self.names.open[slot.0].is_some(),
            Call::Copy(from, _, to, _) => is_file(from) && is_file(to),
            _ => match subject(call) {
                Target::Open(slot) => is_file(&slot),
                Target::Path(_) => true,
            },
        }
    }

    fn make(&mut self, call: &Call, operation: &Rc<Operation>) {
        let object = self.names.find(&subject(call)).map(|object| object.ino);
        self.touched.extend(object);
        let ours = self.local.make(call);
        let from = self.clock.now().from;
        let theirs = self.mounted.make(call);
        let span = Span {
            from,
            ..self.clock.now()
        };
        self.calls.entry(call.name()).or_default()[usize::from(ours.is_err())] += 1;
        let details = || format!("{call:?} gave {theirs:?}, not {ours:?}, in\n    {operation}");
        match (&ours, &theirs) {
            (Ok(reply), Ok(same)) if reply == same => {
                User::ROOT.assume();
                self.note(call, operation.user, reply, object, span);
            }
            (Err(one), Err(other)) => {
                if one != other && !excuses::is_other_true_error(call, *one, *other) {
                    let kind = format!("the errno of {}", call.name());
                    self.judge.report(&kind, object, &details());
                }
            }
            _ => self.judge.report_divergence("a result", object, &details()),
        }
    }

    /// Brings the names and the expected times up to date with a call that has succeeded.
    fn note(&mut self, call: &Call, user: User, reply: &Reply, object: Option<Ino>, span: Span) {
        let Some(ino) = object else {
            let Target::Path(path) = subject(call) else {
                unreachable!()
            };
            let made = self.names.learn(&self.local, &path);
            self.judge.note_made(made.ino, span);
            if let Call::Open(.., mode) | Call::Mknod(_, _, mode, _) = call {
                self.judge.record(made.ino).set_gid = mode.contains(Mode::SGID);
            }
            self.touched.push(made.ino);
            self.note_directory(&path, span);
            if let Call::Open(slot, _, flags, _) = *call {
                self.names.open[slot.0] = Some(Opened {
                    object: made,
                    user,
                    flags,
                });
            }
            return;
        };
        let effect = |time| match time {
            NewTime::Omit => Stays,
            NewTime::Now => Moves,
            NewTime::At(time) => Effect::Becomes(time),
        };
        // A write to part of a page reads the rest of it.
        let effects = match *call {
            Call::Open(slot, ref path, flags, _) => {
                let object = self.names.paths[path];
                self.names.open[slot.0] = Some(Opened {
                    object,
                    user,
                    flags,
                });
                let cut = flags.contains(OFlags::TRUNC) && object.kind == FileType::RegularFile;
                if cut {
                    [Stays, Moves, Moves]
                } else {
                    [Stays; 3]
                }
            }
            Call::Close(slot) | Call::Fsync(slot) | Call::Fdatasync(slot) => {
                let closed = self.names.open[slot.0].take_if(|_| matches!(call, Call::Close(_)));
                if closed.is_none_or(|closed| closed.flags.intersects(OFlags::RWMODE)) {
                    let record = self.judge.record(ino);
                    record.uncommitted = false;
                    record.modified.note_flushed(span.until);
                    record.changed.note_flushed(span.until);
                }
                [Stays; 3]
            }
            Call::Write(..) | Call::Append(..) | Call::Copy(..) if *reply == Reply::Count(0) => {
                [Stays; 3]
            }
            Call::Write(..) | Call::Append(..) | Call::MapWrite(..) => {
                [MayMove, MovesAtFlush, MovesAtFlush]
            }
            Call::Copy(_, _, to, _) => {
                let to = self.names.find(&Target::Open(to)).expect("it is open");
                self.affect(to.ino, [MayMove, MovesAtFlush, MovesAtFlush], span);
                [MayMove, Stays, Stays]
            }
            Call::Punch(..) | Call::Allocate(..) if *reply == Reply::Count(0) => {
                [Stays, MayMove, MayMove]
            }
            Call::Truncate(..) | Call::Punch(..) | Call::Allocate(..) => [Stays, Moves, Moves],
            Call::Utimens(_, accessed, modified) => [effect(accessed), effect(modified), Moves],
            Call::Chmod(_, mode) => {
                self.judge.record(ino).set_gid = mode.contains(Mode::SGID);
                [Stays, Stays, Moves]
            }
            Call::Read(..) | Call::List(_) => [MayMove, Stays, Stays],
            Call::GetXattr(..) => [Stays; 3],
            Call::Link(..) | Call::Rename(..) | Call::Unlink(_) | Call::Rmdir(_) => {
                return self.note_names(call, ino, span);
            }
            _ => [Stays, Stays, Moves],
        };
        self.affect(ino, effects, span);
    }

    fn note_names(&mut self, call: &Call, ino: Ino, span: Span) {
        match call {
            Call::Link(_, to) => {
                self.names.learn(&self.local, to);
                self.note_directory(to, span);
            }
            Call::Rename(from, to) => {
                match self.names.paths.get(to) {
                    Some(replaced) if replaced.ino == ino => return,
                    Some(replaced) => self.affect(replaced.ino, [Stays, Stays, Moves], span),
                    None => {}
                }
                self.note_directory(from, span);
                self.note_directory(to, span);
                self.names.rename(from, to);
            }
            Call::Unlink(path) | Call::Rmdir(path) => {
                self.names.paths.remove(path);
                self.note_directory(path, span);
            }
            _ => unreachable!("{call:?} changes no name"),
        }
        self.affect(ino, [Stays, Stays, Moves], span);
    }

    fn note_directory(&mut self, child: &str, span: Span) {
        self.affect(
            self.names.paths[parent(child)].ino,
            [Stays, Moves, Moves],
            span,
        );
    }

    fn affect(&mut self, ino: Ino, [accessed, modified, changed]: [Effect; 3], span: Span) {
        let record = self.judge.record(ino);
        record.accessed.apply(accessed, span);
        record.modified.apply(modified, span);
        record.changed.apply(changed, span);
        record.uncommitted |= modified == MovesAtFlush;
        record.stale |= record.set_gid && modified != Stays;
        self.touched.push(ino);
    }

    fn look_at(&mut self, ino: Ino, mut depth: Depth) {
        let Some(target) = self.names.reach(ino) else {
            return;
        };
        if mem::take(&mut self.judge.record(ino).stale) && depth == Depth::Cached {
            depth = Depth::Fresh;
        }
        let ours = self.local.view(&target, depth).unwrap();
        let from = self.clock.now().from;
        match self.mounted.view(&target, depth) {
            Ok(theirs) => {
                let look = Span {
                    from,
                    ..self.clock.now()
                };
                self.judge.compare(&target, &ours, &theirs, look);
            }
            Err(error) => {
                let details = format!("{target:?}: {error}");
                self.judge
                    .report_divergence("a failed look", Some(ino), &details);
            }
        }
    }

    pub fn compare_trees(&mut self, when: &str) {
        self.judge.when = format!("{when}, from the cache");
        let inos: Vec<_> = self.names.paths.values().map(|object| object.ino).collect();
        inos.into_iter()
            .for_each(|ino| self.look_at(ino, Depth::Cached));
        self.judge.when = when.into();
        let from = self.clock.now().from;
        match view::tree(&self.mounted.root, Depth::Cold) {
            Ok(tree) => self.compare_with_local(&tree, from),
            Err(error) => self.judge.report_divergence("a failed look", None, &error),
        }
    }

    pub fn compare_with(&mut self, tree: &Tree) {
        self.judge.when = "on the second client".into();
        self.compare_with_local(tree, self.last_order);
    }

    fn compare_with_local(&mut self, tree: &Tree, from: Time) {
        let look = Span {
            from,
            ..self.clock.now()
        };
        let local = view::tree(&self.local.root, Depth::Cold).unwrap();
        self.judge.compare_trees(&local, tree, look);
    }

    pub fn require_access_times(&mut self) {
        self.judge.when = "at the end".into();
        for (path, view) in view::tree(&self.mounted.root, Depth::Fresh).unwrap() {
            self.judge
                .require_access_time(&path, self.names.paths[&path].ino, view.accessed);
        }
    }
}

/// The object that a call is about. Of two, it is the source.
fn subject(call: &Call) -> Target {
    match call {
        Call::Close(slot)
        | Call::Read(slot, _)
        | Call::Write(slot, ..)
        | Call::Append(slot, _)
        | Call::MapWrite(slot, ..)
        | Call::Punch(slot, _)
        | Call::Allocate(slot, _)
        | Call::Copy(slot, ..)
        | Call::Fsync(slot)
        | Call::Fdatasync(slot) => Target::Open(*slot),
        Call::Truncate(target, _)
        | Call::Chmod(target, _)
        | Call::Chown(target, ..)
        | Call::Utimens(target, ..) => target.clone(),
        Call::Open(_, path, ..)
        | Call::SetXattr(path, ..)
        | Call::GetXattr(path, _)
        | Call::RemoveXattr(path, _)
        | Call::Mkdir(path, _)
        | Call::Symlink(path, _)
        | Call::Mknod(path, ..)
        | Call::Link(path, _)
        | Call::Rename(path, _)
        | Call::Unlink(path)
        | Call::Rmdir(path)
        | Call::List(path) => Target::Path(path.clone()),
    }
}
