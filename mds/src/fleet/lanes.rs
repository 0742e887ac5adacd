//! Carrying file data to and from the data servers: over a lane where that may be, else over gRPC.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::timeout};
use tonic::{Code, Response, Status};
use weft_proto::{
    control::v1::{OpenLaneRequest, ReadReply, ReadRequest, Reports, Stamp, WriteRequest},
    lane::{Lane, Seat},
};

use super::{Fleet, Primary};

const DIAL_PATIENCE: Duration = Duration::from_secs(10);
/// The least time between two tries to make a lane to one server.
const DIAL_INTERVAL: Duration = Duration::from_secs(30);

/// Whether file data must be encrypted between servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Privacy {
    Needed,
    Needless,
}

/// The way to one data server.
#[derive(Default)]
pub(super) struct Way {
    /// One that has closed stays here until the server has ended it too.
    lane: Option<Arc<Lane>>,
    next_dial: Duration,
}

impl Fleet {
    pub(crate) async fn read(
        &self,
        server: &Primary,
        privacy: Privacy,
        request: ReadRequest,
    ) -> Result<Response<ReadReply>, Status> {
        let bytes = request.length as usize;
        match self.seat(server, privacy, request.stamp, bytes).await? {
            Some(seat) => seat.read(request).await.map(Response::new),
            None => Box::pin(self.file_data(server).read(request)).await,
        }
    }

    pub(crate) async fn write(
        &self,
        server: &Primary,
        privacy: Privacy,
        request: WriteRequest,
    ) -> Result<Response<Reports>, Status> {
        let bytes = request.data.len();
        match self.seat(server, privacy, request.stamp, bytes).await? {
            Some(seat) => seat.write(request).await.map(Response::new),
            None => Box::pin(self.file_data(server).write(request)).await,
        }
    }

    /// After a lane has broken, every call waits until the server has ended it. Else a write that
    /// was still on its way could begin after a later one.
    async fn seat(
        &self,
        server: &Primary,
        privacy: Privacy,
        stamp: Option<Stamp>,
        bytes: usize,
    ) -> Result<Option<Seat>, Status> {
        let shared = self.ways.lock().entry(server.id).or_default().clone();
        let mut way = shared.lock().await;
        if way.lane.as_ref().is_some_and(|lane| lane.is_closed()) {
            let mut client = self.file_data(server);
            match Box::pin(client.open_lane(OpenLaneRequest { stamp })).await {
                Err(status) if status.code() != Code::Unimplemented => return Err(status),
                _ => way.lane = None,
            }
        }
        if privacy == Privacy::Needed {
            return Ok(None);
        }
        if way.lane.is_none() && self.env.uptime() >= way.next_dial {
            way.next_dial = self.env.uptime() + DIAL_INTERVAL;
            self.start_lane(server, stamp, shared.clone());
        }
        Ok(way.lane.as_ref().and_then(|lane| lane.seat(bytes)))
    }

    /// Nobody waits for this, since the leader may have no way to the server's NFS port.
    fn start_lane(&self, server: &Primary, stamp: Option<Stamp>, way: Arc<Mutex<Way>>) {
        let (env, mut client) = (self.env.clone(), self.file_data(server));
        let address = server.nfs_address;
        let dial = async move {
            let stream = env.connect(&address.to_string()).await?;
            let opening = client.open_lane(OpenLaneRequest { stamp }).await?;
            let mut opening = opening.into_inner();
            let key = opening.message().await?.unwrap_or_default().key;
            Ok((Lane::start(&env, stream, &key).await?, opening))
        };
        self.env.spawn(async move {
            let dialled = timeout(DIAL_PATIENCE, dial).await;
            let silence = |_| Err(Status::deadline_exceeded("no answer"));
            let (lane, mut opening) = match dialled.unwrap_or_else(silence) {
                Ok((lane, opening)) => (Arc::new(lane), opening),
                Err(why) => return tracing::debug!("no lane to {address}: {}", why.message()),
            };
            way.lock().await.lane = Some(lane.clone());
            // The key holds for as long as the gRPC call lasts.
            tokio::select! {
                biased;
                () = lane.watch() => {}
                _ = opening.message() => lane.close(),
            }
        });
    }
}
