//! What the metadata leader has done to one file, however its call arrived.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use futures_util::future::join_all;
use weft_proto::{
    control::v1::{
        self, CopyRequest, FileFacts, ReadRequest, Reports, file_data_client::FileDataClient,
    },
    id::{FileId, Stamp},
    rpc::{Connection, IO_BYTES_MAX},
};

use crate::{
    disk,
    error::{Error, Result},
    facts::{Extent, Facts},
    node::Core,
};

/// A call about one file, which a leader of `stamp`'s term made.
#[derive(Clone)]
pub(crate) struct Job {
    pub core: Arc<Core>,
    stamp: Stamp,
    pub facts: Arc<Facts>,
    /// Absent for a gRPC call.
    lane: Option<Connection>,
}

/// What is done to a stripe before it is reported on.
#[derive(Clone)]
pub(crate) enum Work {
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
    Release {
        offset: u64,
        length: u64,
        /// By stripe index.
        kept_bytes: Vec<u64>,
    },
}

impl Job {
    pub fn new(
        core: &Arc<Core>,
        stamp: Option<v1::Stamp>,
        facts: Option<FileFacts>,
    ) -> Result<Self> {
        Ok(Self {
            core: core.clone(),
            stamp: core.see_stamp(stamp)?,
            facts: Arc::new(Facts::new(facts)?),
            lane: None,
        })
    }

    pub fn on_lane(self, lane: Connection) -> Self {
        Self {
            lane: Some(lane),
            ..self
        }
    }

    /// The data is in two parts, which on a lane may be mappings.
    pub async fn serve_read(&self, offset: u64, length: u32) -> Result<[Bytes; 2]> {
        let extent = self.extent(offset, length as usize)?;
        let parts = self.persist(|job| job.read(extent)).await?;
        let length = parts.iter().map(Bytes::len).sum();
        self.count(&self.core.counters.through_mds_read, length);
        Ok(parts)
    }

    pub async fn serve_write(&self, offset: u64, data: Bytes, stable: bool) -> Result<Reports> {
        let length = data.len();
        let reports = self.write(offset, data, stable).await?;
        self.count(&self.core.counters.through_mds_write, length);
        Ok(reports)
    }

    fn count(&self, counter: &AtomicU64, bytes: usize) {
        counter.fetch_add(bytes as u64, Relaxed);
        if self.lane.is_some() {
            self.core.counters.lane.fetch_add(bytes as u64, Relaxed);
        }
    }

    /// Makes attempts, each of which runs to its end. If the caller goes, no new one is begun: the
    /// caller may have gone on to later writes.
    pub async fn persist<T, F>(&self, attempt: impl Fn(Self) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let next = || {
            let (is_current, work) = (self.core.see_term(self.stamp.term), attempt(self.clone()));
            async move {
                is_current.map_err(|_| Error::NoLease)?;
                match &self.lane {
                    // A gRPC call is dropped when its caller goes.
                    None => self.core.detach(work).await,
                    Some(lane) if lane.is_closed() => Err(Error::Invalid("its lane has closed")),
                    Some(_) => work.await,
                }
            }
        };
        self.core.persist(next).await
    }

    pub async fn on_stripes(&self, stripes: u64, work: Work) -> Result<Reports> {
        if matches!(work, Work::Write { .. } | Work::Allocate { .. }) {
            self.core.pulse.witness(FileId(self.facts.file)).await;
        }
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
            Work::Release {
                offset,
                length,
                kept_bytes,
            } => {
                let kept = kept_bytes.get(index as usize);
                let kept = kept.ok_or(Error::Invalid("a stripe's space is not given"))?;
                (stripe.release(self.facts.pack_range(index, offset, length), *kept)).await?;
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

    async fn read(self, extent: Extent) -> Result<[Bytes; 2]> {
        let stripe = self.core.stripe(&self.facts, extent.stripe).await?;
        let for_socket = self.lane.is_some();
        let first = stripe
            .read(extent.offset, extent.length, for_socket)
            .await?;
        let (offset, rest) = (
            extent.offset + first.len() as u64,
            extent.length - first.len(),
        );
        // A read stops at the end of a segment of the component.
        Ok([first, stripe.read(offset, rest, for_socket).await?])
    }

    /// Writes the stripes' share of a range, unstably, with bytes from the source's primaries.
    pub async fn copy(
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
