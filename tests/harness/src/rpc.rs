//! ONC RPC by hand, for tests that choose their own xids or play a client's lock manager.

use std::{
    io::{self, Read, Write},
    net::{IpAddr, SocketAddr, TcpListener, TcpStream},
};

use weft_proto::{
    net::port,
    nfs3::{self, mount, nlm, portmap},
    nfs4,
    xdr::{Decoder, Encoder, Xdr},
};

use crate::{PATIENCE, wait_for};

const LAST_FRAGMENT: u32 = 1 << 31;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const AUTH_SYS: u32 = 1;

/// An RPC program and its version.
#[derive(Clone, Copy, Debug)]
pub struct Program(pub u32, pub u32);

impl Program {
    pub const NFS3: Self = Self(nfs3::PROGRAM, nfs3::VERSION);
    pub const NFS4: Self = Self(nfs4::PROGRAM, nfs4::VERSION);
    pub const MOUNT: Self = Self(mount::PROGRAM, mount::VERSION);
    pub const NLM: Self = Self(nlm::PROGRAM, nlm::VERSION);
    pub const MONITOR: Self = Self(nlm::monitor::PROGRAM, nlm::monitor::VERSION);
}

/// Makes one call at a time to a metadata server's NFS port.
pub struct Rpc {
    /// The user and group that calls are made as.
    pub user: u32,
    server: SocketAddr,
    stream: Option<TcpStream>,
    xid: u32,
    last: Vec<u8>,
}

impl Rpc {
    pub fn new(server: IpAddr) -> Self {
        use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
        // All come from one address, so each needs xids of its own.
        static MADE: AtomicU32 = AtomicU32::new(0);
        Self {
            user: 0,
            server: (server, port::MDS_NFS).into(),
            stream: None,
            xid: MADE.fetch_add(1, Relaxed) << 24,
            last: Vec::new(),
        }
    }

    /// Sends later calls on a new connection to `server`.
    pub fn redial(&mut self, server: IpAddr) {
        self.server.set_ip(server);
        self.stream = None;
    }

    /// Gives the result, or the `accept_stat` of a call that was not run.
    #[track_caller]
    pub fn attempt(&mut self, to: Program, procedure: u32, args: &[u8]) -> Result<Decoder, u32> {
        self.xid += 1;
        let header = [self.xid, CALL, 2, to.0, to.1, procedure];
        let credential = [AUTH_SYS, 20, 0, 0, self.user, self.user, 0];
        let words = header.into_iter().chain(credential).chain([0, 0]);
        self.last = words.flat_map(u32::to_be_bytes).collect();
        self.last.extend(args);
        self.exchange()
    }

    #[track_caller]
    pub fn call(&mut self, to: Program, procedure: impl Into<u32>, args: &impl Xdr) -> Decoder {
        self.attempt(to, procedure.into(), &args.to_bytes())
            .unwrap()
    }

    /// Sends the last call again, with the same xid.
    #[track_caller]
    pub fn resend(&mut self) -> Decoder {
        self.exchange().unwrap()
    }

    /// Like any client, it resends a call whose connection closes.
    #[track_caller]
    fn exchange(&mut self) -> Result<Decoder, u32> {
        let mut reply = wait_for("a reply", || {
            let stream = self.stream.take();
            let mut stream = stream.or_else(|| TcpStream::connect(self.server).ok())?;
            write_record(&mut stream, &self.last).ok()?;
            let reply = read_record(&mut stream).ok()?;
            self.stream = Some(stream);
            Some(reply)
        });
        let [xid, kind, denied, _, verifier_bytes, status] = words(&mut reply);
        assert_eq!([xid, kind, denied, verifier_bytes], [self.xid, REPLY, 0, 0]);
        if status == 0 { Ok(reply) } else { Err(status) }
    }
}

/// A client host's portmapper and lock manager, both on port 111.
pub struct Lockd(TcpListener);

impl Lockd {
    pub fn listen(ip: IpAddr) -> Self {
        assert!(
            crate::network::is_isolated(),
            "port 111 is the test's own only inside `isolated`"
        );
        let listener = TcpListener::bind((ip, portmap::PORT)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// Waits for a call to the lock manager, and answers it. Gives its source and its arguments.
    #[track_caller]
    pub fn answer<T: Xdr>(&self, expected: nlm::Procedure, result: &impl Xdr) -> (IpAddr, T) {
        wait_for("a call to the lock manager", || {
            let (mut stream, from) = self.0.accept().ok()?;
            let mut call = read_record(&mut stream).ok()?;
            let [xid, _, _, program, _, procedure, _] = words(&mut call);
            let _credential = call.payload().unwrap();
            let _verifier: [u32; 2] = words(&mut call);
            let mut reply = Encoder::new();
            for word in [xid, REPLY, 0, 0, 0, 0] {
                reply.put(&word);
            }
            match program {
                portmap::PROGRAM => reply.put(&u32::from(portmap::PORT)),
                _ => reply.put(result),
            };
            write_record(&mut stream, &reply.to_vec()).unwrap();
            (program == nlm::PROGRAM).then(|| {
                assert_eq!(nlm::Procedure::from_code(procedure), Some(expected));
                (from.ip(), call.get().unwrap())
            })
        })
    }
}

fn words<const N: usize>(input: &mut Decoder) -> [u32; N] {
    [(); N].map(|()| input.get().unwrap())
}

fn write_record(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let mark = LAST_FRAGMENT | message.len() as u32;
    stream.write_all(&[&mark.to_be_bytes(), message].concat())
}

/// Weft sends each record as one fragment.
fn read_record(stream: &mut TcpStream) -> io::Result<Decoder> {
    let mut mark = [0; 4];
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.read_exact(&mut mark)?;
    let mut message = vec![0; (u32::from_be_bytes(mark) & !LAST_FRAGMENT) as usize];
    stream.read_exact(&mut message)?;
    Ok(Decoder::new(message.into()))
}
