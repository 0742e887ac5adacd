//! gRPC calls and NFS streams between machines.
//!
//! Each direction of a connection behaves like TCP: it keeps order, has latency, stalls while its
//! path is cut, and breaks if that lasts or if the network is flaky.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::mpsc,
    time::{Instant, sleep, sleep_until},
};
use tonic::{
    Status,
    body::Body,
    codegen::http::{Request, Response},
    service::Routes,
};
use tower::ServiceExt;
use weft_proto::{
    control::Channel,
    env::{Host, Stream},
    rpc::Endpoints,
};

use crate::world::{Machine, World};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(8);
const RETRANSMIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Network(Mutex<State>);

#[derive(Default)]
struct State {
    listeners: BTreeMap<IpAddr, Arc<Listener>>,
    /// Nothing gets from the first to the second.
    cuts: BTreeSet<(IpAddr, IpAddr)>,
    is_flaky: bool,
}

struct Listener {
    machine: Arc<Machine>,
    routes: Routes,
    serve_nfs: Box<dyn Fn(Socket, Endpoints) + Send + Sync>,
}

impl Network {
    /// Has a machine take calls and streams, on any port, until it crashes.
    pub fn listen(
        &self,
        machine: &Arc<Machine>,
        routes: Routes,
        serve_nfs: impl Fn(Socket, Endpoints) + Send + Sync + 'static,
    ) {
        let listener = Listener {
            machine: machine.clone(),
            routes: routes.prepare(),
            serve_nfs: Box::new(serve_nfs),
        };
        self.0
            .lock()
            .listeners
            .insert(machine.ip, Arc::new(listener));
    }

    pub fn unlisten(&self, machine: &Machine) {
        let listener = self.0.lock().listeners.remove(&machine.ip);
        drop(listener);
    }

    pub fn clear(&self) {
        let state = std::mem::take(&mut *self.0.lock());
        drop(state);
    }

    /// Cuts the path in one direction.
    pub fn cut(&self, from: IpAddr, to: IpAddr) {
        self.0.lock().cuts.insert((from, to));
    }

    /// Makes connections slow, and apt to break.
    pub fn make_flaky(&self) {
        self.0.lock().is_flaky = true;
    }

    pub fn heal(&self) {
        let mut state = self.0.lock();
        state.cuts.clear();
        state.is_flaky = false;
    }

    /// Waits for up to `patience` until the path is whole, and says whether it is.
    async fn passes(&self, path: (IpAddr, IpAddr), patience: Duration) -> bool {
        let mut waited = Duration::ZERO;
        while self.0.lock().cuts.contains(&path) {
            if waited >= patience {
                return false;
            }
            sleep(RETRANSMIT).await;
            waited += RETRANSMIT;
        }
        true
    }
}

struct Sender<T> {
    world: Arc<World>,
    queue: mpsc::UnboundedSender<(Instant, T)>,
}

struct Receiver<T> {
    world: Arc<World>,
    path: (IpAddr, IpAddr),
    queue: mpsc::UnboundedReceiver<(Instant, T)>,
}

fn wire<T>(from: &Machine, to: &Machine) -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let sender = Sender {
        world: from.world.clone(),
        queue: sender,
    };
    let receiver = Receiver {
        world: from.world.clone(),
        path: (from.ip, to.ip),
        queue: receiver,
    };
    (sender, receiver)
}

impl<T> Sender<T> {
    fn send(&self, item: T) -> bool {
        let is_flaky = self.world.network.0.lock().is_flaky;
        let latency = self.world.latency(if is_flaky { 40 } else { 1 });
        let due = Instant::now() + Duration::from_millis(latency);
        self.queue.send((due, item)).is_ok()
    }
}

impl<T> Receiver<T> {
    /// Gives nothing once the sender has gone or the connection has broken.
    async fn receive(&mut self) -> Option<T> {
        let item = self.queue.recv().await;
        if let Some((due, _)) = item.as_ref().filter(|(due, _)| *due > Instant::now()) {
            sleep_until(*due).await;
        }
        let network = &self.world.network;
        let passes = network.passes(self.path, KEEPALIVE_TIMEOUT).await;
        let is_flaky = network.0.lock().is_flaky;
        let (_, item) = item.filter(|_| passes && !(is_flaky && self.world.one_in(25)))?;
        Some(item)
    }
}

async fn dial(from: &Machine, address: &str) -> io::Result<(Arc<Listener>, SocketAddr)> {
    let socket: SocketAddr = address.parse().map_err(io::Error::other)?;
    let network = &from.world.network;
    for path in [(from.ip, socket.ip()), (socket.ip(), from.ip)] {
        if !network.passes(path, CONNECT_TIMEOUT).await {
            return Err(io::ErrorKind::TimedOut.into());
        }
    }
    let listener = network.0.lock().listeners.get(&socket.ip()).cloned();
    match listener {
        Some(listener) => Ok((listener, socket)),
        None => {
            from.world.wait(1..=2).await;
            Err(io::ErrorKind::ConnectionRefused.into())
        }
    }
}

/// One end of a byte stream.
pub struct Socket {
    /// Absent once it is shut down.
    out: Option<Sender<Bytes>>,
    incoming: BoxStream<'static, Bytes>,
    unread: Bytes,
}

impl Socket {
    fn new(out: Sender<Bytes>, incoming: Receiver<Bytes>) -> Self {
        let next = |mut wire: Receiver<Bytes>| async { Some((wire.receive().await?, wire)) };
        Self {
            out: Some(out),
            incoming: stream::unfold(incoming, next).fuse().boxed(),
            unread: Bytes::new(),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            self.unread = ready!(self.incoming.poll_next_unpin(context)).unwrap_or_default();
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        // A write to a peer that has gone succeeds, as it would until the reset arrived.
        if let Some(out) = self.out.as_ref().filter(|_| !data.is_empty()) {
            out.send(Bytes::copy_from_slice(data));
        }
        Poll::Ready(Ok(data.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.out = None;
        Poll::Ready(Ok(()))
    }
}

pub async fn connect(from: Arc<Machine>, address: String) -> io::Result<Box<dyn Stream>> {
    let (listener, local) = dial(&from, &address).await?;
    let (up, down) = (
        wire(&from, &listener.machine),
        wire(&listener.machine, &from),
    );
    let peer = SocketAddr::new(from.ip, from.world.pick(1024..=65535) as u16);
    let (server, accepted) = (listener.machine.clone(), Socket::new(down.0, up.1));
    server.spawn(Box::pin(async move {
        (listener.serve_nfs)(accepted, Endpoints { peer, local })
    }));
    Ok(Box::new(Socket::new(up.0, down.1)))
}

/// A piece of a gRPC request or response.
enum Piece<Head> {
    Head(Head),
    Frame(Frame<Bytes>),
    End,
}

pub fn channel(from: Arc<Machine>, address: &str) -> Channel {
    let address = address.to_owned();
    Channel::new(tower::service_fn(move |request| {
        call(from.clone(), address.clone(), request)
    }))
}

async fn call(
    from: Arc<Machine>,
    address: String,
    request: Request<Body>,
) -> Result<Response<Body>, Status> {
    let dialled = dial(&from, &address).await;
    let (listener, _) =
        dialled.map_err(|error| Status::unavailable(format!("{address}: {error}")))?;
    let (up, down) = (
        wire(&from, &listener.machine),
        wire(&listener.machine, &from),
    );
    let (head, body) = request.into_parts();
    from.spawn(Box::pin(async move { transmit(head, body, &up.0).await }));
    let routes = listener.routes.clone();
    listener.machine.spawn(Box::pin(async move {
        let serve = async {
            if let Ok((head, body)) = assemble(up.1).await {
                let Ok(response) = routes.oneshot(Request::from_parts(head, body)).await;
                let (head, body) = response.into_parts();
                transmit(head, body, &down.0).await;
            }
        };
        // A caller that gives up cancels the call.
        tokio::select! {
            biased;
            () = down.0.queue.closed() => {}
            () = serve => {}
        }
    }));
    drop(listener);
    let (head, body) = assemble(down.1).await?;
    Ok(Response::from_parts(head, body))
}

async fn transmit<Head>(head: Head, mut body: Body, out: &Sender<Piece<Head>>) {
    out.send(Piece::Head(head));
    loop {
        let frame = tokio::select! {
            biased;
            () = out.queue.closed() => return,
            frame = body.frame() => frame,
        };
        match frame {
            Some(Ok(frame)) => out.send(Piece::Frame(frame)),
            Some(Err(_)) => return,
            None => break,
        };
    }
    out.send(Piece::End);
}

async fn assemble<Head: Send + 'static>(
    mut wire: Receiver<Piece<Head>>,
) -> Result<(Head, Body), Status> {
    let broken = || Status::unavailable("the connection broke");
    let Some(Piece::Head(head)) = wire.receive().await else {
        return Err(broken());
    };
    let frames = stream::try_unfold(wire, move |mut wire| async move {
        match wire.receive().await {
            Some(Piece::Frame(frame)) => Ok(Some((frame, wire))),
            Some(Piece::End) => Ok(None),
            _ => Err(broken()),
        }
    });
    Ok((head, Body::new(StreamBody::new(frames))))
}
