//! RPC-with-TLS (RFC 9289) on both kinds of server.

use std::{fs, path::PathBuf, time::Duration};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DnType,
    IsCa, KeyIdMethod, KeyPair, RevokedCertParams, date_time_ymd,
};
use tokio::time::timeout;
use weft_client::{Compound, Link, Options, Session};
use weft_harness::{Cluster, Node, Outcome, noise, run, wait_until};
use weft_proto::{
    env::System,
    nfs4::{Status, share},
    rpc::{ClientTls, Identity},
};

use crate::{
    guards::{
        line::{Line, Locker},
        releases::try_to_free,
    },
    lanes,
    nfs::{Direct, MIB, addresses, session_with, status},
};

const RELOADED: &str = "reloaded the TLS certificates";

/// It writes `NAME.crt` and `NAME.key` in the directory in which the cluster's commands run.
struct Authority {
    dir: PathBuf,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

impl Authority {
    fn new(cluster: &Cluster, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        fs::write(cluster.local(&format!("{name}.crt")), issuer.pem()).unwrap();
        let dir = cluster.local("");
        Self { dir, issuer }
    }

    /// The name is also the serial number.
    fn issue(&self, name: &str, hosts: &[Node]) {
        let hosts: Vec<_> = hosts.iter().map(|node| node.ip().to_string()).collect();
        let (mut params, key) = (CertificateParams::new(hosts).unwrap(), KeyPair::generate());
        params.serial_number = Some(name.as_bytes().to_vec().into());
        let (key, path) = (key.unwrap(), self.dir.join(name));
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        fs::write(path.with_extension("key"), key.serialize_pem()).unwrap();
        fs::write(path.with_extension("crt"), certificate.pem()).unwrap();
    }

    /// The leader ends TLS whichever server was dialled, so its certificate names them all.
    fn issue_to_servers(&self, cluster: &Cluster) {
        self.issue("mds", &cluster.mds);
        self.issue("ds", &cluster.ds);
    }

    /// A list that revokes one certificate.
    fn revoking(&self, name: &str) -> String {
        let list = CertificateRevocationListParams {
            this_update: date_time_ymd(2020, 1, 1),
            next_update: date_time_ymd(4000, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![RevokedCertParams {
                serial_number: name.as_bytes().to_vec().into(),
                revocation_time: date_time_ymd(2020, 1, 1),
                reason_code: None,
                invalidity_date: None,
            }],
            key_identifier_method: KeyIdMethod::Sha256,
        };
        list.signed_by(&self.issuer).unwrap().pem().unwrap()
    }
}

/// Starts the servers with certificates from `ca`, and with `clients.crt` if that exists.
fn start(cluster: &mut Cluster) -> Authority {
    let authority = Authority::new(cluster, "ca");
    authority.issue_to_servers(cluster);
    let (dir, clients) = (cluster.local(""), cluster.local("clients.crt"));
    for (name, nodes) in [("mds", &mut cluster.mds), ("ds", &mut cluster.ds)] {
        for node in nodes {
            let mut pass =
                |flag, path: PathBuf| node.args.push(format!("{flag}={}", path.display()));
            pass("--tls-cert", dir.join(name).with_extension("crt"));
            pass("--tls-key", dir.join(name).with_extension("key"));
            if clients.exists() {
                pass("--tls-client-ca", clients.clone());
            }
        }
    }
    cluster.start();
    authority
}

fn weft(cluster: &Cluster, words: &str) -> Outcome {
    cluster.weft(&words.split(' ').collect::<Vec<_>>())
}

fn require(cluster: &Cluster, path: &str, transport: &str) {
    let rule = format!("--clients 127.0.0.0/8 --squash none --xprtsec {transport}");
    weft(cluster, &format!("export add {path} --create {rule}")).ok();
}

fn showing(name: &str) -> String {
    format!("--tls-ca ca.crt --tls-client-cert {name}.crt --tls-client-key {name}.key")
}

/// The options of a client that trusts `ca`, and shows the certificate with this name.
fn under_tls(cluster: &Cluster, own: Option<&str>) -> Options {
    let read = |name: &str, kind| fs::read(cluster.local(name).with_extension(kind)).unwrap();
    let own = own.map(|name| (read(name, "crt"), read(name, "key")));
    let identity = own.as_ref().map(|(chain, key)| Identity { chain, key });
    Options {
        tls: Some(ClientTls::new(&read("ca", "crt"), identity).unwrap()),
        ..one_client()
    }
}

/// Every session with these options is the same client's.
fn one_client() -> Options {
    Options {
        owner: Some(("one client".into(), [1; 8])),
        ..Options::default()
    }
}

fn wait_logged(cluster: &Cluster, text: &str, times: usize) {
    let mut nodes = cluster.mds.iter().chain(&cluster.ds).peekable();
    wait_until(text, || {
        while nodes
            .next_if(|it| it.log().matches(text).count() >= times)
            .is_some()
        {}
        nodes.peek().is_none()
    });
}

#[test]
fn an_export_that_needs_tls_is_served_through_a_follower_and_by_the_data_servers() {
    let mut cluster = Cluster::of(3, 2).build();
    let authority = start(&mut cluster);
    require(&cluster, "/private", "tls");
    let leader = cluster.leader();
    let follower = format!("nfs://{}", cluster.mds[(leader + 1) % 3].ip());
    let content = noise(1, 4 * MIB as usize);
    fs::write(cluster.local("file"), &content).unwrap();

    let put = format!("put file {follower}/private");
    weft(&cluster, &put).fails_with(&["--tls-ca"]);
    weft(&cluster, &format!("{put} --tls-ca ca.crt")).ok();
    let written = cluster.wait_counted("direct_write_bytes", 4 * MIB);
    assert_eq!(written, [2 * MIB; 2]);
    let ls = |flags: &str| weft(&cluster, &format!("ls {follower}/private {flags}"));
    assert_eq!(ls("--tls-ca ca.crt").ok(), "file\n");
    assert_eq!(weft(&cluster, &format!("ls {follower}/")).ok(), "private\n");

    Authority::new(&cluster, "stranger");
    ls("--tls-ca stranger.crt").fails_with(&["no TLS with", "UnknownIssuer"]);
    authority.issue("client", &[]);
    ls(&showing("client")).fails_with(&["no TLS with"]);

    cluster.mds[leader].kill();
    cluster.leader_after(leader);
    for flags in ["", " --no-layouts"] {
        let get = format!("get {follower}/private/file copy --tls-ca ca.crt{flags}");
        weft(&cluster, &get).ok();
        assert!(fs::read(cluster.local("copy")).unwrap() == content);
    }
    let read = cluster.wait_counted("direct_read_bytes", 4 * MIB);
    assert_eq!(read, [2 * MIB; 2]);
    // What came through the leader was encrypted on both hops.
    assert_eq!(lanes::moved(&cluster), [4 * MIB, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn both_kinds_of_server_check_client_certificates_and_drop_a_revoked_one() {
    let mut cluster = Cluster::of(1, 1).build();
    let clients = Authority::new(&cluster, "clients");
    clients.issue("laptop", &[]);
    clients.issue("desktop", &[]);
    Authority::new(&cluster, "other").issue("stranger", &[]);
    start(&mut cluster);
    require(&cluster, "/", "mtls");
    let ls = |flags: &str| weft(&cluster, &format!("ls {} {flags}", cluster.url("/")));
    ls(&showing("laptop")).ok();
    ls("--tls-ca ca.crt").fails_with(&["weft export ls"]);
    ls(&showing("stranger")).fails_with(&["no TLS with", "UnknownCA"]);

    let mds = session_with(&cluster, under_tls(&cluster, Some("laptop"))).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "text").await, Status::Ok);
    let (env, server) = (System::env(None), [file.server]);
    let read_with = async |options| {
        let ds = Session::connect(&env, &server, options).await.unwrap();
        status(&ds, Compound::at(&file.fh).read(file.open, 0, 4)).await
    };
    let anonymous = under_tls(&cluster, None);
    assert_eq!(read_with(anonymous.clone()).await, Status::WrongSec);
    require(&cluster, "/", "tls");
    assert_eq!(read_with(anonymous).await, Status::Ok);
    assert_eq!(read_with(one_client()).await, Status::WrongSec);

    let desktop = Options {
        owner: None,
        ..under_tls(&cluster, Some("desktop"))
    };
    let desktop = session_with(&cluster, desktop).await;
    let mut connections = Vec::new();
    for session in [&mds, &file.ds, &desktop] {
        connections.push(session.link().connection().await.unwrap());
    }
    // Each list is appended, as the manual says, and the laptop's is neither first nor last.
    let lists = ["tablet", "laptop", "phone"].map(|name| clients.revoking(name));
    let all = clients.issuer.pem() + &lists.concat();
    fs::write(cluster.local("clients.crt"), &all).unwrap();
    for revoked in &connections[..2] {
        let closed = timeout(Duration::from_secs(120), revoked.closed());
        closed.await.expect("a revoked client stays connected");
    }
    ls(&showing("laptop")).fails_with(&["no TLS with", "CertificateRevoked"]);
    assert!(file.ds.link().connection().await.is_err());
    desktop.run(Compound::root().get_fh()).await.unwrap();
    assert!(!connections[2].is_closed());
    for name in ["tablet", "phone"] {
        clients.issue(name, &[]);
        ls(&showing(name)).fails_with(&["no TLS with", "CertificateRevoked"]);
    }
    let glued = all.trim_end().to_owned() + &clients.revoking("desktop");
    fs::write(cluster.local("clients.crt"), glued).unwrap();
    wait_logged(&cluster, "does not begin on a line of its own", 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_that_needed_tls_is_neither_taken_nor_freed_without() {
    use weft_proto::nfs3::nlm::Procedure::{Lock, Test};
    let mut cluster = Cluster::of(1, 1).build();
    start(&mut cluster);
    require(&cluster, "/private", "tls");
    let session = session_with(&cluster, under_tls(&cluster, None)).await;
    let mut lockers = Vec::new();
    for at in [Compound::root().lookup("private"), Compound::root()] {
        let made = session
            .run(at.open("owner", "file", share::READ).get_fh())
            .await;
        lockers.push(Locker::new("host", made.unwrap().get_fh().unwrap()));
    }
    let [plain, secure] = [Options::default(), under_tls(&cluster, None)].map(|options| Line {
        user: options.credential.clone(),
        link: Link::new(&System::env(None), &addresses(&cluster), options).into(),
    });
    let lock = lockers[0].lock(true, false);
    assert_eq!(plain.nlm(Lock, lock.clone()).await, Status::Access);
    assert_eq!(secure.nlm(Lock, lock).await, Status::Ok);
    let tried = try_to_free(&plain, &lockers[0], &lockers[1]).await;
    assert_eq!(tried, [Status::Access; 6]);
    let file = session.run(Compound::root().lookup("private").lookup("file").get_fh());
    let test = Locker::new("rival", file.await.unwrap().get_fh().unwrap()).test();
    assert_eq!(secure.nlm(Test, test.clone()).await, Status::Denied);
    try_to_free(&secure, &lockers[0], &lockers[1]).await;
    assert_eq!(secure.nlm(Test, test).await, Status::Ok);
}

#[tokio::test(flavor = "multi_thread")]
async fn new_certificates_are_used_without_a_restart_and_broken_ones_are_not() {
    let mut cluster = Cluster::of(1, 1).build();
    start(&mut cluster);
    let old = session_with(&cluster, under_tls(&cluster, None)).await;
    let file = Direct::open(&old, "file", share::BOTH).await;
    let get = |authority: &str| {
        let url = cluster.url("file");
        weft(&cluster, &format!("get {url} - --tls-ca {authority}.crt"))
    };

    Authority::new(&cluster, "next").issue_to_servers(&cluster);
    wait_logged(&cluster, RELOADED, 1);
    assert_eq!(file.write(file.open, "text").await, Status::Ok);
    assert_eq!(file.content(&old).await, "text");
    get("ca").fails_with(&["UnknownIssuer"]);
    assert_eq!(get("next").ok(), "text");
    cluster.wait_counted("direct_read_bytes", 4);

    for name in ["mds.key", "ds.key"] {
        let key = KeyPair::generate().unwrap().serialize_pem();
        fs::write(cluster.local(name), key).unwrap();
    }
    wait_logged(&cluster, "it is not the key of the certificate", 1);
    assert_eq!(get("next").ok(), "text");
    cluster.wait_counted("direct_read_bytes", 8);
}

#[test]
fn a_client_that_asks_for_tls_never_goes_without_and_bad_files_are_named() {
    let cluster = Cluster::of(1, 0).start();
    let authority = Authority::new(&cluster, "ca");
    authority.issue("server", &[]);
    let ls = format!("ls {} --tls-ca", cluster.url("/"));
    weft(&cluster, &format!("{ls} ca.crt")).fails_with(&["does not offer TLS", "--tls-cert"]);
    weft(&cluster, &format!("{ls} server.key")).fails_with(&["server.key", "no certificate"]);
    for (flags, words) in [
        (
            "--tls-cert=ca.crt --tls-key=server.key",
            ["server.key", "not the key"],
        ),
        (
            "--tls-cert=server.crt --tls-key=ca.crt",
            ["ca.crt", "no unencrypted private key"],
        ),
        (
            "--tls-cert=absent --tls-key=server.key",
            ["absent", "cannot read"],
        ),
        ("--keytab=absent", ["--keytab absent", "No such file"]),
    ] {
        let node = Node::new("mds", &flags.split(' ').collect::<Vec<_>>());
        run(node.command().current_dir(cluster.local(""))).fails_with(&words);
    }
}
