//! As much of redb's file format 3 as it takes to check a page.
//!
//! The file is a tree of checksums. Its header has those of two trees of tables, a table's entry
//! has that of its root, and a branch has those of its children. So a page that matches its parent
//! is whole, current and in its own place. All numbers are little-endian.

use std::io;

use xxhash_rust::xxh3::xxh3_128;

use super::STORE;
use crate::replica::storage::damaged;

pub(super) const PAGE_BYTES: u64 = 4096;
pub(super) const HEADER_BYTES: usize = 320;
const MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
const REGION_PAGES: u64 = 1 << 20;
const SLOT_BYTES: usize = 128;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;

pub(super) type Header = [u8; HEADER_BYTES];

/// What a parent says of a page.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub offset: u64,
    /// Half of redb's checksum, which is ample against accidents.
    checksum: u64,
    order: u8,
    shape: Shape,
}

/// How the pages of one tree are laid out.
#[derive(Clone, Copy, Default)]
struct Shape {
    key_bytes: Option<u16>,
    value_bytes: Option<u16>,
    holds_tables: bool,
}

/// The two trees of tables.
pub(super) struct Roots {
    pub user: Option<Link>,
    /// It has redb's own records, such as which pages are free.
    pub system: Option<Link>,
}

fn number<const BYTES: usize>(bytes: &[u8], at: usize) -> Option<u64> {
    let mut word = [0; 8];
    word[..BYTES].copy_from_slice(bytes.get(at..at.checked_add(BYTES)?)?);
    Some(u64::from_le_bytes(word))
}

fn checksum(bytes: &[u8]) -> u64 {
    xxh3_128(bytes) as u64
}

pub(super) fn damage_at(offset: u64) -> io::Error {
    damaged(format!("{STORE} is damaged at byte {offset}"))
}

/// Checks the header of a file of `length` bytes, and gives the roots of its last commit.
pub(super) fn roots(header: &Header, length: u64) -> io::Result<Roots> {
    let field = |at| number::<4>(header, at).unwrap_or_default();
    let slot = &header[64 + SLOT_BYTES * usize::from(header[9] & 1)..][..SLOT_BYTES];
    let (covered, sum) = slot.split_at(SLOT_BYTES - 16);
    // No checksum covers the geometry, but it is the same in every store.
    if !header.starts_with(MAGIC)
        || [field(12), field(16), field(20)] != [PAGE_BYTES, 0, REGION_PAGES]
        || number::<8>(sum, 0) != Some(checksum(covered))
    {
        return Err(damage_at(0));
    }
    // redb grows the file before the header says so, and shrinks it after.
    if length / PAGE_BYTES <= field(24) * REGION_PAGES + field(28) {
        return Err(damaged(format!("{STORE} is cut short")));
    }
    let shape = Shape {
        holds_tables: true,
        ..Shape::default()
    };
    let root = |flag: usize, at| Link::read(slot, at, at + 8, shape).filter(|_| slot[flag] != 0);
    Ok(Roots {
        user: root(1, 8),
        system: root(2, 40),
    })
}

impl Link {
    fn read(bytes: &[u8], page_at: usize, checksum_at: usize, shape: Shape) -> Option<Self> {
        let page = number::<8>(bytes, page_at)?;
        let (order, region) = (page >> 59, (page >> 20) % REGION_PAGES);
        let index = page & ((REGION_PAGES - 1) >> order);
        Some(Self {
            offset: (1 + region * REGION_PAGES + (index << order)) * PAGE_BYTES,
            checksum: number::<8>(bytes, checksum_at)?,
            order: order as u8,
            shape,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        PAGE_BYTES << self.order
    }

    /// Whether the page could have links, if it is a leaf.
    pub(super) fn holds_tables(&self) -> bool {
        self.shape.holds_tables
    }

    /// Checks that `page` is the one that this link names, and gives its own links.
    pub(super) fn follow(&self, page: &[u8]) -> io::Result<Vec<Self>> {
        let links = match page.first() {
            _ if page.len() as u64 != self.bytes() => None,
            Some(&LEAF) => self.follow_leaf(page),
            Some(&BRANCH) => self.follow_branch(page),
            _ => None,
        };
        links.ok_or_else(|| damage_at(self.offset))
    }

    fn covers(&self, page: &[u8], end: usize) -> Option<()> {
        (checksum(page.get(..end)?) == self.checksum).then_some(())
    }

    /// A branch has its children's checksums, their numbers, where each key ends, and the keys.
    fn follow_branch(&self, page: &[u8]) -> Option<Vec<Self>> {
        let keys = number::<2>(page, 2)? as usize;
        let (numbers, ends) = (8 + 16 * (keys + 1), 8 + 24 * (keys + 1));
        let end = match self.shape.key_bytes {
            Some(bytes) => ends + keys * usize::from(bytes),
            None => number::<4>(page, ends + 4 * keys.checked_sub(1)?)? as usize,
        };
        self.covers(page, end)?;
        let child = |n| Self::read(page, numbers + 8 * n, 8 + 16 * n, self.shape);
        (0..=keys).map(child).collect()
    }

    /// A leaf has where each key ends, where each value ends, the keys, and the values. It leaves
    /// out the ends of those that have a fixed size.
    fn follow_leaf(&self, page: &[u8]) -> Option<Vec<Self>> {
        let (shape, pairs) = (self.shape, number::<2>(page, 2)? as usize);
        let ends_bytes = |fixed: Option<u16>| fixed.map_or(4 * pairs, |_| 0);
        let value_ends = 4 + ends_bytes(shape.key_bytes);
        let keys = value_ends + ends_bytes(shape.value_bytes);
        let values = match shape.key_bytes {
            Some(bytes) => keys + pairs * usize::from(bytes),
            None => number::<4>(page, 4 + 4 * pairs.checked_sub(1)?)? as usize,
        };
        let start = |n: usize| match shape.value_bytes {
            _ if n == 0 => Some(values),
            Some(bytes) => Some(values + n * usize::from(bytes)),
            None => Some(number::<4>(page, value_ends + 4 * (n - 1))? as usize),
        };
        self.covers(page, start(pairs)?)?;
        let mut roots = Vec::new();
        for n in (0..pairs).take_while(|_| shape.holds_tables) {
            roots.extend(Self::root_of(page.get(start(n)?..)?)?);
        }
        Some(roots)
    }

    /// Reads a table's entry. An empty table has no root.
    fn root_of(table: &[u8]) -> Option<Option<Self>> {
        let fixed = |at: usize| match table.get(at)? {
            0 => Some(None),
            _ => u16::try_from(number::<4>(table, at + 1)?).ok().map(Some),
        };
        let shape = Shape {
            key_bytes: fixed(42)?,
            value_bytes: fixed(47)?,
            holds_tables: false,
        };
        Some(Self::read(table, 10, 18, shape).filter(|_| table[9] != 0))
    }
}
