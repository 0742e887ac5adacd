//! Catching a peer up: from old log segments, or with a snapshot.

use std::{io, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use raft::{
    SnapshotStatus,
    eraftpb::{Message, MessageType, SnapshotMetadata},
};
use tokio::{sync::mpsc, time::sleep};
use tokio_stream::StreamExt;
use tonic::Status;
use weft_proto::{
    control::v1::{Postmark, SnapshotPiece, peer_client::PeerClient},
    env::Env,
};

use super::{Driver, Step};
use crate::replica::{
    log::{self, Point},
    mark::Stored,
    roster,
    rows::Rows,
    snapshot::{self, Header, Reader},
    storage::Disk,
};

/// Keeps a peer that cannot take a snapshot from having the store copied over and over.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The same for a peer whose disk is full, which will not soon do better.
const FULL_RETRY_PAUSE: Duration = Duration::from_secs(20);

impl Driver {
    /// Reads entries that Raft wants for a peer and that are no longer in memory.
    pub(super) fn start_fetch(&mut self) {
        let reachable = self.peers.keys().filter(|&&id| self.is_reachable(id));
        let slowest = reachable.map(|&id| self.matched(id)).min();
        let needed_after = slowest.filter(|_| self.is_raft_leader());
        let log = self.node.mut_store();
        log.drop_fetched(needed_after.unwrap_or(u64::MAX));
        let Some(fetch) = log.take_wanted().filter(|_| !self.is_fetching) else {
            return;
        };
        self.is_fetching = true;
        let (disk, id) = (self.storage.disk.clone(), self.id);
        self.offload(move || {
            let entries = fetch.run(&*disk, id);
            move |driver: &mut Self| {
                driver.is_fetching = false;
                let log = driver.node.mut_store();
                // The segment may have been trimmed, and removed, meanwhile.
                if fetch.first > log.base() {
                    log.keep_fetched(entries?);
                }
                if driver.is_raft_leader() {
                    driver.node.raft.bcast_append();
                }
                Ok(())
            }
        });
    }

    pub(super) fn send_snapshot(&mut self, to: u64, term: u64) {
        let Some(peer) = (self.peers.get_mut(&to)).filter(|p| !p.is_being_sent_a_snapshot) else {
            return self.node.report_snapshot(to, SnapshotStatus::Failure);
        };
        peer.is_being_sent_a_snapshot = true;
        let address = peer.address.clone();
        let is_full = peer.condition.as_ref().is_some_and(|it| it.is_full);
        let pause = if is_full {
            FULL_RETRY_PAUSE
        } else {
            RETRY_PAUSE
        };
        let first = SnapshotPiece {
            postmark: Some(self.postmark(to)),
            term,
            ..SnapshotPiece::default()
        };
        let (env, finished) = (self.env.clone(), self.finished.clone());
        let (stored, disk) = (self.stored.clone(), self.storage.disk.clone());
        self.env.spawn(async move {
            tracing::info!("sending a snapshot to {address}");
            let status = match stream_snapshot(env, &address, first, stored, disk).await {
                Ok(()) => SnapshotStatus::Finish,
                Err(status) => {
                    tracing::warn!("cannot send a snapshot to {address}: {}", status.message());
                    sleep(pause).await;
                    SnapshotStatus::Failure
                }
            };
            let _ = finished.send(Box::new(move |driver| {
                if let Some(peer) = driver.peers.get_mut(&to) {
                    peer.is_being_sent_a_snapshot = false;
                }
                if driver.node.raft.term == term {
                    driver.node.report_snapshot(to, status);
                }
                Ok(())
            }));
        });
    }

    /// Shows Raft a snapshot. If Raft takes it, it is installed before any other step runs.
    pub(in crate::replica) fn offer_snapshot(
        &mut self,
        postmark: &Postmark,
        term: u64,
        (header, rows): (Header, Reader),
    ) {
        if !self.admits(postmark) {
            return;
        }
        let mut message = Message {
            msg_type: MessageType::MsgSnapshot,
            from: postmark.from,
            to: self.id,
            term,
            ..Message::default()
        };
        message.set_snapshot(log::snapshot(
            header.applied,
            roster::conf_state(&header.roster),
        ));
        self.step(message);
        self.incoming = self.node.snap().map(|_| rows);
    }

    /// Replaces the store. The log follows in the next frame; if that never comes, the mark tells
    /// the next start to do the same.
    pub(super) async fn install(
        &mut self,
        snapshot: &SnapshotMetadata,
        work: &mut mpsc::UnboundedReceiver<Step>,
    ) -> io::Result<()> {
        let rows = (self.incoming.take()).expect("Raft is shown no snapshot without its rows");
        let (index, term) = (snapshot.index, snapshot.term);
        let point = Point { index, term };
        self.settle(work).await?;
        let mark = self.stored.mark.installing(&self.roster, point);
        let store = self.storage.store.clone();
        let stored = (self.env.blocking(move || mark.write(&*store, true, rows))).await?;
        self.ledger.lock().rows = Rows::new(stored.image.clone(), self.storage.limits.row_cache);
        (self.applied, self.roster) = (point, stored.roster.clone());
        self.node.mut_store().restart(point);
        self.set_stored(stored);
        self.sync_peers();
        tracing::info!("installed a snapshot from the leader");
        Ok(())
    }
}

async fn stream_snapshot(
    env: Env,
    address: &str,
    first: SnapshotPiece,
    stored: Stored,
    disk: Arc<dyn Disk>,
) -> Result<(), Status> {
    let now = env.wall_time();
    let file = (env.blocking(move || snapshot::dump(stored, &*disk, now))).await?;
    let size = file.size()?;
    let piece = |data| SnapshotPiece {
        data,
        ..SnapshotPiece::default()
    };
    // A failed read ends the stream early, which the receiver notices.
    let rest =
        snapshot::pieces(env.clone(), file, size).map_while(move |data| data.ok().map(piece));
    let pieces = Box::pin(tokio_stream::once(first).chain(rest));
    let mut client = PeerClient::new(env.channel(address));
    let call: BoxFuture<'_, _> = Box::pin(client.install(pieces));
    call.await.map(drop)
}
