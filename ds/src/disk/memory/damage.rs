//! What a bad disk or a careless operator does to a [`MemoryDisk`], behind the server's back.

use std::{fmt, ops::Range};

use rand::{RngCore, SeedableRng, rngs::SmallRng};
use weft_proto::id::{ClusterId, FileId};

use super::{Content, Inode, MemoryDisk, PAGE, State};
use crate::{
    disk::{Key, Name},
    store::{self, layout},
};

/// A structure in a component's file.
#[derive(Clone, Copy, Debug)]
pub enum Part {
    Header,
    /// The sector with the checksum of the byte at this offset.
    Checksums(u64),
    /// The block with the byte at this offset.
    Data(u64),
    WholeFile,
}

#[derive(Clone, Copy, Debug)]
pub enum Damage<'a> {
    Flip,
    Zeros,
    /// With its seed.
    Junk(u64),
    /// The file ends where the part begins.
    CutShort,
    /// The part becomes a hole, or the whole file is deleted.
    Missing,
    /// The part is as it was then.
    Older(&'a Snapshot),
    /// The part is that of this other component.
    Another(FileId, u32),
    Unreadable,
}

/// A copy of a server's whole directory.
pub struct Snapshot(State);

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

impl State {
    fn find(&self, file: FileId, stripe: u32) -> Option<(Key, usize)> {
        let mut names = self.names.iter();
        let found = names.find(|(key, _)| key.name == Name { file, stripe });
        found.map(|(&key, &inode)| (key, inode))
    }

    fn content(&self, file: FileId, stripe: u32) -> Content {
        let found = self.find(file, stripe);
        found.map_or_else(Content::default, |(_, it)| self.inodes[it].cached.clone())
    }
}

impl Part {
    /// Its bytes in a file of this length, and the one that matters most.
    fn places(self, length: u64) -> (Range<u64>, u64) {
        let around = |place: u64, size: u64| {
            let start = place - place % size;
            (start..(start + size).min(length), place)
        };
        match self {
            Self::Header => around(20, 512),
            Self::Checksums(offset) => around(layout::sum_place(offset), 512),
            Self::Data(offset) => around(layout::place(offset), PAGE),
            Self::WholeFile => (0..length, length - 1),
        }
    }
}

impl Content {
    /// Makes the pages that either has in a range like `other`'s.
    fn copy(&mut self, other: &Self, range: Range<u64>) {
        self.punch(range.clone());
        for (&page, bytes) in other
            .pages
            .range(range.start / PAGE..range.end.div_ceil(PAGE))
        {
            let start = range.start.saturating_sub(page * PAGE) as usize;
            let end = (range.end - page * PAGE).min(PAGE) as usize;
            self.page_mut(page)[start..end].copy_from_slice(&bytes[start..end]);
        }
    }
}

impl MemoryDisk {
    /// Whether every byte of the component has its checksum, on the medium.
    pub fn is_sealed(&self, file: FileId, stripe: u32) -> bool {
        let state = self.0.lock();
        state.find(file, stripe).is_some_and(|(key, inode)| {
            let (content, mut sector) = (&state.inodes[inode].cached, [0; 512]);
            content.read(0, &mut sector);
            let cluster = ClusterId(state.manifest.as_ref().map_or(0, |it| it.cluster));
            store::is_sealed(&sector, (cluster, key), content.length)
        })
    }

    /// Spoils part of a component, as if its pages had been written back and had left the memory.
    pub fn damage(&self, file: FileId, stripe: u32, part: Part, damage: Damage<'_>) {
        let state = &mut *self.0.lock();
        let (key, index) = state.find(file, stripe).expect("no such component");
        let mut content = state.inodes[index].cached.clone();
        let ((range, place), is_whole) =
            (part.places(content.length), matches!(part, Part::WholeFile));
        let pages = content
            .pages
            .range(range.start / PAGE..range.end.div_ceil(PAGE));
        let pages: Vec<_> = pages.map(|(&page, _)| page).collect();
        let other = match damage {
            Damage::Older(snapshot) => Some(snapshot.0.content(file, stripe)),
            Damage::Another(file, stripe) => Some(state.content(file, stripe)),
            _ => None,
        };
        let inode = &mut state.inodes[index];
        match (damage, other) {
            (_, Some(other)) if is_whole => content = other,
            (_, Some(other)) => content.copy(&other, range),
            (Damage::Flip, _) => content.page_mut(place / PAGE)[(place % PAGE) as usize] ^= 0x10,
            (Damage::Junk(seed), _) => {
                let (mut junk, mut random) = (Content::default(), SmallRng::seed_from_u64(seed));
                (pages.iter()).for_each(|&page| random.fill_bytes(junk.page_mut(page)));
                content.copy(&junk, range);
            }
            (Damage::CutShort, _) => {
                let cut = content.pages.range(range.start / PAGE..);
                inode.evicted.extend(cut.map(|(&page, _)| page));
                content.set_length(range.start);
            }
            (Damage::Missing, _) if is_whole => {
                state.names.remove(&key);
                state.durable_names.remove(&key);
            }
            (Damage::Unreadable, _) => inode.unreadable.extend(&pages),
            _ => content.punch(range),
        }
        // Only a program can change a file's length, and that moves its change time.
        inode.change_time += i128::from(content.length != inode.cached.length || is_whole);
        inode
            .evicted
            .extend(pages.iter().chain(content.pages.keys()));
        (inode.cached, inode.durable) = (content.clone(), content);
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot(self.0.lock().clone())
    }

    /// Puts a copy of the directory back. Its server must not be running.
    pub fn roll_back(&self, Snapshot(old): &Snapshot) {
        let mut state = self.0.lock();
        let inodes = old.inodes.iter().map(|inode| Inode {
            cached: inode.cached.clone(),
            durable: inode.cached.clone(),
            ..Inode::default()
        });
        *state = State {
            owner: state.owner + 1,
            capacity: state.capacity,
            inodes: inodes.collect(),
            durable_names: old.names.clone(),
            durable_pulse: old.pulse.clone(),
            ..old.clone()
        };
    }
}
