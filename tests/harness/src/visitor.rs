//! A client at an address of the test's choosing, which tries every way to a file's data.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::net::{TcpSocket, TcpStream};
use weft_client::{Client, Compound, Error, File, Link, Open, Options, Session};
use weft_proto::{
    control::Channel,
    env::{Env, Host, Stream, System},
    nfs3,
    nfs4::*,
    rpc::{CallError, Credential, Procedure, Refusal},
    xdr::{Decoder, Encoder},
};

use crate::{Cluster, noise};

/// A data server keeps a reply only up to 512 bytes.
const OPERATIONS_AT_ONCE: usize = 4;

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Where connections come from.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub ip: IpAddr,
    /// From a port below 1024, which needs root.
    pub privileged: bool,
}

impl Source {
    /// 127.0.0.`number`. No server of a test has such an address.
    pub const fn loopback(number: u8) -> Self {
        Self {
            ip: IpAddr::V4(Ipv4Addr::new(127, 0, 0, number)),
            privileged: false,
        }
    }

    pub async fn dial(self, to: SocketAddr) -> io::Result<TcpStream> {
        let socket = TcpSocket::new_v4()?;
        let mut ports = if self.privileged { 600..1024 } else { 0..1 };
        let bound = ports.find(|port| socket.bind((self.ip, *port).into()).is_ok());
        bound.ok_or(io::ErrorKind::AddrInUse)?;
        socket.set_nodelay(true)?;
        socket.connect(to).await
    }

    /// This machine, with every connection made from here.
    pub fn env(self) -> Env {
        Env::new(Arc::new(Bound(System::env(None), self)))
    }

    /// A way to send requests with no session.
    pub fn link(self, server: SocketAddr, minor_version: u32) -> Link {
        let options = Options {
            minor_version,
            ..Options::default()
        };
        Link::new(&self.env(), &[server], options)
    }
}

struct Bound(Env, Source);

impl Host for Bound {
    fn wall_time(&self) -> SystemTime {
        self.0.wall_time()
    }

    fn uptime(&self) -> Duration {
        self.0.uptime()
    }

    fn fill_random(&self, out: &mut [u8]) {
        self.0.fill_random(out);
    }

    fn spawn(&self, task: Boxed<()>) {
        self.0.spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        self.0.spawn_blocking(work);
    }

    fn channel(&self, address: &str) -> Channel {
        self.0.channel(address)
    }

    fn connect(&self, address: &str) -> Boxed<io::Result<Box<dyn Stream>>> {
        let dialled = self.1.dial(address.parse().unwrap());
        Box::pin(async { Ok(Box::new(dialled.await?) as Box<dyn Stream>) })
    }
}

/// How a READ and then a WRITE ended: on NFSv4.2 at the metadata server, at the first data server,
/// on NFSv4.0, and on NFSv3.
pub type Verdicts = [[Status; 2]; 4];

/// Root on some host, with sessions at the metadata servers and at the first data server.
pub struct Visitor {
    pub client: Client,
    pub ds: Session,
    /// With the name and the verifier that it is known by.
    pub options: Options,
    older: Link,
}

impl Visitor {
    pub async fn connect(cluster: &Cluster, source: Source) -> Self {
        let env = source.env();
        let name = format!("visitor {:x}", env.random());
        let options = Options {
            minor_version: 2,
            owner: Some((name.into(), env.random().to_be_bytes())),
            ..Options::default()
        };
        let servers: Vec<_> = (cluster.mds.iter())
            .map(|node| node.nfs_address())
            .collect();
        let client = Client::connect(&env, &servers, options.clone())
            .await
            .unwrap();
        let ds = [cluster.ds[0].nfs_address()];
        let older = Options {
            minor_version: 0,
            ..Options::default()
        };
        Self {
            ds: client.session().connect_data_server(&ds).await.unwrap(),
            older: Link::new(&env, &servers, older),
            client,
            options,
        }
    }

    pub async fn find(&self, path: &str) -> Result<Fh, Status> {
        Ok(self.client.resolve(path).await.map_err(status_of)?.fh)
    }

    /// Opens a file for reading and writing, with a layout. It is made if need be.
    pub async fn open(&self, path: &str) -> Result<File, Status> {
        let (directory, name) = path.rsplit_once('/').unwrap();
        let how = Open {
            create: Some(0o666),
            ..Open::WRITE
        };
        (self
            .client
            .open(&self.find(directory).await?, name, how)
            .await)
            .map_err(status_of)
    }

    /// Reads and writes one byte of a file in every way, as a user.
    pub async fn probe(&self, file: &File, offset: u64, user: &Credential) -> Verdicts {
        let (fh, mut verdicts) = (file.fh(), [[Status::Ok; 2]; 4]);
        let requests = |stateid| {
            [
                Compound::at(fh).read(stateid, offset, 1),
                Compound::at(fh).write(stateid, offset, Stable::FileSync, "x"),
            ]
        };
        let (named, anonymous) = (requests(file.stateid()), requests(Stateid::ANONYMOUS));
        let (mds, ds) = (
            self.client.session().as_user(user.clone()),
            self.ds.as_user(user.clone()),
        );
        let read = nfs3::RangeArgs {
            file: fh.clone(),
            offset,
            count: 1,
        };
        let write = nfs3::WriteArgs {
            file: fh.clone(),
            offset,
            count: 1,
            stable: Stable::FileSync,
            data: "x".into(),
        };
        for (kind, v3) in [nfs3::Args::Read(read), nfs3::Args::Write(write)]
            .iter()
            .enumerate()
        {
            verdicts[0][kind] = verdict(mds.call(&named[kind]).await);
            verdicts[1][kind] = verdict(ds.call(&named[kind]).await);
            verdicts[2][kind] = loop {
                match verdict(self.older.send_as(user, &anonymous[kind]).await) {
                    Status::Delay => {}
                    status => break status,
                }
            };
            verdicts[3][kind] = self.on_v3(user, v3).await;
        }
        verdicts
    }

    /// NFSv4 has every status of NFSv3 under the same number.
    pub async fn on_v3(&self, user: &Credential, args: &nfs3::Args) -> Status {
        let mut body = Encoder::new();
        let procedure = Procedure {
            program: nfs3::PROGRAM,
            version: nfs3::VERSION,
            number: args.encode(&mut body),
        };
        let connection = self.older.connection().await.unwrap();
        match connection.call(procedure, user, body).await {
            Err(CallError::Refused(refusal)) => status_of(Error::Refused(refusal)),
            reply => Decoder::new(reply.unwrap()).get().unwrap(),
        }
    }

    /// Writes a file of 2 MiB straight to the data servers, reads it back and removes it.
    pub async fn work(&self) {
        let (client, data) = (&self.client, noise(1, 2 << 20));
        let (file, before) = (self.open("/work").await.unwrap(), client.traffic());
        file.write_at(0, data.clone().into(), Stable::FileSync)
            .await
            .unwrap();
        assert!(file.read_at(0, data.len()).await.unwrap() == data);
        assert_eq!(client.traffic().through_mds_bytes, before.through_mds_bytes);
        file.close().await.unwrap();
        client.remove(client.root(), "work").await.unwrap();
    }

    /// Makes up to `count` more sessions. Gives how many it made, and how the last try ended.
    pub async fn add_sessions(&self, count: usize) -> (usize, Status) {
        let session = self.client.session();
        let (client, first) = (session.server().client, session.granted());
        let create = |number: usize| {
            Op::CreateSession(CreateSessionArgs {
                client,
                sequence: first.sequence + 1 + number as u32,
                flags: 0,
                fore: first.fore,
                back: first.back,
                cb_program: 0,
                security: Vec::new(),
            })
        };
        repeat(session, count, create).await
    }

    /// The same for new clients, on any session.
    pub async fn add_clients(session: &Session, count: usize) -> (usize, Status) {
        let maker = session.server().client;
        let exchange = |number| {
            Op::ExchangeId(ExchangeIdArgs {
                owner: ClientOwner {
                    verifier: [0; 8],
                    id: format!("{maker:x} {number}").into(),
                },
                flags: 0,
                protect: ProtectArgs::None,
                implementation: None,
            })
        };
        repeat(session, count, exchange).await
    }
}

/// Runs up to `count` operations, many to a request, until one fails.
async fn repeat(session: &Session, count: usize, op: impl Fn(usize) -> Op) -> (usize, Status) {
    let (mut done, mut status) = (0, Status::Ok);
    while done < count && status == Status::Ok {
        let ops: Vec<Op> = (done..count).take(OPERATIONS_AT_ONCE).map(&op).collect();
        let response = session.send(ops).await.unwrap();
        (done, status) = (done + response.results.len() - 1, response.status);
    }
    (done, status)
}

fn verdict(response: Result<Response, Error>) -> Status {
    response.map_or_else(status_of, |response| response.status)
}

/// A host that may use nothing is refused by RPC, which Linux too reports as `EACCES`.
fn status_of(error: Error) -> Status {
    match error {
        Error::Status(status) => status,
        Error::Refused(Refusal::Auth(_)) => Status::Access,
        error => panic!("{error}"),
    }
}
