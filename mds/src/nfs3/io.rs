//! Procedures on a file's bytes, which the service carries to the data servers.

use weft_proto::{
    id::FileId,
    nfs3::{CommitRes, Fh, RangeArgs, ReadRes, Stable, Status, Wcc, WriteArgs, WriteRes},
};

use super::{
    attributes::attrs,
    call::Call,
    status::{Answer, Outcome, require, succeed},
};
use crate::service::{Authority, MAX_IO_BYTES, Position, Read, Step, Written};

/// What the data servers have done.
pub(super) enum Worked {
    Read(FileId, Read),
    Written(Box<Written>, u32, Stable),
    Committed(FileId, u64),
}

impl Call {
    fn position(&self, step: &Step<'_, '_>, file: &Fh, offset: u64) -> Outcome<Position> {
        Ok(Position {
            file: self.file(step, file)?,
            authority: Authority::User,
            offset,
        })
    }

    pub(super) fn read(&self, step: &mut Step<'_, '_>, args: &RangeArgs) -> Outcome {
        let at = self.position(step, &args.file, args.offset)?;
        let job = step.read(&self.caller, at, args.count)?;
        Ok(Answer::Later(
            job.map(move |read| Worked::Read(at.file, read)),
        ))
    }

    pub(super) fn write(&self, step: &mut Step<'_, '_>, args: &WriteArgs) -> Outcome {
        let at = self.position(step, &args.file, args.offset)?;
        require(args.count as usize <= args.data.len(), Status::Inval)?;
        let (count, stable) = (
            args.count.min(MAX_IO_BYTES),
            args.stable != Stable::Unstable,
        );
        let committed = if stable {
            Stable::FileSync
        } else {
            Stable::Unstable
        };
        let job = step.write(&self.caller, at, args.data.slice(..count as usize), stable)?;
        Ok(Answer::Later(job.map(move |written| {
            Worked::Written(written.into(), count, committed)
        })))
    }

    pub(super) fn commit(&self, step: &mut Step<'_, '_>, args: &RangeArgs) -> Outcome {
        let file = self.file(step, &args.file)?;
        let job = step.commit(file, args.offset, args.count)?;
        Ok(Answer::Later(
            job.map(move |verifier| Worked::Committed(file, verifier)),
        ))
    }

    pub(super) fn conclude(&mut self, step: &Step<'_, '_>, worked: Worked) -> Outcome {
        // Others may have written while the job ran.
        self.caller.forget();
        match worked {
            Worked::Read(file, Read { data, eof }) => succeed(&ReadRes {
                attrs: self.shown_now(step, file),
                count: data.len() as u32,
                eof,
                data,
            }),
            Worked::Written(written, count, committed) => {
                let wcc = written.change.map(|(before, after)| Wcc {
                    before: Some(attrs(step, &before).into()),
                    after: Some(attrs(step, &after)),
                });
                succeed(&WriteRes {
                    wcc: wcc.unwrap_or_default(),
                    count,
                    committed,
                    verifier: written.verifier,
                })
            }
            Worked::Committed(file, verifier) => {
                let wcc = Wcc {
                    before: None,
                    after: self.shown_now(step, file),
                };
                succeed(&CommitRes { wcc, verifier })
            }
        }
    }
}
