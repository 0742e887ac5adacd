//! Operations on a file's bytes, which the service carries to the data servers.

use bytes::Bytes;
use weft_proto::nfs4::{
    CommitArgs, Content, CopyArgs, CopyRequirements, CopyRes, Extent, RangeArgs, ReadArgs,
    ReadPlusRes, ReadRes, Res, SeekArgs, SeekRes, Stable, Stateid, Status, WriteArgs, WriteRes,
    WriteResponse, seek,
};

use super::{
    compound::Compound,
    status::{Answer, Halt, Outcome, require},
};
use crate::{
    fleet,
    service::{Job, MAX_IO_BYTES, Position, Read, Step, Stop, Written},
    state::Share,
};

/// READ_PLUS looks for holes in blocks of this size.
const HOLE_BLOCK_BYTES: usize = 64 << 10;

/// The most that READ_PLUS adds to its data: a header for each block, and its own.
const READ_PLUS_OVERHEAD_BYTES: usize = (MAX_IO_BYTES as usize / HOLE_BLOCK_BYTES + 1) * 20;

fn later<T: Send + 'static>(
    job: Job<T>,
    result: impl FnOnce(T) -> Res + Send + 'static,
) -> Outcome {
    Ok(Answer::Later(job.map(|value| Ok(result(value)))))
}

/// RFC 7862 has one status for all that is not a regular file.
fn regular_only(stop: Stop) -> Halt {
    Halt::from(stop).renamed(&[Status::IsDir, Status::Symlink], Status::WrongType)
}

/// Splits what was read into data and runs of zeros.
fn contents(offset: u64, data: &Bytes) -> Vec<Content> {
    let holes: Vec<bool> = data
        .chunks(HOLE_BLOCK_BYTES)
        .map(|block| block.iter().all(|byte| *byte == 0))
        .collect();
    let mut start = 0;
    let content = |run: &[bool]| {
        let piece = data.slice(start..data.len().min(start + run.len() * HOLE_BLOCK_BYTES));
        let offset = offset + start as u64;
        start += piece.len();
        if run[0] {
            Content::Hole {
                offset,
                length: piece.len() as u64,
            }
        } else {
            Content::Data(Extent {
                offset,
                data: piece,
            })
        }
    };
    holes.chunk_by(|a, b| a == b).map(content).collect()
}

impl Compound {
    fn position(&self, stateid: &Stateid, offset: u64) -> Outcome<Position> {
        Ok(Position {
            file: self.file()?,
            authority: self.authority(stateid)?,
            offset,
        })
    }

    pub(super) fn read(&self, step: &mut Step<'_, '_>, args: &ReadArgs) -> Outcome {
        let at = self.position(&args.stateid, args.offset)?;
        step.note_io(self.caller.client, &at, Share::READ);
        let job = step.read(&self.caller, at, args.count)?;
        later(job, |Read { data, eof }| Res::Read(ReadRes { eof, data }))
    }

    pub(super) fn read_plus(&self, step: &mut Step<'_, '_>, args: &ReadArgs) -> Outcome {
        let room = self.room().saturating_sub(READ_PLUS_OVERHEAD_BYTES).max(1);
        let (offset, count) = (args.offset, args.count.min(room as u32));
        let at = self.position(&args.stateid, offset)?;
        step.note_io(self.caller.client, &at, Share::READ);
        let job = step.read(&self.caller, at, count)?;
        later(job, move |Read { data, eof }| {
            Res::ReadPlus(ReadPlusRes {
                eof,
                contents: contents(offset, &data),
            })
        })
    }

    pub(super) fn write(&self, step: &mut Step<'_, '_>, args: &WriteArgs) -> Outcome {
        let data = args
            .data
            .slice(..args.data.len().min(MAX_IO_BYTES as usize));
        let (count, stable) = (data.len() as u32, args.stable != Stable::Unstable);
        let committed = if stable {
            Stable::FileSync
        } else {
            Stable::Unstable
        };
        let at = self.position(&args.stateid, args.offset)?;
        step.note_io(self.caller.client, &at, Share::WRITE);
        let job = step.write(&self.caller, at, data, stable)?;
        later(job, move |Written { verifier, .. }| {
            Res::Write(WriteRes {
                count,
                committed,
                verifier: verifier.to_be_bytes(),
            })
        })
    }

    pub(super) fn commit(&self, step: &mut Step<'_, '_>, args: &CommitArgs) -> Outcome {
        later(
            step.commit(self.file()?, args.offset, args.count)?,
            |verifier| Res::Commit(verifier.to_be_bytes()),
        )
    }

    pub(super) fn allocate(&self, step: &mut Step<'_, '_>, args: &RangeArgs) -> Outcome {
        let at = self.position(&args.stateid, args.offset)?;
        later(
            step.allocate(&self.caller, at, args.length)
                .map_err(regular_only)?,
            |()| Res::Allocate,
        )
    }

    pub(super) fn deallocate(&self, step: &mut Step<'_, '_>, args: &RangeArgs) -> Outcome {
        let at = self.position(&args.stateid, args.offset)?;
        step.deallocate(&self.caller, at, args.length)
            .map_err(regular_only)?;
        Ok(Res::Deallocate.into())
    }

    pub(super) fn seek(&self, step: &mut Step<'_, '_>, args: &SeekArgs) -> Outcome {
        let at = self.position(&args.stateid, args.offset)?;
        require(
            matches!(args.what, seek::DATA | seek::HOLE),
            Status::UnionNotSupp,
        )?;
        let job = step.seek(&self.caller, at, args.what == seek::HOLE)?;
        Ok(Answer::Later(job.map(move |found| {
            // Linux gives the offset to `lseek` even with eof, so "no data" must be an error, as
            // it is from the Linux server.
            let offset = found
                .offset
                .filter(|_| at.offset < found.size)
                .ok_or(Status::NxIo)?;
            Ok(Res::Seek(SeekRes {
                eof: offset == found.size,
                offset,
            }))
        })))
    }

    pub(super) fn copy(&self, step: &mut Step<'_, '_>, args: &CopyArgs) -> Outcome {
        let range = &args.range;
        let to = self.position(&range.destination, range.destination_offset)?;
        let from = Position {
            file: self.saved_file()?,
            ..self.position(&range.source, range.source_offset)?
        };
        require(args.source_servers.is_empty(), Status::NotSupp)?;
        let verifier = fleet::write_verifier(step.txn).to_be_bytes();
        later(
            step.copy(&self.caller, from, to, range.count)
                .map_err(regular_only)?,
            move |count| {
                let response = WriteResponse {
                    callback: None,
                    count,
                    committed: Stable::FileSync,
                    verifier,
                };
                Res::Copy(CopyRes {
                    response,
                    requirements: CopyRequirements {
                        consecutive: true,
                        synchronous: true,
                    },
                })
            },
        )
    }
}
