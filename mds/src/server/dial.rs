//! Connections to clients that come from the address which the client knows. If that is a
//! follower's, the follower makes the connection and relays it.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use futures_util::{
    StreamExt,
    future::BoxFuture,
    stream::{self, FuturesUnordered},
};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use weft_proto::{
    control::v1::{RelayPiece, relay_client::RelayClient},
    env::{Env, Stream},
};

use super::relay;
use crate::replica::{self, Leader};

const FOLLOWER_PATIENCE: std::time::Duration = std::time::Duration::from_secs(3);
const BUFFER_BYTES: usize = 8 << 10;

pub(super) async fn dial(
    env: Env,
    leader: Leader,
    from: IpAddr,
    to: SocketAddr,
) -> io::Result<Box<dyn Stream>> {
    match env.connect_from(from, to).await {
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {}
        connected => return connected,
    }
    let members = leader
        .run(|txn| replica::addresses(txn))
        .await
        .map_err(io::Error::other)?;
    let attempts: FuturesUnordered<_> = members
        .iter()
        .map(|member| through(&env, member, from, to))
        .collect();
    let mut successes = attempts.filter_map(std::future::ready);
    match timeout(FOLLOWER_PATIENCE, successes.next()).await {
        Ok(Some(stream)) => Ok(stream),
        _ => Err(io::ErrorKind::AddrNotAvailable.into()),
    }
}

async fn through(env: &Env, member: &str, from: IpAddr, to: SocketAddr) -> Option<Box<dyn Stream>> {
    let (up, pieces) = mpsc::channel(2);
    let first = RelayPiece {
        client: to.to_string(),
        server: SocketAddr::new(from, 0).to_string(),
        ..RelayPiece::default()
    };
    let mut client = RelayClient::new(env.channel(member));
    let call: BoxFuture<'_, _> =
        Box::pin(client.dial(stream::iter([first]).chain(ReceiverStream::new(pieces))));
    let down = call.await.ok()?.into_inner();
    let (near, far) = tokio::io::duplex(BUFFER_BYTES);
    env.spawn(relay::pump(far, up, down, None));
    Some(Box::new(near))
}
