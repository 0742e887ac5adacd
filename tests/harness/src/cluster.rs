//! Metadata and data servers that belong together, and the admin verbs that reach them.

use std::{net::IpAddr, path::PathBuf, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use crate::{Host, Node, Outcome, SECRET, network::is_isolated, run, wait_for, weft};

pub struct Builder {
    mds_count: usize,
    ds_count: usize,
    copies: u8,
    mds_args: Vec<String>,
    ds_args: Vec<String>,
    service_ip: Option<IpAddr>,
}

impl Builder {
    pub fn copies(mut self, copies: u8) -> Self {
        self.copies = copies;
        self
    }

    pub fn mds_args(mut self, args: &[&str]) -> Self {
        self.mds_args.extend(args.iter().map(|&word| word.into()));
        self
    }

    /// Has each server serve from three threads. On a machine of two cores it would take one.
    pub fn threaded(self) -> Self {
        self.mds_args(&["--threads=3"]).ds_args(&["--threads=3"])
    }

    pub fn ds_args(mut self, args: &[&str]) -> Self {
        self.ds_args.extend(args.iter().map(|&word| word.into()));
        self
    }

    /// Gives the leader a floating address, which [`Cluster::nfs_ip`] then returns.
    pub fn service_address(mut self) -> Self {
        let ip = Host::spare_ip();
        self.service_ip = Some(ip);
        self.mds_args(&["--service-address", &format!("{ip}/24")])
    }

    /// The cluster with no process started, so that a test can change its nodes first.
    pub fn build(mut self) -> Cluster {
        self.mds_args
            .extend(["--copies".into(), self.copies.to_string()]);
        if is_isolated() {
            self = self.mds_args(&["--allow", "192.0.2.0/24"]);
        }
        let mut cluster = Cluster {
            mds: (0..self.mds_count).map(|_| Node::new("mds", &[])).collect(),
            ds: Vec::new(),
            scratch: tempfile::tempdir().unwrap(),
            plan: self,
        };
        let peers = cluster.mds_list();
        for node in &mut cluster.mds {
            node.args.clone_from(&cluster.plan.mds_args);
            if cluster.plan.mds_count > 1 {
                node.args.extend(["--peers".into(), peers.clone()]);
            }
        }
        cluster.ds = (0..cluster.plan.ds_count)
            .map(|_| cluster.new_ds())
            .collect();
        cluster
    }

    #[track_caller]
    pub fn start(self) -> Cluster {
        let mut cluster = self.build();
        cluster.start();
        cluster
    }
}

pub struct Cluster {
    pub mds: Vec<Node>,
    pub ds: Vec<Node>,
    plan: Builder,
    scratch: TempDir,
}

impl Cluster {
    /// Plans a cluster that keeps one copy of its data.
    pub fn of(mds_count: usize, ds_count: usize) -> Builder {
        Builder {
            mds_count,
            ds_count,
            copies: 1,
            mds_args: Vec::new(),
            ds_args: Vec::new(),
            service_ip: None,
        }
    }

    /// Starts each node that is not running, and waits until all are up.
    #[track_caller]
    pub fn start(&mut self) {
        for node in self.mds.iter_mut().chain(&mut self.ds) {
            if !node.is_running() {
                node.start();
            }
        }
        self.wait_up();
    }

    /// `kill -9` of every server.
    pub fn kill(&mut self) {
        self.mds.iter_mut().chain(&mut self.ds).for_each(Node::kill);
    }

    /// A data server for this cluster, not yet started or in [`Self::ds`].
    pub fn new_ds(&self) -> Node {
        let mut node = Node::new("ds", &["--mds", &self.mds_list()]);
        node.args.extend_from_slice(&self.plan.ds_args);
        node
    }

    /// A metadata server that will join this cluster, not yet started or in [`Self::mds`].
    pub fn new_mds(&self) -> Node {
        let mut node = Node::new(
            "mds",
            &["--join", &self.mds[self.leader()].ip().to_string()],
        );
        node.args.extend_from_slice(&self.plan.mds_args);
        node
    }

    /// Starts one more data server and waits until it is up.
    #[track_caller]
    pub fn add_ds(&mut self) {
        let mut node = self.new_ds();
        node.start();
        self.wait_status("the new data server", |status| is_up(status, &node));
        self.ds.push(node);
    }

    /// The value for `--mds`.
    pub fn mds_list(&self) -> String {
        let hosts: Vec<_> = self.mds.iter().map(|node| node.ip().to_string()).collect();
        hosts.join(",")
    }

    /// Where clients mount: the service address, else the first metadata server.
    pub fn nfs_ip(&self) -> IpAddr {
        self.plan.service_ip.unwrap_or_else(|| self.mds[0].ip())
    }

    pub fn url(&self, path: &str) -> String {
        format!("nfs://{}/{}", self.nfs_ip(), path.trim_start_matches('/'))
    }

    /// A path in the directory in which [`Self::weft`] runs.
    pub fn local(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// The `weft` command with this cluster's `--mds` and secret in its variables.
    pub fn command(&self) -> Command {
        let mut command = weft();
        command
            .env("WEFT_MDS", self.mds_list())
            .env("WEFT_SECRET", SECRET);
        command.current_dir(self.scratch.path());
        command
    }

    #[track_caller]
    pub fn weft(&self, args: &[&str]) -> Outcome {
        run(self.command().args(args))
    }

    /// What `weft status --json` prints, or null if no server answers.
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.weft(&["status", "--json"]).stdout).unwrap_or_default()
    }

    /// The status as a leader gives it. One that stalls can lose its office at any time.
    #[track_caller]
    pub fn led_status(&self) -> Value {
        self.wait_status("a leader", |status| status["leader"].is_string())
    }

    /// Repeats a verb that gives up on a server that stalls, and returns what it printed at last.
    #[track_caller]
    pub fn insist(&self, args: &[&str]) -> String {
        wait_for(&format!("`weft {}` to succeed", args.join(" ")), || {
            let outcome = self.weft(args);
            eprint!("{}", outcome.stderr);
            (outcome.code == Some(0)).then_some(outcome.stdout)
        })
    }

    /// Polls the status until `condition` holds. A server that dies meanwhile fails the test.
    #[track_caller]
    pub fn wait_status(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut last = LastStatus(Value::Null);
        wait_for(what, || {
            for node in self.mds.iter().chain(&self.ds) {
                if let Some(death) = node.death() {
                    panic!(
                        "{} ended with {death} during the wait for {what}",
                        node.name()
                    );
                }
            }
            last.0 = self.status();
            condition(&last.0).then(|| last.0.take())
        })
    }

    /// Waits for a leader that sees every data server up.
    #[track_caller]
    pub fn wait_up(&self) {
        self.wait_status("every data server to be up", |status| {
            status["leader"].is_string() && self.ds.iter().all(|node| is_up(status, node))
        });
    }

    #[track_caller]
    pub fn wait_healthy(&self) {
        self.wait_status("a healthy cluster", |status| status["healthy"] == true);
    }

    /// Waits for a leader and returns its index in [`Self::mds`].
    #[track_caller]
    pub fn leader(&self) -> usize {
        let find = |status: &Value| {
            self.mds
                .iter()
                .position(|node| names(&status["leader"], node))
        };
        find(&self.wait_status("a leader", |status| find(status).is_some())).unwrap()
    }

    /// Waits until a counter of the data servers, which reaches the status with their heartbeats,
    /// adds up to `total` or more. Returns each server's.
    #[track_caller]
    pub fn wait_counted(&self, key: &str, total: u64) -> Vec<u64> {
        let reached = |status: &Value| self.ds_numbers(status, key).iter().sum::<u64>() >= total;
        self.ds_numbers(&self.wait_status(&format!("{total} {key}"), reached), key)
    }

    /// Waits for a leader other than `old` and returns its index.
    #[track_caller]
    pub fn leader_after(&self, old: usize) -> usize {
        self.wait_status("a new leader", |status| {
            status["leader"].is_string() && !names(&status["leader"], &self.mds[old])
        });
        self.leader()
    }

    /// Asserts that every server runs, and that a memory cap of this size would have killed none.
    #[track_caller]
    pub fn expect_memory_below(&self, cap: u64) {
        for node in self.mds.iter().chain(&self.ds) {
            let peak = node.peak_memory();
            println!("{} has used up to {} MiB", node.name(), peak >> 20);
            assert!(peak < cap);
        }
    }

    /// A number of each data server's status, such as `used_bytes`, in the order of [`Self::ds`].
    /// Null and absent numbers count as zero.
    pub fn ds_numbers(&self, status: &Value, key: &str) -> Vec<u64> {
        let number = |node| entry(status, node)?[key].as_u64();
        self.ds
            .iter()
            .map(|node| number(node).unwrap_or(0))
            .collect()
    }
}

fn names(host: &Value, node: &Node) -> bool {
    host.as_str().and_then(|host| host.split(':').next()) == Some(&node.ip().to_string())
}

/// A wiped data server is listed twice under its host, and the live one matters.
fn entry<'a>(status: &'a Value, node: &Node) -> Option<&'a Value> {
    let entries = status["ds"].as_array()?.iter();
    entries
        .filter(|ds| names(&ds["host"], node))
        .min_by_key(|ds| ds["state"] == "down")
}

fn is_up(status: &Value, node: &Node) -> bool {
    entry(status, node).is_some_and(|ds| ds["state"] != "down")
}

/// Shows what a failed wait last saw.
struct LastStatus(Value);

impl Drop for LastStatus {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- last status\n{:#}", self.0);
        }
    }
}
