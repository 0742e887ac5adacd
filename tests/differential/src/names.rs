//! What exists on the local side and what is open, so that operations can be aimed at it.

use std::collections::BTreeMap;

use rustix::fs::{FileType, OFlags};

use crate::{
    call::{SLOTS, Side, Slot, Target},
    user::User,
    view::{self, Depth, Ino, View},
};

#[derive(Clone, Copy)]
pub struct Object {
    /// Its number on the local side, by which the whole program knows it.
    pub ino: Ino,
    pub kind: FileType,
}

impl From<&View> for Object {
    fn from(view: &View) -> Self {
        Self {
            ino: view.ino,
            kind: view.kind(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Opened {
    pub object: Object,
    pub user: User,
    pub flags: OFlags,
}

#[derive(Default)]
pub struct Names {
    pub paths: BTreeMap<String, Object>,
    pub open: [Option<Opened>; SLOTS],
}

impl Names {
    pub fn find(&self, target: &Target) -> Option<Object> {
        match target {
            Target::Path(path) => self.paths.get(path).copied(),
            Target::Open(slot) => self.open[slot.0].map(|opened| opened.object),
        }
    }

    /// Some way to reach an object, if it still exists.
    pub fn reach(&self, ino: Ino) -> Option<Target> {
        let path = self.paths.iter().find(|(_, object)| object.ino == ino);
        let path = path.map(|(path, _)| Target::Path(path.clone()));
        path.or_else(|| self.slots_of(ino).next().map(Target::Open))
    }

    pub fn slots(&self) -> impl Iterator<Item = (Slot, Opened)> {
        let slots = self.open.into_iter().enumerate();
        slots.filter_map(|(index, opened)| Some((Slot(index), opened?)))
    }

    pub fn slots_of(&self, ino: Ino) -> impl Iterator<Item = Slot> {
        self.slots()
            .filter_map(move |(slot, opened)| (opened.object.ino == ino).then_some(slot))
    }

    /// Takes in a name that has just been made.
    pub fn learn(&mut self, local: &Side, path: &str) -> Object {
        let view = view::of_path(&local.root.join(path), Depth::Cached).unwrap();
        self.paths.insert(path.into(), Object::from(&view));
        Object::from(&view)
    }

    /// Moves a name, and all below it.
    pub fn rename(&mut self, from: &str, to: &str) {
        let inside = |path: &String, _: &mut _| {
            path.strip_prefix(from)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let moved: Vec<_> = self.paths.extract_if(from.to_owned().., inside).collect();
        for (path, object) in moved {
            self.paths
                .insert(format!("{to}{}", &path[from.len()..]), object);
        }
    }
}

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}
