//! READDIR and READDIRPLUS (RFC 1813, 3.3.16 and 3.3.17).

use bytes::Bytes;
use weft_proto::{
    handle::HANDLE_BYTES,
    id::FileId,
    nfs3::{Attrs, Entry, EntryPlus, ReadDirArgs, ReadDirPlusRes, ReadDirRes, Status, Verifier},
    xdr::padded,
};

use super::{
    call::Call,
    status::{Answer, Outcome, require, succeed, success},
};
use crate::{
    fs::{
        Inode, Rights,
        directory::{Cookie, LAST_RESERVED_COOKIE},
    },
    service::Step,
};

/// The most entries in one reply, which bounds how long it holds up other requests.
const MAX_ENTRIES: usize = 1024;

const ATTRS_BYTES: usize = 4 + 84;
/// The directory's attributes, the verifier, the end of the list, and the eof flag.
const FRAME_BYTES: usize = ATTRS_BYTES + 16;
/// What an entry takes besides its name.
const ENTRY_BYTES: usize = 24;
/// What READDIRPLUS adds to an entry.
const PLUS_BYTES: usize = ATTRS_BYTES + 8 + HANDLE_BYTES;

/// What the caller may know of an entry besides its name.
#[derive(Clone, Default)]
struct Detail {
    is_open: bool,
    attrs: Option<Attrs>,
}

impl Call {
    /// READDIRPLUS if there is a `max_count`.
    pub(super) fn read_dir(
        &self,
        step: &mut Step<'_, '_>,
        args: &ReadDirArgs,
        max_count: Option<u32>,
    ) -> Outcome {
        let directory = self.inode(step, &args.directory)?;
        let extra = max_count.map_or(0, |_| PLUS_BYTES);
        let budget = (max_count.unwrap_or(args.count) as usize).saturating_sub(FRAME_BYTES);
        let limit = (budget / (ENTRY_BYTES + 4 + extra))
            .min(1 + args.count as usize / (ENTRY_BYTES + 4))
            .min(MAX_ENTRIES);
        let mut entries = self.entries(step, &directory, args.cookie, limit + 1)?;
        step.note_read(&directory);

        let (mut names, mut fitting) = (0, 0);
        for entry in entries.iter().take(limit) {
            names += ENTRY_BYTES + padded(entry.name.len());
            if names + (fitting + 1) * extra > budget || fitting > 0 && names > args.count as usize
            {
                break;
            }
            fitting += 1;
        }
        let eof = fitting == entries.len();
        require(fitting > 0 || eof, Status::TooSmall)?;
        entries.truncate(fitting);

        // Cookies never go stale, so the verifier says nothing.
        let verifier = Verifier::default();
        if max_count.is_none() {
            return succeed(&ReadDirRes {
                attrs: self.shown(step, directory),
                verifier,
                entries,
                eof,
            });
        }
        let details = self.details(step, &directory, &entries)?;
        let attrs = self.shown(step, directory);
        Ok(Answer::Long(Box::new(move |service| {
            let add = |(entry, detail): (Entry, Detail)| EntryPlus {
                file: (detail.is_open).then(|| service.handle(FileId(entry.file_id))),
                attrs: detail.attrs,
                entry,
            };
            success(&ReadDirPlusRes {
                attrs,
                verifier,
                entries: entries.into_iter().zip(details).map(add).collect(),
                eof,
            })
        })))
    }

    /// At least `limit` entries that come after a cookie, or all that do.
    fn entries(
        &self,
        step: &Step<'_, '_>,
        directory: &Inode,
        after: u64,
        limit: usize,
    ) -> Outcome<Vec<Entry>> {
        let listed = step.list(&self.caller, directory, Cookie(after), limit)?;
        let dots = [
            (1, ".", directory.id),
            (LAST_RESERVED_COOKIE, "..", directory.parent),
        ];
        let dots = dots.into_iter().filter(|(cookie, ..)| *cookie > after);
        let entries = dots
            .map(|(cookie, name, file)| (cookie, Bytes::from(name), file))
            .chain(
                listed
                    .into_iter()
                    .map(|(cookie, entry)| (cookie.0, entry.name, entry.file)),
            );
        Ok(entries
            .map(|(cookie, name, file)| Entry {
                file_id: file.0,
                name,
                cookie,
            })
            .collect())
    }

    /// Whoever may read a directory but not search it gets the names alone, as it does of
    /// an export that is closed to it.
    fn details(
        &self,
        step: &Step<'_, '_>,
        directory: &Inode,
        entries: &[Entry],
    ) -> Outcome<Vec<Detail>> {
        if !(step.rights(&self.caller, directory)).contains(Rights::EXECUTE) {
            return Ok(vec![Detail::default(); entries.len()]);
        }
        let files: Vec<_> = entries.iter().map(|it| FileId(it.file_id)).collect();
        let mut inodes = Inode::load_all(step.txn, &files)?;
        let learned = self.learn(step, &mut inodes)?;
        let detail = |(inode, attrs): (&Inode, Option<Attrs>)| {
            let is_open = step.require_listable(&self.caller, inode).is_ok();
            let attrs = attrs.filter(|_| is_open);
            Detail { is_open, attrs }
        };
        Ok(inodes.iter().zip(learned).map(detail).collect())
    }
}
