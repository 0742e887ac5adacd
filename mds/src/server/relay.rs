//! NFS connections on a node that does not lead: held while there is no leader, then relayed.
//!
//! No byte is read from a client until a leader has taken its connection, so a held connection can
//! go to whoever wins. A relayed one is closed when another term has a leader, and the client dials
//! again at once. Closing sooner or more often would put Linux into its backoff.

use std::{io, pin::pin, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{
    StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use weft_proto::{
    control::v1::{
        RelayPiece,
        relay_client::RelayClient,
        relay_server::{Relay, RelayServer},
    },
    env::{Env, Stream},
    id::Term,
    rpc::{Endpoints, Gate, Place},
};

use super::{Reign, Reigns, reign::Seat};

/// A held connection is closed after this long, since its client may have left.
const HOLD_MAX: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How long a node that has just been elected may take to begin its reign.
const BEGIN_WAIT: Duration = Duration::from_secs(1);
const PIECE_BYTES_MIN: usize = 4 << 10;
const PIECE_BYTES_MAX: usize = 256 << 10;
/// What piles up here for a client that takes no replies: gRPC's window, and some pieces.
const BACKLOG_BYTES: usize = 5 << 20;
/// A client that takes longer than this over one piece is charged for that backlog.
const PIECE_PATIENCE: Duration = Duration::from_secs(1);

/// Where NFS connections come in.
pub(super) struct Door {
    env: Env,
    reigns: Reigns,
    /// For the connections that are held or relayed. The leader has its own.
    gate: Gate,
}

/// Where a connection went.
enum Taken {
    Here(Arc<Reign>),
    Elsewhere(Term, mpsc::Sender<RelayPiece>, Box<Streaming<RelayPiece>>),
}

impl Door {
    pub(super) fn new(env: &Env, reigns: Reigns) -> Self {
        Self {
            env: env.clone(),
            reigns,
            gate: Gate::new(env),
        }
    }

    pub(super) fn admit(&self, stream: impl Stream, endpoints: Endpoints) {
        if let Ok(reign) = self.reigns.current() {
            return reign.accept(stream, endpoints);
        }
        let Some(place) = self.gate.admit(endpoints.peer.ip()) else {
            return;
        };
        let (env, reigns, displaced) = (self.env.clone(), self.reigns.clone(), place.displaced());
        let carry = async move {
            match timeout(HOLD_MAX, find_leader(&env, &reigns, endpoints)).await {
                Ok(Taken::Here(reign)) => reign.accept(stream, endpoints),
                Ok(Taken::Elsewhere(term, up, down)) => tokio::select! {
                    biased;
                    () = pump(stream, up, *down, Some(place)) => {}
                    _ = reigns.after(Some(term)) => {}
                },
                Err(_) => {}
            }
        };
        self.env.spawn(async move {
            tokio::select! {
                biased;
                () = displaced => {}
                () = carry => {}
            }
        });
    }
}

async fn find_leader(env: &Env, reigns: &Reigns, endpoints: Endpoints) -> Taken {
    loop {
        let (term, address) = match reigns.after(None).await {
            Seat::Here(reign) => return Taken::Here(reign),
            Seat::Elsewhere(term, address) => (term, address),
            Seat::Vacant => continue,
        };
        let attempt = async {
            let (up, pieces) = mpsc::channel(2);
            let first = RelayPiece {
                client: endpoints.peer.to_string(),
                server: endpoints.local.to_string(),
                data: Bytes::new(),
            };
            let pieces = stream::iter([first]).chain(ReceiverStream::new(pieces));
            // A connection of its own, so that one stalled client cannot use up a shared window.
            let mut client = RelayClient::new(env.channel(&address));
            let call: BoxFuture<'_, _> = Box::pin(client.carry(pieces));
            if let Ok(down) = call.await {
                return Some(Taken::Elsewhere(term, up, Box::new(down.into_inner())));
            }
            sleep(RETRY_PAUSE).await;
            None
        };
        tokio::select! {
            biased;
            _ = reigns.after(Some(term)) => {}
            taken = attempt => if let Some(taken) = taken { return taken },
        }
    }
}

/// Copies both ways until the leader's side ends. The end of the client's side is passed on.
pub(super) async fn pump(
    stream: impl Stream,
    up: mpsc::Sender<RelayPiece>,
    down: Streaming<RelayPiece>,
    place: Option<Place>,
) {
    let (reader, writer) = tokio::io::split(stream);
    let send = async move {
        let mut pieces = read_pieces(reader);
        while let Some(piece) = pieces.next().await
            && up.send(piece).await.is_ok()
        {}
        drop(up);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        _ = write_pieces(down, writer, place) => {}
        () = send => {}
    }
}

/// An idle connection holds a small buffer, and a busy one a large one.
fn read_pieces(reader: impl AsyncRead + Unpin + Send + 'static) -> BoxStream<'static, RelayPiece> {
    let read = |(mut reader, size): (_, usize)| async move {
        let mut buffer = BytesMut::with_capacity(size.clamp(PIECE_BYTES_MIN, PIECE_BYTES_MAX));
        let length = AsyncReadExt::read_buf(&mut reader, &mut buffer)
            .await
            .ok()?;
        let piece = RelayPiece {
            data: buffer.freeze(),
            ..RelayPiece::default()
        };
        (length > 0).then_some((piece, (reader, length * 4)))
    };
    stream::unfold((reader, 0), read).boxed()
}

async fn write_pieces(
    mut pieces: Streaming<RelayPiece>,
    mut writer: impl AsyncWrite + Unpin,
    mut place: Option<Place>,
) -> io::Result<()> {
    while let Ok(Some(piece)) = pieces.message().await {
        let mut write = pin!(writer.write_all(&piece.data));
        match (timeout(PIECE_PATIENCE, &mut write).await, &mut place) {
            (Ok(written), _) => written?,
            (Err(_), None) => write.await?,
            (Err(_), Some(place)) => {
                if !place.try_hold(BACKLOG_BYTES) {
                    place.report_stall();
                    return Err(io::ErrorKind::TimedOut.into());
                }
                write.await?;
                place.hold_at_most(0);
            }
        }
    }
    writer.shutdown().await
}

pub(super) struct Service {
    env: Env,
    reigns: Reigns,
}

pub(super) fn service(env: &Env, reigns: &Reigns) -> RelayServer<Service> {
    RelayServer::new(Service {
        env: env.clone(),
        reigns: reigns.clone(),
    })
}

type Pieces = BoxStream<'static, Result<RelayPiece, Status>>;

/// Reads the first piece, which names the ends.
async fn endpoints(pieces: &mut Streaming<RelayPiece>) -> Result<Endpoints, Status> {
    let first = pieces.message().await?.unwrap_or_default();
    match (first.client.parse(), first.server.parse()) {
        (Ok(peer), Ok(local)) => Ok(Endpoints { peer, local }),
        _ => Err(Status::invalid_argument("a relay must name both ends")),
    }
}

/// Writes the pieces to a stream until `env` stops, and gives what comes back.
fn splice(env: &Env, pieces: Streaming<RelayPiece>, stream: impl Stream) -> Response<Pieces> {
    let (reader, writer) = tokio::io::split(stream);
    env.spawn(async move { drop(write_pieces(pieces, writer, None).await) });
    Response::new(read_pieces(reader).map(Ok).boxed())
}

#[async_trait::async_trait]
impl Relay for Service {
    type CarryStream = Pieces;
    type DialStream = Pieces;

    async fn carry(
        &self,
        request: Request<Streaming<RelayPiece>>,
    ) -> Result<Response<Self::CarryStream>, Status> {
        let mut pieces = request.into_inner();
        let endpoints = endpoints(&mut pieces).await?;
        let _ = timeout(BEGIN_WAIT, self.reigns.after(None)).await;
        let reign = self.reigns.current()?;
        let (near, far) = tokio::io::duplex(PIECE_BYTES_MAX);
        reign.serve(far, endpoints);
        Ok(splice(&reign.env, pieces, near))
    }

    async fn dial(
        &self,
        request: Request<Streaming<RelayPiece>>,
    ) -> Result<Response<Pieces>, Status> {
        let mut pieces = request.into_inner();
        let Endpoints { peer, local } = endpoints(&mut pieces).await?;
        let stream = self.env.connect_from(local.ip(), peer).await?;
        Ok(splice(&self.env, pieces, stream))
    }
}
