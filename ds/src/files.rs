//! The `FileData` service: what the metadata leader asks about single files.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tonic::{Request, Response, Status};
use weft_proto::{
    control::v1::{
        CopyRequest, OpenLaneReply, OpenLaneRequest, RangeRequest, ReadReply, ReadRequest,
        ReleaseRequest, RemoveReply, RemoveRequest, Reports, SeekReply, SeekRequest,
        StripesRequest, WriteRequest, file_data_server::FileData,
    },
    id::{FileId, GroupId},
};

use crate::{
    disk::{Key, Name},
    error::{Error, Result},
    job::{Job, Work},
    node::{Core, Services},
    store::WHOLE,
    stripe::{REMOVE, SYNC},
};

/// How many groups delete components at once.
const REMOVERS: usize = 8;

type Answer<T> = Result<Response<T>, Status>;

impl Services {
    fn target(&self, target: Option<StripesRequest>) -> Result<(Job, u64)> {
        let target = target.unwrap_or_default();
        Ok((
            Job::new(&self.0, target.stamp, target.facts)?,
            target.stripes,
        ))
    }

    async fn on_stripes(&self, target: Option<StripesRequest>, work: Work) -> Answer<Reports> {
        let (job, stripes) = self.target(target)?;
        Ok(Response::new(job.on_stripes(stripes, work).await?))
    }
}

impl Core {
    /// Durably deletes components of one group, on every copy.
    async fn remove(
        self: Arc<Self>,
        group: GroupId,
        names: Vec<Name>,
        is_retry: bool,
    ) -> Result<()> {
        let primary = self.primary(group)?;
        let mut last = None;
        for name in names {
            let component = self.store.get(Key { group, name }).await?;
            let _guard = component.lock(WHOLE).await;
            if is_retry || component.summary().exists || !primary.is_compared(name)? {
                primary.apply(&component, &[REMOVE]).await?;
                last = Some(component.clone());
            }
        }
        let Some(component) = last else {
            return primary.confirm();
        };
        let _guard = component.lock(WHOLE).await;
        primary.apply(&component, &[REMOVE, SYNC]).await
    }

    pub async fn remove_durably(self: &Arc<Self>, group: GroupId, names: Vec<Name>) -> Result<()> {
        let mut attempts = 0;
        let attempt = || {
            attempts += 1;
            self.detach(self.clone().remove(group, names.clone(), attempts > 1))
        };
        self.persist(attempt).await
    }
}

#[tonic::async_trait]
impl FileData for Services {
    type OpenLaneStream = BoxStream<'static, Result<OpenLaneReply, Status>>;

    async fn read(&self, request: Request<ReadRequest>) -> Answer<ReadReply> {
        let request = request.into_inner();
        let job = Job::new(&self.0, request.stamp, request.facts)?;
        let data = match job.serve_read(request.offset, request.length).await? {
            [whole, rest] if rest.is_empty() => whole,
            parts => parts.concat().into(),
        };
        Ok(Response::new(ReadReply { data }))
    }

    async fn write(&self, request: Request<WriteRequest>) -> Answer<Reports> {
        let request = request.into_inner();
        let job = Job::new(&self.0, request.stamp, request.facts)?;
        let reports = job.serve_write(request.offset, request.data, request.stable);
        Ok(Response::new(reports.await?))
    }

    async fn open_lane(&self, request: Request<OpenLaneRequest>) -> Answer<Self::OpenLaneStream> {
        self.0.see_stamp(request.into_inner().stamp)?;
        // The stream owns the opening, and lasts until its caller goes.
        let opening = self.0.door.open(&self.0.env);
        let once = stream::iter([()]).chain(stream::pending());
        let replies = once.map(move |()| Ok(OpenLaneReply { key: opening.key() }));
        Ok(Response::new(replies.boxed()))
    }

    async fn commit(&self, request: Request<StripesRequest>) -> Answer<Reports> {
        self.on_stripes(Some(request.into_inner()), Work::Commit)
            .await
    }

    async fn report(&self, request: Request<StripesRequest>) -> Answer<Reports> {
        self.on_stripes(Some(request.into_inner()), Work::Nothing)
            .await
    }

    async fn fence(&self, request: Request<StripesRequest>) -> Answer<Reports> {
        let request = request.into_inner();
        let file = request.facts.as_ref().map_or(0, |facts| facts.file);
        self.0.grants.fence(FileId(file)).await;
        if request.stripes == 0 {
            self.0.see_stamp(request.stamp)?;
            return Ok(Response::new(Reports::default()));
        }
        self.on_stripes(Some(request), Work::Nothing).await
    }

    async fn allocate(&self, request: Request<RangeRequest>) -> Answer<Reports> {
        let RangeRequest {
            target,
            offset,
            length,
        } = request.into_inner();
        self.on_stripes(target, Work::Allocate { offset, length })
            .await
    }

    async fn release(&self, request: Request<ReleaseRequest>) -> Answer<Reports> {
        let ReleaseRequest { range, kept_bytes } = request.into_inner();
        let RangeRequest {
            target,
            offset,
            length,
        } = range.unwrap_or_default();
        self.on_stripes(
            target,
            Work::Release {
                offset,
                length,
                kept_bytes,
            },
        )
        .await
    }

    async fn seek(&self, request: Request<SeekRequest>) -> Answer<SeekReply> {
        let SeekRequest { range, hole } = request.into_inner();
        let RangeRequest {
            target,
            offset,
            length,
        } = range.unwrap_or_default();
        let (job, stripes) = self.target(target)?;
        let mut found = Vec::new();
        for index in job.facts.stripes(stripes) {
            let attempt = |job: Job| async move {
                let stripe = job.core.stripe(&job.facts, index).await?;
                stripe
                    .seek(job.facts.pack_range(index, offset, length), hole)
                    .await
            };
            found.extend(job.persist(attempt).await?);
        }
        let offset = found.into_iter().min();
        Ok(Response::new(SeekReply { offset }))
    }

    async fn copy(&self, request: Request<CopyRequest>) -> Answer<Reports> {
        let mut request = request.into_inner();
        let RangeRequest {
            target,
            offset,
            length,
        } = request.destination.take().unwrap_or_default();
        let (job, stripes) = self.target(target)?;
        let end = offset.checked_add(length).ok_or(Error::TooBig)?;
        let verifier = self.0.write_verifier();
        job.copy(stripes, &request, offset..end).await?;
        let reports = job.on_stripes(stripes, Work::Commit).await?;
        if verifier != self.0.write_verifier() {
            return Err(Error::Again.into());
        }
        Ok(Response::new(reports))
    }

    async fn remove(&self, request: Request<RemoveRequest>) -> Answer<RemoveReply> {
        let RemoveRequest { stamp, components } = request.into_inner();
        self.0.see_stamp(stamp)?;
        let mut groups = BTreeMap::<GroupId, Vec<Name>>::new();
        for component in components {
            let (file, stripe) = (FileId(component.file), component.stripe);
            self.0.grants.fence(file).await;
            (groups.entry(GroupId(component.group)).or_default()).push(Name { file, stripe });
        }
        let removals =
            stream::iter(groups).map(|(group, names)| self.0.remove_durably(group, names));
        removals
            .buffer_unordered(REMOVERS)
            .try_collect::<()>()
            .await?;
        Ok(Response::new(RemoveReply {}))
    }
}
