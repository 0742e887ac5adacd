//! The servers of `weft up`, from their start to their stop. The cluster goes on without any that
//! the operator removes.

use std::future::pending;

use anyhow::{Result, bail};
use futures_util::future::{join_all, select_all};
use weft_proto::{control::Secret, dir::DataDir, net::Address};

use super::{Args, DEFAULT_COPIES, Shape};

pub(super) struct Servers<'a> {
    dir: &'a DataDir,
    shape: Shape,
    pub(super) mds: Vec<weft_mds::Server>,
    /// Each with the number in its directory's name.
    pub(super) ds: Vec<(u32, weft_ds::Server)>,
}

/// The position of a server that has ended, and why it did.
enum End {
    Mds(usize, weft_mds::Error),
    Ds(usize, weft_ds::Error),
}

impl<'a> Servers<'a> {
    pub(super) fn new(dir: &'a DataDir, shape: Shape) -> Self {
        let (mds, ds) = Default::default();
        Self {
            dir,
            shape,
            mds,
            ds,
        }
    }

    pub(super) async fn start(
        &mut self,
        args: &Args,
        host: &Address,
        secret: &Secret,
    ) -> Result<()> {
        let address = |port| Address {
            port,
            ..host.clone()
        };
        let protection = args.protection.start()?;
        let mds_ports = (0..self.shape.mds_count).map(|index| args.ports(-i64::from(index)));
        let mds_ports = mds_ports.collect::<Result<Vec<_>>>()?;
        let peers: Vec<_> = mds_ports
            .iter()
            .map(|&[_, grpc, _]| address(grpc))
            .collect();
        for (number, [nfs_port, grpc_port, http_port]) in (1..).zip(mds_ports) {
            let dir = args.server_dir("mds", number);
            let mut config = weft_mds::Config {
                advertise: Some(address(grpc_port).to_string()),
                nfs_port,
                grpc_port,
                http_port,
                peers: peers.clone(),
                protection: protection.clone(),
                ..args
                    .policy
                    .mds(dir, args.listen, secret.clone(), DEFAULT_COPIES)
            };
            // A host has one portmapper, and it can name only one port.
            config.portmap &= self.mds.is_empty();
            self.mds.push(weft_mds::Server::start(config).await?);
        }
        for number in 1..=self.shape.ds_count {
            // One that was removed still asks, since a restore may have made it a member again.
            let dir = args.server_dir("ds", number);
            if self.shape.removed_ds.contains(&number) && !dir.exists() {
                continue;
            }
            let [nfs_port, grpc_port, http_port] = args.ports(number.into())?;
            let config = weft_ds::Config {
                dir,
                listen: args.listen,
                advertise: Some(address(grpc_port).to_string()),
                nfs_port,
                grpc_port,
                http_port,
                mds: peers.clone(),
                zone: None,
                secret: secret.clone(),
                protection: protection.clone(),
            };
            self.ds
                .push((number, weft_ds::Server::start(config).await?));
        }
        Ok(())
    }

    /// Waits until every server serves, or has turned out to be removed.
    pub(super) async fn ready(&mut self) -> Result<()> {
        loop {
            let ready = async {
                join_all(self.mds.iter().map(weft_mds::Server::ready)).await;
                join_all(self.ds.iter().map(|(_, server)| server.ready())).await;
            };
            let end = tokio::select! {
                biased;
                end = self.next_end() => end,
                () = ready => break,
            };
            match end {
                End::Ds(_, error) if !error.is_removal() => bail!(error),
                end => self.go_on_after(end).await?,
            }
        }
        let serving = Vec::from_iter(self.ds.iter().map(|(number, _)| *number));
        (serving.into_iter()).try_for_each(|number| self.record(number, false))
    }

    /// Returns when a metadata server fails.
    pub(super) async fn watch(&mut self) -> Result<()> {
        loop {
            let end = self.next_end().await;
            self.go_on_after(end).await?;
        }
    }

    async fn next_end(&self) -> End {
        tokio::select! {
            biased;
            (at, error) = first(self.mds.iter().map(weft_mds::Server::failed)) => End::Mds(at, error),
            (at, error) = first(self.ds.iter().map(|(_, it)| it.failed())) => End::Ds(at, error),
        }
    }

    async fn go_on_after(&mut self, end: End) -> Result<()> {
        match end {
            End::Mds(_, error) if !error.is_removal() || self.mds.len() == 1 => bail!(error),
            End::Mds(at, _) => {
                let server = self.mds.remove(at);
                let address = server.grpc_address();
                tracing::info!("going on without metadata server {address}, which was removed");
                server.stop().await;
            }
            End::Ds(at, error) => {
                let (number, server) = self.ds.remove(at);
                let address = server.grpc_address();
                if error.is_removal() {
                    self.record(number, true)?;
                    tracing::info!("going on without data server {address}, which was removed");
                } else {
                    tracing::error!("data server {address} stopped: {error}");
                }
                server.stop().await;
            }
        }
        Ok(())
    }

    fn record(&mut self, number: u32, is_removed: bool) -> Result<()> {
        let removed = &mut self.shape.removed_ds;
        if removed.contains(&number) != is_removed {
            removed.retain(|&other| other != number);
            removed.extend(is_removed.then_some(number));
            self.dir.set_identity(&self.shape)?;
        }
        Ok(())
    }

    /// Data servers go first, while there is a leader to take their leases back.
    pub(super) async fn stop(mut self) {
        let stop = async |(number, server): (u32, weft_ds::Server)| (number, server.stop().await);
        for (number, refusal) in join_all(self.ds.drain(..).map(stop)).await {
            if refusal.is_some_and(|it| it.is_removal())
                && let Err(error) = self.record(number, true)
            {
                tracing::warn!("{error}");
            }
        }
        join_all(self.mds.into_iter().map(weft_mds::Server::stop)).await;
    }
}

/// The position and the output of the future that ends first.
async fn first<F: Future>(futures: impl ExactSizeIterator<Item = F>) -> (usize, F::Output) {
    if futures.len() == 0 {
        return pending().await;
    }
    let (output, at, _) = select_all(futures.map(Box::pin)).await;
    (at, output)
}
