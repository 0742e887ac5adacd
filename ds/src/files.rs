//! The `FileData` service: what the metadata leader asks about single files.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use tonic::{Request, Response, Status};
use weft_proto::{
    control::v1::{
        self, CopyRequest, FileFacts, RangeRequest, ReadReply, ReadRequest, RemoveReply,
        RemoveRequest, Reports, SeekReply, SeekRequest, StripesRequest, WriteRequest,
        file_data_client::FileDataClient, file_data_server::FileData,
    },
    id::{FileId, GroupId, Stamp},
    rpc::IO_BYTES_MAX,
};

use crate::{
    disk::{self, Key, Name},
    error::{Error, Result},
    facts::{Extent, Facts},
    node::{Core, Services},
    store::WHOLE,
    stripe::{REMOVE, SYNC},
};

/// How many groups delete components at once.
const REMOVERS: usize = 8;

type Answer<T> = Result<Response<T>, Status>;

/// A call about one file, which a leader of `stamp`'s term made.
#[derive(Clone)]
struct Job {
    core: Arc<Core>,
    stamp: Stamp,
    facts: Arc<Facts>,
}

/// What is done to a stripe before it is reported on.
#[derive(Clone)]
enum Work {
    Nothing,
    Commit,
    Write {
        offset: u64,
        data: Bytes,
        stable: bool,
    },
    Allocate {
        offset: u64,
        length: u64,
    },
}

impl Services {
    fn job(&self, stamp: Option<v1::Stamp>, facts: Option<FileFacts>) -> Result<Job> {
        let stamp = Stamp::from(stamp.unwrap_or_default());
        self.0.see_term(stamp.term)?;
        Ok(Job {
            core: self.0.clone(),
            stamp,
            facts: Arc::new(Facts::new(facts)?),
        })
    }

    fn target(&self, target: Option<StripesRequest>) -> Result<(Job, u64)> {
        let target = target.unwrap_or_default();
        Ok((self.job(target.stamp, target.facts)?, target.stripes))
    }

    async fn on_stripes(&self, target: Option<StripesRequest>, work: Work) -> Answer<Reports> {
        let (job, stripes) = self.target(target)?;
        Ok(Response::new(job.on_stripes(stripes, work).await?))
    }
}

impl Job {
    /// Makes attempts, each on a task of its own. If the caller goes, no new one is begun: the
    /// caller may have gone on to later writes.
    async fn persist<T, F>(&self, attempt: impl Fn(Self) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let next = || {
            let (is_current, work) = (self.core.see_term(self.stamp.term), attempt(self.clone()));
            async move {
                is_current.map_err(|_| Error::NoLease)?;
                self.core.detach(work).await
            }
        };
        self.core.persist(next).await
    }

    async fn on_stripes(&self, stripes: u64, work: Work) -> Result<Reports> {
        let work = &work;
        let one = |index| self.persist(move |job| job.attempt(index, work.clone()));
        let reports = join_all(self.facts.stripes(stripes).map(one)).await;
        let reports = reports.into_iter().filter_map(Result::transpose);
        Ok(Reports {
            stripes: reports.collect::<Result<_>>()?,
        })
    }

    async fn attempt(self, index: u32, work: Work) -> Result<Option<v1::StripeReport>> {
        let stripe = self.core.stripe(&self.facts, index).await?;
        match work {
            Work::Nothing => stripe.await_changes().await?,
            Work::Commit => stripe.commit().await?,
            Work::Write {
                offset,
                data,
                stable,
            } => stripe.write(offset, data, stable).await?,
            Work::Allocate { offset, length } => {
                (stripe.allocate(self.facts.pack_range(index, offset, length))).await?;
            }
        }
        stripe.report()
    }

    fn extent(&self, offset: u64, length: usize) -> Result<Extent> {
        let extent = self.facts.extent(offset, length);
        let fits = extent.length == length && length <= IO_BYTES_MAX as usize;
        (fits && offset.checked_add(length as u64).is_some())
            .then_some(extent)
            .ok_or(Error::Invalid("the range is not within one stripe unit"))
    }

    async fn write(&self, offset: u64, data: Bytes, stable: bool) -> Result<Reports> {
        let Extent { stripe, offset, .. } = self.extent(offset, data.len())?;
        self.on_stripes(
            1 << stripe,
            Work::Write {
                offset,
                data,
                stable,
            },
        )
        .await
    }

    async fn read(self, extent: Extent) -> Result<Bytes> {
        let stripe = self.core.stripe(&self.facts, extent.stripe).await?;
        let first = stripe.read(extent.offset, extent.length, false).await?;
        let (offset, rest) = (
            extent.offset + first.len() as u64,
            extent.length - first.len(),
        );
        // A read stops at the end of a segment of the component.
        let second = stripe.read(offset, rest, false).await?;
        Ok(match second.is_empty() {
            true => first,
            false => [first, second].concat().into(),
        })
    }

    /// Writes the stripes' share of a range, unstably, with bytes from the source's primaries.
    async fn copy(
        &self,
        stripes: u64,
        request: &CopyRequest,
        range: std::ops::Range<u64>,
    ) -> Result<()> {
        let source = Facts::new(request.source.clone())?;
        let reports = self.on_stripes(stripes, Work::Nothing).await?.stripes;
        let old_end = reports.iter().map(|report| report.end).max().unwrap_or(0);
        let mut offset = range.start;
        while offset < range.end {
            let length = (range.end - offset).min(IO_BYTES_MAX.into()) as usize;
            let target = self.facts.extent(offset, length);
            if stripes >> target.stripe & 1 == 0 {
                offset += target.length as u64;
                continue;
            }
            let from = request.source_offset.checked_add(offset - range.start);
            let from = from.ok_or(Error::TooBig)?;
            let Extent { stripe, length, .. } = source.extent(from, target.length);
            let address = request.source_primaries.get(stripe as usize);
            let address = address.ok_or(Error::Invalid("a source primary is not named"))?;
            let read = ReadRequest {
                stamp: Some(self.stamp.into()),
                facts: request.source.clone(),
                offset: from,
                length: length as u32,
            };
            let mut client = FileDataClient::new(self.core.channel(address));
            let mut data = client.read(read).await?.into_inner().data;
            let end = offset + length as u64;
            // A hole stays one where it has nothing to hide, but for the range's last byte.
            if offset >= old_end && data == disk::zeros(data.len().min(length)) {
                (offset, data) = (end - u64::from(end == range.end), Bytes::new());
            }
            let padding = disk::zeros(((end - offset) as usize).saturating_sub(data.len()));
            if !padding.is_empty() {
                data = [data, padding].concat().into();
            }
            if !data.is_empty() {
                self.write(offset, data, false).await?;
            }
            offset = end;
        }
        Ok(())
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
    async fn read(&self, request: Request<ReadRequest>) -> Answer<ReadReply> {
        let request = request.into_inner();
        let job = self.job(request.stamp, request.facts)?;
        let extent = job.extent(request.offset, request.length as usize)?;
        let data = job.persist(|job| job.read(extent)).await?;
        (self.0.counters.through_mds_read).fetch_add(data.len() as u64, Relaxed);
        Ok(Response::new(ReadReply { data }))
    }

    async fn write(&self, request: Request<WriteRequest>) -> Answer<Reports> {
        let request = request.into_inner();
        let (job, length) = (self.job(request.stamp, request.facts)?, request.data.len());
        let reports = job
            .write(request.offset, request.data, request.stable)
            .await?;
        (self.0.counters.through_mds_write).fetch_add(length as u64, Relaxed);
        Ok(Response::new(reports))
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
            (self.0).see_term(Stamp::from(request.stamp.unwrap_or_default()).term)?;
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
        self.0
            .see_term(Stamp::from(stamp.unwrap_or_default()).term)?;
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
