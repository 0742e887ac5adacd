//! The clients that are connected to the service address, replicated for the next leader's sake.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use weft_proto::{env::Stream, rpc::Endpoints};

use crate::{
    replica::{Deposed, Leader},
    server::Reign,
    store::{Table, TableId},
};

/// Bounds the clients that a new leader prods. Any others notice the failover by their own timers.
const STRANDED_MAX: usize = 65_536;

/// Keyed by the client's `IP:PORT`, as text.
const CONNECTIONS: Table<Bytes, Accepted> = Table::new(TableId::Connections);

/// Tells a connection from a later one that has the same source port, as Linux's do.
#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Accepted {
    #[prost(uint64, tag = "1")]
    term: u64,
    #[prost(fixed64, tag = "2")]
    nonce: u64,
}

fn key(client: SocketAddr) -> Bytes {
    client.to_string().into()
}

/// Serves a connection to the service address, with a row for it from start to end.
pub(in crate::server) async fn serve(
    reign: Arc<Reign>,
    stream: impl Stream,
    endpoints: Endpoints,
) -> Result<(), Deposed> {
    let (leader, key) = (&reign.leader, key(endpoints.peer));
    let ours = Accepted {
        term: leader.term().0,
        nonce: reign.env.random(),
    };
    leader.room().await;
    leader.run(|txn| CONNECTIONS.put(txn, &key, &ours)).await?;
    if let Some(connection) = reign.serve(stream, endpoints) {
        connection.closed().await;
    }
    leader
        .run(|txn| {
            if CONNECTIONS.get(txn, &key) == Some(ours) {
                CONNECTIONS.delete(txn, &key);
            }
        })
        .await
}

/// The clients that may still think that they are connected to an earlier leader.
pub(super) async fn of_earlier_terms(leader: &Leader) -> Result<Vec<SocketAddr>, Deposed> {
    let rows = leader.run(|txn| CONNECTIONS.scan(txn, &(), None, STRANDED_MAX));
    let earlier = rows
        .await?
        .into_iter()
        .filter(|(_, row)| row.term < leader.term().0);
    Ok((earlier.filter_map(|(key, _)| str::from_utf8(&key).ok()?.parse().ok())).collect())
}

/// Drops the rows of those of `clients` that have not connected again.
pub(super) async fn forget(leader: &Leader, clients: &[SocketAddr]) -> Result<(), Deposed> {
    leader
        .run(|txn| {
            for key in clients.iter().copied().map(key) {
                if (CONNECTIONS.get(txn, &key)).is_some_and(|row| row.term < leader.term().0) {
                    CONNECTIONS.delete(txn, &key);
                }
            }
        })
        .await
}
