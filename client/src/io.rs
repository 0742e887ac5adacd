//! Reading, writing and committing: straight to data servers if possible, else through the MDS.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use tokio::sync::RwLockReadGuard;
use weft_proto::nfs4::{Response, Stable, Status, Verifier};

use crate::{
    Compound, Error, File, Result,
    layout::{Component, Stripes},
};

/// How many requests one read or write has in flight.
const PIECES_IN_FLIGHT: usize = 16;

impl File {
    /// Reads `length` bytes, or fewer at the end of the file.
    pub async fn read_at(&self, offset: u64, length: usize) -> Result<Bytes> {
        let range = offset..offset.saturating_add(length as u64);
        if length <= self.client.0.io_bytes as usize {
            return self.read_range(range).await;
        }
        let reads = self
            .pieces(range)
            .map(|piece| async move { (piece.end - piece.start, self.read_range(piece).await) });
        let mut reads = stream::iter(reads).buffered(PIECES_IN_FLIGHT);
        let mut whole = Vec::new();
        while let Some((wanted, data)) = reads.next().await {
            let data = data?;
            whole.extend_from_slice(&data);
            if (data.len() as u64) < wanted {
                break;
            }
        }
        Ok(whole.into())
    }

    /// Writes all of `data`. Unless it is written stably, it is durable only after a commit.
    pub async fn write_at(&self, offset: u64, data: Bytes, stable: Stable) -> Result<()> {
        let end = offset.checked_add(data.len() as u64).ok_or(Status::FBig)?;
        let limit = self.client.session().link().options.uncommitted_bytes_max;
        if self.unstable.lock().bytes() >= limit {
            Box::pin(self.commit_above(limit.saturating_sub(1))).await?;
        }
        let _shared = self.writing.read().await;
        if data.len() <= self.client.0.io_bytes as usize {
            return self.write_range(offset, data, stable).await;
        }
        let within = |point: u64| (point - offset) as usize;
        let pieces = self.pieces(offset..end);
        let pieces = pieces.map(|piece| {
            (
                piece.start,
                data.slice(within(piece.start)..within(piece.end)),
            )
        });
        self.write_all(pieces.collect(), stable).await
    }

    /// Makes every write that has returned durable, writing again any that a server has lost.
    pub async fn commit(&self) -> Result<()> {
        if self.unstable.lock().bytes() > 0 {
            Box::pin(self.commit_above(0)).await?;
        }
        let end = self.unreported_end.swap(0, Relaxed);
        if let Some(held) = self.layout.as_ref().filter(|_| end > 0)
            && let Some(stateid) = held.stateid().await
        {
            // If the layout has gone, the server has asked its data servers for the size.
            self.client
                .session()
                .call(self.at().layout_commit(stateid, end))
                .await?;
        }
        Ok(())
    }

    /// Commits if, when its turn comes, more than `bytes` are uncommitted.
    async fn commit_above(&self, bytes: u64) -> Result<()> {
        let _turn = self.committing.lock().await;
        if self.unstable.lock().bytes() <= bytes {
            return Ok(());
        }
        let (serial, targets) = self.unstable.lock().targets();
        let verifiers = join_all(targets.iter().map(|target| self.commit_to(target))).await;
        for (target, verifier) in targets.iter().zip(verifiers) {
            // After a failure the writes stay, and writing them again reports a lasting one.
            if let Ok(verifier) = verifier {
                self.unstable.lock().committed(serial, target, verifier);
            }
        }
        if self.unstable.lock().remaining(serial).is_empty() {
            return Ok(());
        }
        let _alone = self.writing.write().await;
        let lost = self.unstable.lock().remaining(serial);
        self.write_all(lost, Stable::FileSync).await
    }

    async fn commit_to(&self, target: &Option<Component>) -> Result<Verifier> {
        let response = match target {
            Some(component) => self.direct(component, |ops| ops.commit()).await?,
            None => self.client.session().run(self.at().commit()).await?,
        };
        Ok(*response.commit()?)
    }

    /// Cuts a range at multiples of the size of one request.
    fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let (size, mut start) = (u64::from(self.client.0.io_bytes), range.start);
        std::iter::from_fn(move || {
            let piece = start..start.saturating_add(size - start % size).min(range.end);
            start = piece.end;
            (!piece.is_empty()).then_some(piece)
        })
    }

    /// Reads a range no longer than one request, in as many requests as it takes.
    async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        let (mut offset, mut gathered) = (range.start, Vec::new());
        loop {
            let (data, eof) = self.read_once(offset, (range.end - offset) as u32).await?;
            offset += data.len() as u64;
            let done = eof || offset == range.end;
            if done && gathered.is_empty() {
                return Ok(data);
            }
            gathered.extend_from_slice(&data);
            if done {
                return Ok(gathered.into());
            }
        }
    }

    async fn read_once(&self, offset: u64, count: u32) -> Result<(Bytes, bool)> {
        let mount = &self.client.0;
        let unpack = |response: Response, count: u32| {
            let read = response.read()?;
            if read.data.len() > count as usize || (read.data.is_empty() && !read.eof && count > 0)
            {
                return Err(Error::Protocol(format!(
                    "READ of {count} bytes gave {}",
                    read.data.len()
                )));
            }
            Ok((read.data.clone(), read.eof))
        };
        if let Some(stripes) = self.stripes(false).await {
            let count = u64::from(count).min(stripes.unit - offset % stripes.unit) as u32;
            let read = self.direct(stripes.component(offset), |ops| {
                ops.read(self.stateid, offset, count)
            });
            // A data server may take the end of its component for the end of the file (RFC 5661,
            // section 13.10), so an end before a size that was seen needs the MDS's word.
            if let Ok((data, eof)) = read.await.and_then(|response| unpack(response, count))
                && (!eof || offset + data.len() as u64 >= self.size_seen.load(Relaxed))
            {
                mount.direct_bytes.fetch_add(data.len() as u64, Relaxed);
                return Ok((data, eof));
            }
        }
        let (data, eof) = unpack(
            mount
                .session
                .run(self.at().read(self.stateid, offset, count))
                .await?,
            count,
        )?;
        mount
            .through_mds_bytes
            .fetch_add(data.len() as u64, Relaxed);
        if eof {
            self.size_seen
                .fetch_min(offset + data.len() as u64, Relaxed);
        }
        Ok((data, eof))
    }

    async fn write_all(&self, pieces: Vec<(u64, Bytes)>, stable: Stable) -> Result<()> {
        let write = |(offset, data)| self.write_range(offset, data, stable);
        stream::iter(pieces)
            .map(Ok)
            .try_for_each_concurrent(PIECES_IN_FLIGHT, write)
            .await
    }

    /// Writes a range no longer than one request, in as many requests as it takes.
    async fn write_range(&self, mut offset: u64, mut data: Bytes, stable: Stable) -> Result<()> {
        let mount = &self.client.0;
        while !data.is_empty() {
            let (target, response) = self.write_once(offset, &data, stable).await?;
            let written = response.write()?;
            if !(1..=data.len()).contains(&(written.count as usize)) || written.committed < stable {
                return Err(Error::Protocol(format!(
                    "WRITE of {} bytes gave {written:?}",
                    data.len()
                )));
            }
            let (count, part) = (
                u64::from(written.count),
                data.split_to(written.count as usize),
            );
            let path = if target.is_some() {
                &mount.direct_bytes
            } else {
                &mount.through_mds_bytes
            };
            path.fetch_add(count, Relaxed);
            self.size_seen.fetch_max(offset + count, Relaxed);
            if target.is_some() && written.committed != Stable::FileSync {
                self.unreported_end.fetch_max(offset + count, Relaxed);
            }
            match written.committed {
                Stable::Unstable => {
                    self.unstable
                        .lock()
                        .record(offset, part, target, written.verifier)
                }
                Stable::DataSync | Stable::FileSync => {
                    self.unstable.lock().forget(offset, offset + count)
                }
            }
            offset += count;
        }
        Ok(())
    }

    async fn write_once(
        &self,
        offset: u64,
        data: &Bytes,
        stable: Stable,
    ) -> Result<(Option<Component>, Response)> {
        if let Some(stripes) = self.stripes(true).await {
            let part = data
                .slice(..(data.len() as u64).min(stripes.unit - offset % stripes.unit) as usize);
            let component = stripes.component(offset);
            if let Ok(response) = self
                .direct(component, |ops| {
                    ops.write(self.stateid, offset, stable, part)
                })
                .await
            {
                return Ok((Some(component.clone()), response));
            }
        }
        let ops = self.at().write(self.stateid, offset, stable, data.clone());
        Ok((None, self.client.session().run(ops).await?))
    }

    async fn stripes(&self, write: bool) -> Option<RwLockReadGuard<'_, Stripes>> {
        let (pnfs, held) = (self.client.0.pnfs.as_ref()?, self.layout.as_ref()?);
        pnfs.stripes(self.client.session(), held, self.stateid, write)
            .await
    }

    /// Runs an operation on a data server. A failure spoils the layout.
    async fn direct(
        &self,
        component: &Component,
        op: impl FnOnce(Compound) -> Compound,
    ) -> Result<Response> {
        let result = match component.server.session(self.client.session()).await {
            Ok(session) => session.run(op(Compound::at(&component.fh))).await,
            Err(error) => Err(error),
        };
        if let (Err(error), Some(held)) = (&result, &self.layout) {
            held.spoil(error);
        }
        result
    }
}
