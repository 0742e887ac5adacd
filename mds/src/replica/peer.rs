//! The gRPC service through which the other metadata servers reach this replica.

use std::{io, sync::Arc};

use tonic::{Request, Response, Status, Streaming};
use weft_proto::{
    control::v1::{
        DeliverResponse, Envelope, HelloRequest, HelloResponse, InstallResponse, JoinRequest,
        JoinResponse, Postmark, SnapshotPiece,
        peer_server::{Peer, PeerServer},
    },
    format::Format,
};

use super::{Replica, message, snapshot::Reader, storage::File};

/// An append carries at least one whole entry, however large.
const MESSAGE_BYTES_MAX: usize = 256 << 20;

impl Replica {
    pub(crate) fn service(&self) -> PeerServer<Self> {
        PeerServer::new(self.clone()).max_decoding_message_size(MESSAGE_BYTES_MAX)
    }

    /// Lets in only what is meant for this node, in this cluster and generation.
    fn check(&self, postmark: Option<Postmark>) -> Result<Postmark, Status> {
        let postmark = postmark.ok_or_else(|| Status::invalid_argument("no postmark"))?;
        let standing = self.standing.borrow();
        let is_adrift = match &standing.roster {
            Some(ours) => ours.members.is_empty() && ours.cluster == postmark.cluster,
            None => standing.is_damaged,
        };
        if is_adrift {
            self.acquaint([&*postmark.from_address]);
        }
        let refusal = match &standing.roster {
            None => return Err(Status::unavailable("it belongs to no cluster yet")),
            Some(ours) if ours.cluster != postmark.cluster => {
                "its directory is another cluster's; correct its --dir, or move that aside and start it with --join"
            }
            Some(ours) if ours.generation != postmark.generation => {
                "one of the two predates a restore; move its directory aside and start it with --join"
            }
            Some(_) if postmark.to != standing.id => {
                "its directory is not the one that was a member"
            }
            Some(_) => return Ok(postmark),
        };
        Err(Status::failed_precondition(refusal))
    }
}

#[async_trait::async_trait]
impl Peer for Replica {
    async fn hello(&self, _: Request<HelloRequest>) -> Result<Response<HelloResponse>, Status> {
        self.introduce().map(Response::new)
    }

    async fn deliver(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<DeliverResponse>, Status> {
        let mut envelopes = request.into_inner();
        while let Some(mut envelope) = envelopes.message().await? {
            let postmark = self.check(envelope.postmark.take())?;
            let message = message::decode(envelope.message.clone())
                .map_err(|error| Status::invalid_argument(error.to_string()))?;
            self.tell(move |driver| driver.receive(&postmark, message, envelope))
                .await?;
        }
        Ok(Response::new(DeliverResponse {}))
    }

    async fn install(
        &self,
        request: Request<Streaming<SnapshotPiece>>,
    ) -> Result<Response<InstallResponse>, Status> {
        let mut pieces = request.into_inner();
        let first = pieces.message().await?.unwrap_or_default();
        let postmark = self.check(first.postmark)?;
        let disk = self.disk.clone();
        let file: Arc<dyn File> = self.env.blocking(move || disk.scratch()).await?.into();
        let mut size = 0;
        while let Some(piece) = pieces.message().await? {
            let (file, offset) = (file.clone(), size);
            size += piece.data.len() as u64;
            (self
                .env
                .blocking(move || file.write_at(&piece.data, offset)))
            .await?;
        }
        let disk = self.disk.clone();
        let open = move || {
            let (header, _) = Reader::verify(file.clone())?;
            disk.label(Format::new(header.roster.format))?;
            Reader::open(file)
        };
        let snapshot = match self.env.blocking(open).await {
            // No later snapshot would do better, so the server stops and says why.
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                let refusal = Status::unimplemented(error.to_string());
                self.fail(error).await;
                return Err(refusal);
            }
            other => other?,
        };
        self.tell(move |driver| driver.offer_snapshot(&postmark, first.term, snapshot))
            .await?;
        // The driver runs nothing else until it has installed the snapshot.
        self.ask(|_| ()).await?;
        Ok(Response::new(InstallResponse {}))
    }

    async fn join(&self, request: Request<JoinRequest>) -> Result<Response<JoinResponse>, Status> {
        let JoinRequest { id, address } = request.into_inner();
        self.admit(id, address).await?;
        Ok(Response::new(JoinResponse {}))
    }
}
