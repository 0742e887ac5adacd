//! One server process.

use std::{
    fs::{self, File},
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    process::{Child, Command, ExitStatus},
    thread,
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use weft_proto::net::port;

use crate::{
    Host, SECRET,
    command::{binary, scrubbed},
    run, wait_for, wait_until,
};

const LOG_LINES_SHOWN: usize = 40;

/// A `weft mds`, `ds` or `up`. Its fields may be changed before it is started again.
pub struct Node {
    verb: &'static str,
    pub host: Host,
    /// Its `--dir`, which does not exist before the first start.
    pub dir: PathBuf,
    /// What follows `--dir` and `--listen`.
    pub args: Vec<String>,
    pub secret: Option<String>,
    /// The program that it runs.
    pub binary: PathBuf,
    /// Its limit on open files, if not the test's own.
    pub descriptors: Option<usize>,
    child: Option<Child>,
    scratch: TempDir,
}

impl Node {
    /// A node that has not started yet.
    pub fn new(verb: &'static str, args: &[&str]) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        Self {
            verb,
            host: Host::claim(),
            dir: scratch.path().join(verb),
            args: args.iter().map(|&word| word.into()).collect(),
            secret: Some(SECRET.into()),
            binary: binary(),
            descriptors: None,
            child: None,
            scratch,
        }
    }

    pub fn ip(&self) -> IpAddr {
        self.host.ip
    }

    pub fn nfs_address(&self) -> SocketAddr {
        let port = if self.verb == "ds" {
            port::DS_NFS
        } else {
            port::MDS_NFS
        };
        SocketAddr::new(self.ip(), port)
    }

    /// The command that starts it, for a test that expects the start to fail.
    pub fn command(&self) -> Command {
        let mut command = scrubbed(self.host.command(&self.binary));
        if let Some(limit) = self.descriptors {
            command = scrubbed(self.host.command("prlimit"));
            command.arg(format!("--nofile={limit}")).arg(&self.binary);
        }
        command.arg(self.verb).arg("--dir").arg(&self.dir);
        command
            .args(["--listen", &self.ip().to_string()])
            .args(&self.args);
        command.envs(self.secret.iter().map(|secret| ("WEFT_SECRET", secret)));
        command.envs(std::env::var_os("TEST_LOG").map(|level| ("WEFT_LOG_LEVEL", level)));
        command
    }

    /// Starts the process, and does not wait for it to serve.
    pub fn start(&mut self) {
        assert!(!self.is_running(), "{} runs already", self.name());
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_path())
            .unwrap();
        let child = self
            .command()
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn();
        self.child = Some(child.unwrap());
    }

    pub fn is_running(&mut self) -> bool {
        self.child
            .as_mut()
            .is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the node was started").id()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// Sends SIGTERM and asserts a clean exit.
    #[track_caller]
    pub fn terminate(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_exit();
        assert!(status.success(), "{}: {status}", self.name());
    }

    #[track_caller]
    pub fn wait_exit(&mut self) -> ExitStatus {
        let child = self.child.as_mut().expect("the node was started");
        let status = wait_for("a server to exit", || child.try_wait().unwrap());
        self.child = None;
        status
    }

    /// SIGSTOP.
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
    }

    pub fn resume(&mut self) {
        self.signal(Signal::CONT);
    }

    fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "{} is not running", self.name());
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    /// A document from its HTTP port.
    #[track_caller]
    pub fn get(&self, path: &str) -> String {
        let (code, body) = crate::http_get(self.http_address(), path).expect("an answer");
        assert_eq!(code, 200, "{body}");
        body
    }

    /// Whether `/readyz` says so.
    pub fn is_ready(&self) -> bool {
        crate::http_get(self.http_address(), "/readyz").is_some_and(|(code, _)| code == 200)
    }

    fn http_address(&self) -> SocketAddr {
        let port = if self.verb == "ds" {
            port::DS_HTTP
        } else {
            port::MDS_HTTP
        };
        SocketAddr::new(self.ip(), port)
    }

    /// The space that its directory takes on disk.
    pub fn disk_bytes(&self) -> u64 {
        // `du` also fails when a file vanishes under it, and still gives the total.
        let total = run(Command::new("du").arg("-sB1").arg(&self.dir)).stdout;
        total.split('\t').next().unwrap().parse().unwrap()
    }

    /// The most bytes that it has ever had resident. The kernel samples that from approximate
    /// counters, so a later reading can be a little lower.
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let (_, rest) = status.split_once("VmHWM:").expect("the server runs");
        rest.split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
            << 10
    }

    /// All that it has printed, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into()
    }

    #[track_caller]
    pub fn wait_log(&self, text: &str) {
        wait_until(&format!("{text:?} from {}", self.name()), || {
            self.log().contains(text)
        });
    }

    fn log_path(&self) -> PathBuf {
        self.scratch.path().join("log")
    }

    pub(crate) fn name(&self) -> String {
        format!("{} {}", self.verb, self.ip())
    }

    /// How the process ended, if it was started and has ended without being told to.
    pub(crate) fn death(&self) -> Option<String> {
        use rustix::process::{WaitId, WaitIdOptions as Options, waitid};
        let child = WaitId::Pid(Pid::from_child(self.child.as_ref()?));
        let peek = Options::EXITED | Options::NOHANG | Options::NOWAIT;
        let status = waitid(child, peek).unwrap()?;
        Some(match status.terminating_signal() {
            Some(signal) => format!("signal {signal}"),
            None => format!("status {}", status.exit_status().unwrap_or_default()),
        })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if let Some(dir) = std::env::var_os("TEST_KEEP") {
            fs::write(
                PathBuf::from(dir).join(format!("{}-{}.log", self.verb, self.ip())),
                &log,
            )
            .unwrap();
        }
        let panic = log.find("panicked at");
        if thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("--- {}\n{}", self.name(), tail.join("\n"));
        } else if let Some(start) = panic {
            panic!("{} {}", self.name(), &log[start..]);
        }
    }
}
