//! NFS traffic on the bridge, decoded by Wireshark as a judge that shares no code with Weft.

use std::{
    fs::{self, File},
    net::UdpSocket,
    process::{Child, Command},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{network::is_isolated, run, wait_until};

const MDS_PORT: u16 = 2049;
/// Sent last, so that finding it in the file shows that the file is complete.
const END_MARK: &[u8] = b"the end of the capture";

pub struct Capture {
    tcpdump: Child,
    dir: TempDir,
}

impl Capture {
    pub fn start() -> Self {
        assert!(is_isolated(), "the bridge exists only inside `isolated`");
        let dir = tempfile::tempdir().unwrap();
        let log = dir.path().join("log");
        let tcpdump = Command::new("tcpdump")
            .args([
                "-i", "br0", "-n", "-U", "-B", "262144", "-Z", "root", "-w", "-",
            ])
            .arg("tcp portrange 2049-2050 or udp port 9")
            .stdout(File::create(dir.path().join("pcap")).unwrap())
            .stderr(File::create(&log).unwrap())
            .spawn()
            .unwrap();
        wait_until("tcpdump", || {
            fs::read_to_string(&log).unwrap().contains("listening")
        });
        Self { tcpdump, dir }
    }

    /// Ends the capture, and asserts that it holds NFS and no malformed packet.
    #[track_caller]
    pub fn finish(mut self) -> Traffic {
        let pcap = self.dir.path().join("pcap");
        let socket = UdpSocket::bind("192.0.2.1:0").unwrap();
        socket.set_broadcast(true).unwrap();
        socket.send_to(END_MARK, "192.0.2.255:9").unwrap();
        wait_until("the end of the capture", || {
            let tail = run(Command::new("tail").args(["-c", "1M"]).arg(&pcap)).stdout;
            tail.contains(str::from_utf8(END_MARK).unwrap())
        });
        kill_process(Pid::from_child(&self.tcpdump), Signal::TERM).unwrap();
        self.tcpdump.wait().unwrap();
        let log = fs::read_to_string(self.dir.path().join("log")).unwrap();
        assert!(log.contains("\n0 packets dropped by kernel"), "{log}");

        let mut tshark = Command::new("tshark");
        // Linux picks a privileged port at random, and many of those are some other protocol's.
        for ports in ["1-1023", "2049-2050"] {
            tshark.args(["-d", &format!("tcp.port=={ports},rpc")]);
        }
        tshark.args(["-n", "-o", "tcp.reassemble_out_of_order:TRUE"]);
        tshark
            .args(["-Y", "rpc || _ws.malformed", "-T", "fields", "-r"])
            .arg(&pcap);
        tshark.args(Frame::FIELDS.iter().flat_map(|field| ["-e", field]));
        let frames: Vec<_> = run(&mut tshark).ok().lines().map(Frame::parse).collect();
        assert!(
            frames.iter().any(|frame| !frame.operations.is_empty()),
            "no NFS was decoded"
        );
        Traffic(frames)
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.tcpdump.kill().unwrap();
        self.tcpdump.wait().unwrap();
        if let Some(dir) = std::env::var_os("TEST_KEEP") {
            let name = self.dir.path().file_name().unwrap().to_string_lossy();
            let name = format!("{}.pcap", name.trim_start_matches('.'));
            fs::copy(
                self.dir.path().join("pcap"),
                std::path::Path::new(&dir).join(name),
            )
            .unwrap();
        }
    }
}

/// The RPC messages that end in one packet.
struct Frame {
    to_port: u16,
    operations: Vec<u32>,
    callbacks: Vec<u32>,
    statuses: Vec<u32>,
}

impl Frame {
    const FIELDS: [&str; 6] = [
        "frame.number",
        "_ws.malformed",
        "tcp.dstport",
        "nfs.opcode",
        "nfs.cb.operation",
        "nfs.nfsstat4",
    ];

    fn parse(line: &str) -> Self {
        let fields: Vec<_> = line.split('\t').collect();
        assert!(fields[1].is_empty(), "malformed packet: {line}");
        let numbers = |field: &str| {
            field
                .split_terminator(',')
                .map(|n| n.parse().unwrap())
                .collect()
        };
        Self {
            to_port: fields[2].parse().unwrap(),
            operations: numbers(fields[3]),
            callbacks: numbers(fields[4]),
            statuses: numbers(fields[5]),
        }
    }
}

/// The operations that tests look for, by their numbers in RFC 5661 and RFC 7862.
#[derive(Clone, Copy)]
pub enum Operation {
    Delegreturn = 8,
    Read = 25,
    Write = 38,
    CreateSession = 43,
    Layoutget = 50,
    Layoutreturn = 51,
    ReadPlus = 68,
}

#[derive(Clone, Copy)]
pub enum Callback {
    Recall = 4,
    Layoutrecall = 5,
}

pub struct Traffic(Vec<Frame>);

impl Traffic {
    /// How many times clients sent this operation to a metadata server.
    pub fn to_mds(&self, operation: Operation) -> usize {
        let sent = self.mds_bound().flat_map(|frame| &frame.operations);
        sent.filter(|&&number| number == operation as u32).count()
    }

    /// The status with which clients answered each of these callbacks.
    pub fn answers(&self, callback: Callback) -> Vec<u32> {
        let answers = self
            .mds_bound()
            .filter(|frame| frame.callbacks.contains(&(callback as u32)));
        answers
            .filter_map(|frame| frame.statuses.first().copied())
            .collect()
    }

    fn mds_bound(&self) -> impl Iterator<Item = &Frame> {
        self.0.iter().filter(|frame| frame.to_port == MDS_PORT)
    }
}
