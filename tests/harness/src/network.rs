//! Addresses for servers, and faults between them.

use std::{
    env,
    ffi::OsStr,
    net::{IpAddr, Ipv4Addr, TcpListener},
    process::{self, Command},
    sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed},
    thread,
};

use crate::{asset, shell};

/// Set inside `test-net`, to a file by which the test tells the outer process that it has run.
pub const INSIDE: &str = "TEST_ISOLATED";
/// A loopback address belongs to whoever listens on this port of it.
const CLAIM_PORT: u16 = 7999;
/// The last byte of a host's address on the bridge. Guests start at 100.
const BRIDGE_HOSTS: std::ops::Range<u8> = 10..100;

/// An isolated test has a process to itself.
static USES_LOOPBACK: AtomicBool = AtomicBool::new(false);

/// Runs the calling test again in network, mount and process namespaces of its own, and `body`
/// there. It must be all that the test does. Needs root.
pub fn isolated(body: impl FnOnce()) {
    if let Some(proof) = env::var_os(INSIDE) {
        body();
        return std::fs::write(proof, "ran").unwrap();
    }
    let scratch = tempfile::tempdir().unwrap();
    let proof = scratch.path().join("proof");
    let status = Command::new(asset("bin/test-net"))
        .arg(env::current_exe().unwrap())
        .args(["--exact", "--nocapture", "--quiet"])
        .arg(
            thread::current()
                .name()
                .expect("a test's thread has its name"),
        )
        .env(INSIDE, &proof)
        .env("TMPDIR", scratch.path())
        .status()
        .unwrap();
    assert!(
        status.success() && proof.exists(),
        "the isolated test failed"
    );
}

/// Like [`isolated`], but hosts have loopback addresses, of which there is no lack.
pub fn isolated_on_loopback(body: impl FnOnce()) {
    isolated(|| {
        USES_LOOPBACK.store(true, Relaxed);
        body();
    });
}

pub(crate) fn is_isolated() -> bool {
    env::var_os(INSIDE).is_some()
}

/// An address that no other test uses. Inside [`isolated`] it has its own network namespace.
pub struct Host {
    pub ip: IpAddr,
    place: Place,
}

enum Place {
    Loopback { _claim: TcpListener },
    Namespace(String),
}

impl Host {
    pub fn claim() -> Self {
        if is_isolated() && !USES_LOOPBACK.load(Relaxed) {
            Self::on_bridge()
        } else {
            Self::on_loopback()
        }
    }

    /// An address on the bridge that no host has.
    pub fn spare_ip() -> IpAddr {
        static NEXT: AtomicU8 = AtomicU8::new(BRIDGE_HOSTS.start);
        assert!(is_isolated(), "the bridge exists only inside `isolated`");
        let number = NEXT.fetch_add(1, Relaxed);
        assert!(BRIDGE_HOSTS.contains(&number), "the bridge is full");
        Ipv4Addr::new(192, 0, 2, number).into()
    }

    fn on_loopback() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        for _ in 0..1000 {
            let number = (process::id() << 7).wrapping_add(NEXT.fetch_add(1, Relaxed));
            let [_, b, c, d] = number.to_be_bytes();
            let ip = Ipv4Addr::new(127, 1 + b % 254, c, 1 + d % 254).into();
            if let Ok(_claim) = TcpListener::bind((ip, CLAIM_PORT)) {
                return Self {
                    ip,
                    place: Place::Loopback { _claim },
                };
            }
        }
        panic!("port {CLAIM_PORT} is in use on every loopback address that was tried");
    }

    fn on_bridge() -> Self {
        let ip = Self::spare_ip();
        let name = format!("h{ip}");
        shell(&format!(
            "ip netns add {name}
             ip link add {name} type veth peer name eth0 netns {name}
             ip link set {name} master br0 up
             ip -n {name} addr add {ip}/24 dev eth0
             ip -n {name} link set eth0 up
             ip -n {name} link set lo up"
        ));
        Self {
            ip,
            place: Place::Namespace(name),
        }
    }

    /// A command that runs on this host, as a direct child of the test.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let Place::Namespace(name) = &self.place else {
            return Command::new(program);
        };
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/run/netns/{name}")).arg(program);
        command
    }

    /// The name of the host's namespace, and of its port on the bridge.
    pub fn namespace(&self) -> &str {
        match &self.place {
            Place::Namespace(name) => name,
            Place::Loopback { .. } => panic!("network faults need `isolated`"),
        }
    }

    /// Drops every frame to and from this host. Its link stays up and nobody gets a reset.
    pub fn silence(&self) {
        shell(&format!("ip link set {} nomaster", self.namespace()));
    }

    /// Drops the packets between this host and `others` alone.
    pub fn cut_from(&self, others: impl IntoIterator<Item = IpAddr>) {
        let others: Vec<_> = others.into_iter().map(|ip| ip.to_string()).collect();
        let (name, others) = (self.namespace(), others.join(", "));
        shell(&format!(
            "ip netns exec {name} nft 'table ip cut {{
               chain in {{ type filter hook input priority 0; ip saddr {{ {others} }} drop; }}
               chain out {{ type filter hook output priority 0; ip daddr {{ {others} }} drop; }}
             }}'"
        ));
    }

    /// Undoes [`Self::silence`] and [`Self::cut_from`].
    pub fn heal(&self) {
        let name = self.namespace();
        shell(&format!(
            "ip netns exec {name} nft flush ruleset; ip link set {name} master br0"
        ));
    }
}
