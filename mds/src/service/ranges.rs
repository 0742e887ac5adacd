//! Work on ranges that the data servers do among themselves: reserving, searching and copying.

use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use weft_proto::{control::v1, id::Stamp};

use super::{
    Caller, Certainty, Job, Outcome, Position, Service, Step,
    io::{IO_TIMEOUT, require_within_limit, stripes_request},
};
use crate::{
    data::Stripes,
    error::Error,
    fleet::{self, Primary},
    state::Share,
};

/// The most that one COPY moves. The client asks again for the rest.
const MAX_COPY_BYTES: u64 = 256 << 20;

pub(crate) struct Found {
    /// Absent if no data follows. A file always ends in a hole.
    pub(crate) offset: Option<u64>,
    pub(crate) size: u64,
}

fn range_request(
    facts: &v1::FileFacts,
    (stamp, stripes): (Stamp, Stripes),
    offset: u64,
    length: u64,
) -> v1::RangeRequest {
    v1::RangeRequest {
        target: Some(stripes_request(facts, stamp, stripes)),
        offset,
        length,
    }
}

impl Step<'_, '_> {
    pub(crate) fn allocate(
        &mut self,
        caller: &Caller,
        at: Position,
        length: u64,
    ) -> Outcome<Job<()>> {
        let mut inode = self.inode(at.file)?;
        self.authorize(caller, &inode, at.authority, Share::WRITE)?;
        if length == 0 {
            return Err(Error::Invalid.into());
        }
        let end = require_within_limit(at.offset, length)?;
        // To undo a failure, the leader must know how much space the file had.
        self.require_sizes(caller, [&inode], Certainty::Exact)?;
        let content = self.place(&mut inode)?;
        let kept_bytes: Vec<u64> = (content.stripe_groups())
            .map(|(stripe, _)| content.allocated_bytes_of(stripe))
            .collect();
        let stripes = content.stripes_of(at.offset, length);
        let targets = self.targets(content, stripes)?;
        let writing = self.begin_write(caller, inode, stripes, end)?;
        Ok(Job::new(async move |service: Arc<Service>, stamp| {
            let allocate = async |(server, stripes): &(Primary, Stripes)| {
                let request = range_request(&writing.facts, (stamp, *stripes), at.offset, length);
                let mut client = service.fleet.file_data(server);
                service
                    .call(server, IO_TIMEOUT, client.allocate(request))
                    .await
            };
            let release = async |(server, stripes): &(Primary, Stripes)| {
                let range = range_request(&writing.facts, (stamp, *stripes), at.offset, length);
                let request = v1::ReleaseRequest {
                    range: Some(range),
                    kept_bytes: kept_bytes.clone(),
                };
                let mut client = service.fleet.file_data(server);
                service
                    .call(server, IO_TIMEOUT, client.release(request))
                    .await
            };
            let mut answers = join_all(targets.iter().map(allocate)).await;
            if answers.iter().any(Result::is_err) {
                // Even a server that failed may hold part of the range.
                let released = join_all(targets.iter().map(release)).await;
                answers.extend(released.into_iter().filter(Result::is_ok));
            }
            service.end_write(writing, answers, end).await
        }))
    }

    /// Finds the next hole, or the next data.
    pub(crate) fn seek(
        &mut self,
        caller: &Caller,
        at: Position,
        hole: bool,
    ) -> Outcome<Job<Found>> {
        let inode = self.inode(at.file)?;
        self.authorize(caller, &inode, at.authority, Share::READ)?;
        self.require_sizes(caller, [&inode], Certainty::Exact)?;
        let size = inode.size;
        let Some(content) = inode.content.as_ref().filter(|_| at.offset < size) else {
            return Ok(Job::done(Found {
                offset: hole.then_some(at.offset),
                size,
            }));
        };
        let length = size - at.offset;
        let targets = self.targets(content, content.stripes_of(at.offset, length))?;
        let facts = content.facts(at.file, size);
        Ok(Job::new(async move |service: Arc<Service>, stamp| {
            let seek = async |(server, stripes): &(Primary, Stripes)| {
                let range = Some(range_request(&facts, (stamp, *stripes), at.offset, length));
                let mut client = service.fleet.file_data(server);
                service
                    .call(
                        server,
                        IO_TIMEOUT,
                        client.seek(v1::SeekRequest { range, hole }),
                    )
                    .await
            };
            let answers = try_join_all(targets.iter().map(seek)).await?;
            let first = answers
                .iter()
                .filter_map(|answer| answer.offset)
                .filter(|at| *at < size)
                .min();
            Ok(Found {
                offset: first.or(hole.then_some(size)),
                size,
            })
        }))
    }

    /// Copies durably, and gives how many bytes that was. A count of 0 means to the source's end.
    pub(crate) fn copy(
        &mut self,
        caller: &Caller,
        from: Position,
        to: Position,
        count: u64,
    ) -> Outcome<Job<u64>> {
        self.require_same_export(caller, from.file)?;
        let (mut source, mut target) = (self.inode(from.file)?, self.inode(to.file)?);
        self.authorize(caller, &source, from.authority, Share::READ)?;
        self.authorize(caller, &target, to.authority, Share::WRITE)?;
        self.require_sizes(caller, [&source], Certainty::Exact)?;
        let available = source.size.checked_sub(from.offset).ok_or(Error::Invalid)?;
        if from.file == to.file || count > available {
            return Err(Error::Invalid.into());
        }
        let length = if count == 0 { available } else { count }.min(MAX_COPY_BYTES);
        if length == 0 {
            return Ok(Job::done(0));
        }
        let end = require_within_limit(to.offset, length)?;
        self.note_read(&source);
        let size = source.size;
        let content = self.place(&mut source)?;
        let address = |group: &_| Some(fleet::primary(self.txn, *group)?.control_address);
        let source_primaries: Vec<String> = content
            .groups
            .iter()
            .map(address)
            .collect::<Option<_>>()
            .ok_or(Error::Io)?;
        let source = content.facts(from.file, size);
        let content = self.place(&mut target)?;
        let stripes = content.stripes_of(to.offset, length);
        let targets = self.targets(content, stripes)?;
        let writing = self.begin_write(caller, target, stripes, end)?;
        Ok(Job::new(async move |service: Arc<Service>, stamp| {
            let copy = async |(server, stripes): &(Primary, Stripes)| {
                let request = v1::CopyRequest {
                    destination: Some(range_request(
                        &writing.facts,
                        (stamp, *stripes),
                        to.offset,
                        length,
                    )),
                    source: Some(source.clone()),
                    source_offset: from.offset,
                    source_primaries: source_primaries.clone(),
                };
                service
                    .call(
                        server,
                        IO_TIMEOUT,
                        service.fleet.file_data(server).copy(request),
                    )
                    .await
            };
            let answers = join_all(targets.iter().map(copy)).await;
            service.end_write(writing, answers, end).await?;
            service
                .finish(|step| step.require_unchanged(&source))
                .await?;
            Ok(length)
        }))
    }
}
