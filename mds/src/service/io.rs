//! File I/O through the leader, for clients with no layout. The leader stores none of it.
//!
//! Each operation is checked and planned in a step, and gives a [`Job`] to run once that step is
//! committed. A job that fails with [`Error::Delay`] is planned again from the start, so a client
//! that has lost its right meanwhile writes nothing more.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::future::{BoxFuture, join_all, try_join_all};
use weft_proto::{
    control::v1,
    id::{FileId, Stamp},
    rpc::Transport,
};

use super::{Caller, Certainty, Outcome, Position, Service, Step, rounds::Targets};
use crate::{
    data::{self, Content, Stripes, WriteInFlight},
    error::{Error, Result},
    fleet::{self, Primary, Privacy},
    fs::{Inode, MAX_FILE_BYTES, Time},
    state::Share,
};

/// The longest READ or WRITE.
pub(crate) const MAX_IO_BYTES: u32 = 1 << 20;

/// How long a data server that keeps its lease may take over one call, which may sync a lot.
pub(super) const IO_TIMEOUT: Duration = Duration::from_secs(120);

type Work<T> = dyn FnOnce(Arc<Service>, Stamp) -> BoxFuture<'static, Result<T>> + Send;

/// Calls to data servers that a step has planned.
pub(crate) struct Job<T>(Box<Work<T>>);

impl<T: Send + 'static> Job<T> {
    pub(super) fn new<F>(work: impl FnOnce(Arc<Service>, Stamp) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        Self(Box::new(|service, stamp| Box::pin(work(service, stamp))))
    }

    pub(super) fn done(value: T) -> Self {
        Self::new(|_, _| std::future::ready(Ok(value)))
    }

    /// `stamp` is that of the step that planned the job.
    pub(crate) async fn run(self, service: Arc<Service>, stamp: Stamp) -> Result<T> {
        self.0(service, stamp).await
    }

    pub(crate) fn map<U: Send + 'static>(
        self,
        with: impl FnOnce(T) -> U + Send + 'static,
    ) -> Job<U> {
        Job::new(async |service, stamp| self.run(service, stamp).await.map(with))
    }
}

pub(crate) struct Read {
    pub(crate) data: Bytes,
    pub(crate) eof: bool,
}

pub(crate) struct Written {
    /// The write verifier from before the write.
    pub(crate) verifier: u64,
    /// The inode just before and just after it took the write in, unless a data server may know
    /// of other writes.
    pub(crate) change: Option<(Inode, Inode)>,
}

/// A piece of a range that lies within one stripe unit.
struct Part {
    offset: u64,
    length: usize,
    stripe: Stripes,
    /// Absent if the stripe is known to hold nothing.
    server: Option<Primary>,
}

/// The leader's own write to some stripes, from its plan until its reports are merged.
pub(super) struct Writing {
    pub(super) facts: v1::FileFacts,
    stripes: Stripes,
    received: Time,
    _in_flight: WriteInFlight,
}

impl Step<'_, '_> {
    pub(crate) fn read(
        &mut self,
        caller: &Caller,
        Position {
            file,
            authority,
            offset,
        }: Position,
        count: u32,
    ) -> Outcome<Job<Read>> {
        let inode = self.inode(file)?;
        self.authorize(caller, &inode, authority, Share::READ)?;
        let end = offset.saturating_add(count.min(MAX_IO_BYTES).into());
        if end >= inode.size {
            self.require_sizes(caller, [&inode], Certainty::Exact)?;
        }
        self.note_read(&inode);
        let (length, eof) = (
            end.min(inode.size).saturating_sub(offset) as usize,
            end >= inode.size,
        );
        let Some(content) = inode.content.as_ref().filter(|_| length > 0) else {
            return Ok(Job::done(Read {
                data: BytesMut::zeroed(length).freeze(),
                eof,
            }));
        };
        let parts = self.parts(
            content,
            offset,
            length,
            content.reported() | self.doubted(&inode),
        )?;
        let (facts, privacy) = (content.facts(file, inode.size), self.privacy(caller));
        Ok(Job::new(async move |service: Arc<Service>, stamp| {
            // Every call is seen to its end, since one that is given up closes its lane.
            let read = |part| service.read_part(part, &facts, stamp, privacy);
            let pieces = join_all(parts.iter().map(read)).await;
            let pieces: Vec<_> = pieces.into_iter().collect::<Result<_>>()?;
            let data = match <[Bytes; 1]>::try_from(pieces) {
                Ok([whole]) => whole,
                Err(pieces) => pieces.concat().into(),
            };
            // Zeros from a truncation that came after the plan must not pass for data.
            service
                .finish(|step| step.require_unchanged(&facts))
                .await?;
            Ok(Read { data, eof })
        }))
    }

    pub(crate) fn write(
        &mut self,
        caller: &Caller,
        Position {
            file,
            authority,
            offset,
        }: Position,
        data: Bytes,
        stable: bool,
    ) -> Outcome<Job<Written>> {
        let mut inode = self.inode(file)?;
        self.authorize(caller, &inode, authority, Share::WRITE)?;
        let verifier = fleet::write_verifier(self.txn);
        if data.is_empty() {
            return Ok(Job::done(Written {
                verifier,
                change: None,
            }));
        }
        let end = require_within_limit(offset, data.len() as u64)?;
        let content = self.place(&mut inode)?;
        let parts = self.parts(content, offset, data.len(), content.all())?;
        let stripes = parts
            .iter()
            .fold(Stripes::NONE, |stripes, part| stripes | part.stripe);
        let writing = self.begin_write(caller, inode, stripes, end)?;
        let privacy = self.privacy(caller);
        Ok(Job::new(
            async move |service: Arc<Service>, stamp: Stamp| {
                let write = async |part: &Part| {
                    let server = part.server.as_ref().ok_or(Error::Io)?;
                    let start = (part.offset - offset) as usize;
                    let request = v1::WriteRequest {
                        stamp: Some(stamp.into()),
                        facts: Some(writing.facts.clone()),
                        offset: part.offset,
                        data: data.slice(start..start + part.length),
                        stable,
                    };
                    let write = service.fleet.write(server, privacy, request);
                    service.call(server, IO_TIMEOUT, write).await
                };
                let answers = join_all(parts.iter().map(write)).await;
                let conclude = move |step: &mut Step<'_, '_>| {
                    let (before, after) = step.conclude_write(&writing, answers, 0)?;
                    Ok(step.doubted(&after).is_empty().then_some((before, after)))
                };
                let change = service.finish(conclude).await?;
                Ok(Written { verifier, change })
            },
        ))
    }

    /// The job gives the write verifier from after the commit. A count of 0 means to the end.
    pub(crate) fn commit(&mut self, file: FileId, offset: u64, count: u32) -> Outcome<Job<u64>> {
        let inode = self.inode(file)?;
        inode.require_file()?;
        offset.checked_add(count.into()).ok_or(Error::Invalid)?;
        let Some(content) = &inode.content else {
            return Ok(Job::done(fleet::write_verifier(self.txn)));
        };
        let range = content.stripes_of(offset, if count == 0 { u64::MAX } else { count.into() });
        let targets = self.targets(content, range & (content.reported() | self.doubted(&inode)))?;
        let facts = content.facts(file, inode.size);
        Ok(Job::new(async move |service: Arc<Service>, stamp| {
            let commit = async |(server, stripes): &(Primary, Stripes)| {
                let request = stripes_request(&facts, stamp, *stripes);
                service
                    .call(
                        server,
                        IO_TIMEOUT,
                        service.fleet.file_data(server).commit(request),
                    )
                    .await
            };
            let answers = try_join_all(targets.iter().map(commit)).await?;
            let conclude = |step: &mut Step<'_, '_>| {
                let stored = step.inode(file)?;
                let mut inode = stored.clone();
                for reports in &answers {
                    data::merge(&mut inode, &reports.stripes, step.now);
                }
                if inode != stored {
                    inode.save(step.txn);
                }
                Ok(fleet::write_verifier(step.txn))
            };
            service.finish(conclude).await
        }))
    }

    /// Data may cross to a data server in the clear only if the caller has it in the clear, and the
    /// data servers' NFS ports carry such data anyway.
    fn privacy(&self, caller: &Caller) -> Privacy {
        let security = caller.entry.origin.security;
        let is_plain = security.transport == Transport::Plain && !security.flavor.is_kerberos();
        match is_plain && self.service.settings.layouts {
            true => Privacy::Needless,
            false => Privacy::Needed,
        }
    }

    /// The primaries of some stripes, none of which may be lost.
    pub(super) fn targets(
        &self,
        content: &Content,
        stripes: Stripes,
    ) -> Result<Vec<(Primary, Stripes)>> {
        let targets = Targets::of(self.txn, content, stripes);
        if targets.lost.is_empty() {
            Ok(targets.servers.into_values().collect())
        } else {
            Err(Error::Io)
        }
    }

    fn parts(
        &self,
        content: &Content,
        mut offset: u64,
        length: usize,
        used: Stripes,
    ) -> Result<Vec<Part>> {
        let end = offset + length as u64;
        let mut parts = Vec::new();
        while offset < end {
            let length = content.rest_of_unit(offset).min(end - offset);
            let stripe = Stripes::one(content.stripe_at(offset));
            let server = self
                .targets(content, stripe & used)?
                .pop()
                .map(|(server, _)| server);
            parts.push(Part {
                offset,
                length: length as usize,
                stripe,
                server,
            });
            offset += length;
        }
        Ok(parts)
    }

    pub(super) fn begin_write(
        &mut self,
        caller: &Caller,
        mut inode: Inode,
        stripes: Stripes,
        end: u64,
    ) -> Outcome<Writing> {
        self.reserve(caller, &mut inode, end)?;
        if inode.privilege_bits_lost_to(&caller.user) != 0 && !caller.user.is_root() {
            self.note_written(caller, &mut inode);
            inode.save(self.txn);
        }
        self.unsettle(&mut inode, stripes);
        let content = inode.content.as_ref().ok_or(Error::Delay)?;
        let _in_flight = self.expose(inode.id, content).begin_write();
        Ok(Writing {
            facts: content.facts(inode.id, inode.size),
            stripes,
            received: self.now.time,
            _in_flight,
        })
    }

    /// Has a job start again if the file was cut after it was planned.
    pub(super) fn require_unchanged(&self, facts: &v1::FileFacts) -> Result<()> {
        let content = self.inode(FileId(facts.file))?.content;
        let same = content.is_some_and(|content| content.change_number.0 == facts.change_number);
        if same { Ok(()) } else { Err(Error::Delay) }
    }

    fn conclude_write(
        &mut self,
        writing: &Writing,
        answers: Vec<Result<v1::Reports>>,
        end: u64,
    ) -> Result<(Inode, Inode)> {
        let before = self.inode(FileId(writing.facts.file))?;
        let mut inode = before.clone();
        let mut result = self.require_unchanged(&writing.facts);
        for answer in answers {
            match answer {
                Ok(reports) => drop(data::merge(&mut inode, &reports.stripes, self.now)),
                Err(error) => result = Err(error),
            }
        }
        match (result, &inode.content) {
            (Err(_), Some(content)) => self.expose(inode.id, content).note_suspect(writing.stripes),
            _ => {
                inode.size = inode.size.max(end);
                // No report dates an ALLOCATE, or a write that a later one's report has overtaken.
                if inode.modified == before.modified || inode.modified < writing.received {
                    inode.note_write(writing.received, self.now);
                }
            }
        }
        inode.save(self.txn);
        result.map(|()| (before, inode))
    }
}

impl Service {
    /// Merges a write's reports, and makes the file at least `end` bytes long if all went well.
    pub(super) async fn end_write(
        &self,
        writing: Writing,
        answers: Vec<Result<v1::Reports>>,
        end: u64,
    ) -> Result<()> {
        self.finish(move |step| step.conclude_write(&writing, answers, end).map(drop))
            .await
    }

    /// Runs a job's last step. If the term is over, the job's next plan will find that out.
    pub(super) async fn finish<T>(
        &self,
        last: impl FnOnce(&mut Step<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.run(last).await.unwrap_or(Err(Error::Delay))
    }

    async fn read_part(
        &self,
        part: &Part,
        facts: &v1::FileFacts,
        stamp: Stamp,
        privacy: Privacy,
    ) -> Result<Bytes> {
        let mut data = Bytes::new();
        if let Some(server) = &part.server {
            let request = v1::ReadRequest {
                stamp: Some(stamp.into()),
                facts: Some(facts.clone()),
                offset: part.offset,
                length: part.length as u32,
            };
            let read = self.fleet.read(server, privacy, request);
            data = self.call(server, IO_TIMEOUT, read).await?.data;
        }
        if data.len() == part.length {
            return Ok(data);
        }
        let mut padded = BytesMut::from(data);
        padded.resize(part.length, 0);
        Ok(padded.freeze())
    }
}

pub(super) fn stripes_request(
    facts: &v1::FileFacts,
    stamp: Stamp,
    stripes: Stripes,
) -> v1::StripesRequest {
    v1::StripesRequest {
        stamp: Some(stamp.into()),
        facts: Some(facts.clone()),
        stripes: stripes.0,
    }
}

/// Gives the end of a range that is to be written.
pub(super) fn require_within_limit(offset: u64, length: u64) -> Result<u64> {
    offset
        .checked_add(length)
        .filter(|end| *end <= MAX_FILE_BYTES)
        .ok_or(Error::TooBig)
}
