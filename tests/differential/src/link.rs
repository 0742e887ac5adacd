//! What the host and the program in the guest say to each other, as lines of JSON over TCP.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Version,
    clock::{self, Clock},
    run::Run,
    view::{self, Depth, Tree},
};

/// Set in the guest, to the address at which the host waits for the program.
pub const HOST_VARIABLE: &str = "TEST_DIFFERENTIAL_HOST";
const ORDER_PATIENCE: Duration = Duration::from_secs(900);

#[derive(Debug, Serialize, Deserialize)]
pub struct Setup {
    /// Two empty directories.
    pub local: PathBuf,
    pub mounted: PathBuf,
    pub version: Version,
    pub seed: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Begin(Setup),
    /// Does this many operations. Some files stay open, and the last changes are not looked at.
    Operate(u32),
    /// `fsync` of every open file.
    Flush,
    CloseAll,
    /// A data server was killed, so writes that were not committed may be sent again.
    NoteCrash,
    /// Compares the whole trees, first through the client's caches and then past them.
    Compare(String),
    /// Checks that the files that earlier comparisons read have had their atime moved.
    RequireAccessTimes,
    /// Answers with what is in a directory. It needs no `Begin`.
    Describe(PathBuf),
    /// Compares the local tree with what another client has described.
    CompareWith(Tree),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    /// The first few differences of each kind.
    pub differences: Vec<String>,
    /// The trees no longer match, so further operations would show nothing.
    pub diverged: bool,
    /// For each kind of call so far: how many succeeded, and how many failed.
    pub calls: Vec<(String, [u32; 2])>,
    pub tree: Tree,
}

struct Link(BufReader<TcpStream>);

impl Link {
    fn send(&mut self, message: &impl Serialize) {
        let mut line = serde_json::to_vec(message).unwrap();
        line.push(b'\n');
        self.0.get_mut().write_all(&line).unwrap();
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut line = String::new();
        let length = self.0.read_line(&mut line).expect("a message in time");
        (length > 0).then(|| serde_json::from_str(&line).unwrap())
    }
}

/// The host's end.
pub struct Program(Link);

impl Program {
    /// Takes the program's two connections: one for orders, and one on which it asks the time.
    pub fn new(orders: TcpStream, listener: &TcpListener) -> Self {
        let (time, _) = listener.accept().unwrap();
        thread::spawn(|| clock::tell(time));
        orders.set_read_timeout(Some(ORDER_PATIENCE)).unwrap();
        Self(Link(BufReader::new(orders)))
    }

    /// None if the program has died.
    pub fn ask(&mut self, order: &Order) -> Option<Answer> {
        self.0.send(order);
        self.0.receive()
    }
}

/// The guest's end. It needs root, and returns when the host hangs up.
pub fn serve(host: &str) {
    let connect = || TcpStream::connect(host).unwrap();
    let mut link = Link(BufReader::new(connect()));
    let time = connect();
    let mut current = None;
    while let Some(order) = link.receive() {
        let answer = match order {
            Order::Describe(root) => Answer {
                tree: view::tree(&root, Depth::Cold).unwrap(),
                ..Answer::default()
            },
            Order::Begin(setup) => {
                let clock = Clock::new(time.try_clone().unwrap());
                current.insert(Run::begin(setup, clock)).answer()
            }
            order => {
                let run = current.as_mut().expect("a run has begun");
                match order {
                    Order::Operate(count) => run.operate(count),
                    Order::Flush => run.flush(),
                    Order::CloseAll => run.close_all(),
                    Order::NoteCrash => run.note_crash(),
                    Order::Compare(when) => run.compare_trees(&when),
                    Order::RequireAccessTimes => run.require_access_times(),
                    Order::CompareWith(tree) => run.compare_with(&tree),
                    Order::Begin(_) | Order::Describe(_) => unreachable!(),
                }
                run.answer()
            }
        };
        link.send(&answer);
    }
}
