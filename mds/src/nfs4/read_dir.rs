//! READDIR (RFC 5661, 18.23).

use weft_proto::{
    nfs4::{Bitmap, OpCode, ReadDirArgs, Status, Verifier, attr},
    xdr::Encoder,
};

use super::{
    attributes::{self, Source, VOLATILE},
    compound::Compound,
    status::{Answer, Outcome, require, status_of},
};
use crate::{
    fs::{
        Inode, Rights,
        directory::{Cookie, LAST_RESERVED_COOKIE},
    },
    service::{Certainty, Step},
};

/// The most entries in one reply, which bounds how long it holds up other requests.
const MAX_ENTRIES: usize = 1024;

/// The verifier, the end of the list, and the eof flag.
const FRAME_BYTES: usize = 16;

/// The operation's code and status.
const RESULT_HEADER_BYTES: usize = 8;

/// What a listing shows to someone who may read a directory but not search it.
const OPEN_TO_READERS: Bitmap = Bitmap::of(&[
    attr::TYPE,
    attr::RDATTR_ERROR,
    attr::FILEID,
    attr::MOUNTED_ON_FILEID,
]);

impl Compound {
    pub(super) fn read_dir(&mut self, step: &mut Step<'_, '_>, args: &ReadDirArgs) -> Outcome {
        let (directory, caller) = (self.inode(step)?, &self.caller);
        directory.require_directory()?;
        require(
            !(1..=LAST_RESERVED_COOKIE).contains(&args.cookie),
            Status::BadCookie,
        )?;
        let mut wanted = attributes::readable(args.attrs, self.request.minor_version)?;
        let mut error = Status::Ok;
        if !(wanted - OPEN_TO_READERS).is_empty()
            && !step.rights(caller, &directory).contains(Rights::EXECUTE)
        {
            require(wanted.contains(attr::RDATTR_ERROR), Status::Access)?;
            (wanted, error) = (wanted & OPEN_TO_READERS, Status::Access);
        }
        require(args.max_count as usize >= FRAME_BYTES, Status::TooSmall)?;
        let room = self.room().saturating_sub(RESULT_HEADER_BYTES);
        let budget = room
            .min(args.max_count as usize)
            .saturating_sub(FRAME_BYTES);
        let typical_entry_bytes = 36 + 8 * wanted.iter().count();
        let limit = (budget / typical_entry_bytes + 1).min(MAX_ENTRIES);

        let entries = step.list(caller, &directory, Cookie(args.cookie), limit + 1)?;
        step.note_read(&directory);
        let files: Vec<_> = entries.iter().take(limit).map(|(_, it)| it.file).collect();
        let mut inodes = Inode::load_all(step.txn, &files)?;
        if wanted.intersects(VOLATILE) {
            step.freshen(&self.caller, &mut inodes, Certainty::Available)?;
        }
        let names = self.owner_names(step, &inodes, wanted)?;

        let mut list = Encoder::with_capacity(2 * typical_entry_bytes * inodes.len());
        let mut listed = 0;
        for ((cookie, entry), inode) in entries.iter().zip(&inodes) {
            let start = list.mark();
            list.put(&true).put(&cookie.0).put(&entry.name);
            // With no handle for an export that it cannot enter, a client looks it up and is told why.
            let (shown, error) = match step.require_listable(caller, inode) {
                Err(refusal) => (wanted & OPEN_TO_READERS, status_of(refusal)),
                Ok(()) => (self.shown(step, inode, wanted), error),
            };
            Source {
                error,
                ..self.source(step, inode, &names)
            }
            .encode(shown, &mut list);
            if list.len() > budget {
                list.rewind(start);
                break;
            }
            listed += 1;
        }
        let short = if room < args.max_count as usize {
            Status::RepTooBig
        } else {
            Status::TooSmall
        };
        require(listed > 0 || entries.is_empty(), short)?;
        self.reply.push_with(OpCode::ReadDir, |out| {
            // Cookies never go stale, so the verifier says nothing.
            out.put(&Verifier::default()).append(list);
            out.put(&false).put(&(listed == entries.len()));
        });
        Ok(Answer::Written)
    }
}
