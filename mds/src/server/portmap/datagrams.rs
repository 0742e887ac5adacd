//! RPC over UDP, for programs that get few calls. Each datagram becomes a connection that carries
//! one call, and so finds the leader as any other does.
//!
//! Anybody can forge a datagram's source, so no reply is longer than its call: else this server
//! would multiply a forger's traffic to a victim.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use socket2::{Domain, Socket, Type};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    net::UdpSocket,
    sync::Semaphore,
    time::timeout,
};
use weft_proto::{env::Env, handle::HANDLE_BYTES, nfs3::mount, rpc::Endpoints};

/// The size that RPC libraries allow for a message over UDP.
const MESSAGE_BYTES_MAX: usize = 8800;
/// More are dropped, and their senders try again.
const CALLS_MAX: usize = 256;
const CALL_PATIENCE: Duration = Duration::from_secs(10);
/// Marks the last fragment of a record (RFC 5531, 11).
const LAST_FRAGMENT: u32 = 1 << 31;
/// A reply up to its `accept_stat`, after the xid: accepted, and with no verifier.
const ACCEPTED: [u32; 4] = [1, 0, 0, 0];
const SUCCESS: u32 = 0;
const SYSTEM_ERROR: u32 = 5;

/// Passes on the calls whose program is `wanted`, until `env` stops.
pub(super) fn serve(
    env: &Env,
    address: SocketAddr,
    wanted: fn(u32) -> bool,
    admit: impl Fn(DuplexStream, Endpoints) + Send + Sync + 'static,
) -> io::Result<()> {
    let (socket, scope) = (Arc::new(bind(address)?), env.clone());
    let places = Arc::new(Semaphore::new(CALLS_MAX));
    env.spawn(async move {
        let mut buffer = vec![0; MESSAGE_BYTES_MAX];
        loop {
            let Ok((length, sender)) = socket.recv_from(&mut buffer).await else {
                continue;
            };
            let call = &buffer[..length];
            let is_wanted = target(call).is_some_and(|(program, _)| wanted(program));
            let (true, Ok(place)) = (is_wanted, places.clone().try_acquire_owned()) else {
                continue;
            };
            let (near, far) = tokio::io::duplex(MESSAGE_BYTES_MAX);
            let peer = SocketAddr::new(sender.ip().to_canonical(), sender.port());
            admit(
                far,
                Endpoints {
                    peer,
                    local: local_for(address, peer).unwrap_or(address),
                },
            );
            let (socket, call) = (socket.clone(), call.to_vec());
            scope.spawn(async move {
                if let Ok(Ok(reply)) = timeout(CALL_PATIENCE, exchange(near, &call)).await {
                    let _ = socket.send_to(&fit(reply, &call), sender).await;
                }
                drop(place);
            });
        }
    });
    Ok(())
}

/// A socket on the service address shares its port with one on all addresses.
fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

/// The program and procedure that a message calls, if it is a call.
fn target(message: &[u8]) -> Option<(u32, u32)> {
    let [_, direction, _, program, _, procedure] =
        message.as_chunks().0.first_chunk()?.map(u32::from_be_bytes);
    (direction == 0).then_some((program, procedure))
}

/// The address that a reply will come from. Connecting a datagram socket sends nothing.
fn local_for(bound: SocketAddr, peer: SocketAddr) -> Option<SocketAddr> {
    if !bound.ip().is_unspecified() {
        return None;
    }
    let probe = Socket::new(Domain::for_address(peer), Type::DGRAM, None).ok()?;
    probe.connect(&peer.into()).ok()?;
    Some(SocketAddr::new(
        probe.local_addr().ok()?.as_socket()?.ip(),
        bound.port(),
    ))
}

/// Gives the reply, or if it is too long for a datagram, enough of it to show that.
async fn exchange(mut stream: DuplexStream, call: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_u32(LAST_FRAGMENT | call.len() as u32).await?;
    stream.write_all(call).await?;
    let length = (stream.read_u32().await? & !LAST_FRAGMENT) as usize;
    let mut reply = vec![0; length.min(MESSAGE_BYTES_MAX + 1)];
    stream.read_exact(&mut reply).await?;
    Ok(reply)
}

/// What to send in place of a reply that is longer than its call. A list is not cut short, since
/// it would pass for the whole; but Linux mounts over UDP unless told otherwise.
fn fit(reply: Vec<u8>, call: &[u8]) -> Vec<u8> {
    if reply.len() <= call.len() {
        return reply;
    }
    let words = reply.as_chunks().0.iter().copied().map(u32::from_be_bytes);
    let words: Vec<u32> = words.collect();
    let is_mount = target(call) == Some((mount::PROGRAM, mount::Procedure::Mount.into()));
    let shorter = is_mount.then(|| with_fewer_flavors(&words, call.len() / 4));
    let failure = || [&words[..1], &ACCEPTED, &[SYSTEM_ERROR]].concat();
    let fitted = shorter.flatten().unwrap_or_else(failure);
    fitted.into_iter().flat_map(u32::to_be_bytes).collect()
}

/// A successful reply to MNT, with as many of its flavors as fit. The preferred ones come first.
fn with_fewer_flavors(reply: &[u32], room: usize) -> Option<Vec<u32>> {
    let head = [&ACCEPTED[..], &[SUCCESS, 0, HANDLE_BYTES as u32]].concat();
    let count_at = 1 + head.len() + HANDLE_BYTES / 4;
    let mut reply = reply.get(..room)?.to_vec();
    let count = room.checked_sub(count_at + 1)?;
    reply[count_at] = count as u32;
    reply[1..].starts_with(&head).then_some(reply)
}
