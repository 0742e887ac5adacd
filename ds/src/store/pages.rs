//! Writing headers and checksums over bad sectors.
//!
//! A write to part of a page reads the page first, so only a whole one replaces a bad sector. The
//! header shares its page with the first checksums, and so each must be able to make the other.

use std::io;

use super::{
    component::Component,
    header::Header,
    index,
    layout::{self, BLOCK, FIRST_DATA, SUM_BYTES, WINDOW},
    sums,
};
use crate::disk::File;

fn has_bad_first_page(file: &dyn File) -> bool {
    file.read(0, &mut [0; BLOCK as usize]).is_err()
}

impl Component {
    /// The caller holds `header_writer`.
    pub(super) fn put_header(&self, file: &dyn File, header: &Header) -> io::Result<()> {
        match file.write(0, &header.encode(self.owner(), self.volume.format())) {
            Err(_) if has_bad_first_page(file) => {
                let table = self.remake_first_table(file).unwrap_or_default();
                self.put_first_pages(file, header, &table)
            }
            outcome => outcome,
        }
    }

    /// Writes a window's table as whole pages. The caller holds a lock in the window.
    pub(super) fn replace_table(
        &self,
        file: &dyn File,
        window: u64,
        table: &[u64],
    ) -> io::Result<()> {
        let (place, mut bytes) = (layout::sum_place(window), sums::encode(table));
        let room = match window {
            0 => FIRST_DATA - place,
            _ => WINDOW / BLOCK * SUM_BYTES,
        };
        bytes.resize(room as usize, 0);
        match file.write(place, &bytes) {
            Err(_) if window == 0 && has_bad_first_page(file) => {
                let _header = self.header_writer.lock();
                let header = self.state.lock().header.clone();
                self.put_first_pages(file, &header, table)?;
                file.write(place, &bytes)
            }
            outcome => outcome,
        }
    }

    fn put_first_pages(&self, file: &dyn File, header: &Header, table: &[u64]) -> io::Result<()> {
        let mut bytes = header.encode(self.owner(), self.volume.format()).to_vec();
        bytes.extend(sums::encode(table));
        bytes.resize(bytes.len().next_multiple_of(BLOCK as usize), 0);
        file.write(0, &bytes)
    }

    /// The first window's checksums, if its data still has the digest. That needs no lock.
    fn remake_first_table(&self, file: &dyn File) -> Option<Vec<u64>> {
        let digest = self.state.lock().index.get(0)?;
        let range = 0..digest.blocks as u64 * BLOCK;
        self.state.lock().checked.remove(&range);
        let table = self.hash(file, &range).ok()?;
        (index::digest(self.key, 0, &table) == digest.value).then_some(table)
    }
}
