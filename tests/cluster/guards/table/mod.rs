//! Every operation of every protocol, against each export rule and a user without permission.
//!
//! A row is an operation's cases, and a column is a rule and a caller. Each protocol's rows are the
//! arms of a `match` with no wildcard, so a new operation does not compile until it has its own.
//! In each column the files' owner first takes all the state that the cases need. Then the rule is
//! set, and the caller tries them.

mod data_server;
mod nfs3;
mod nfs4;
mod nlm;
mod portmap;
mod sessions;

use std::{cell::RefCell, fmt::Debug, net::SocketAddr};

use futures_util::{FutureExt, future::LocalBoxFuture};
use weft_client::{Compound, Session};
use weft_harness::{Cluster, Host, Source};
use weft_proto::{
    nfs4::{Attrs, CreateKind, Stateid, Status},
    rpc::Credential,
};

use self::Barrier::*;
use super::{
    ADMIN, ALICE, BOB, export, has_low_ports,
    holder::{Holder, Way},
    line::Line,
    run, user,
};

/// What may stand between a caller and a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Barrier {
    /// No rule admits the host anywhere.
    Stranger,
    Denial,
    Port,
    Security,
    Permission,
    ReadOnly,
}

/// The barriers that stop a case.
type Stops = &'static [Barrier];

const ANYONE: Stops = &[];
const ADMITTED: Stops = &[Stranger];
/// It finds out which security to use.
const NEGOTIATES: Stops = &[Stranger, Denial, Port];
const LOOKS: Stops = &[Stranger, Denial, Port, Security];
const READS: Stops = &[Stranger, Denial, Port, Security, Permission];
const CHANGES: Stops = &[Stranger, Denial, Port, Security, Permission, ReadOnly];

struct Case {
    name: String,
    stops: Stops,
    /// How it ends if nothing stops it.
    served: Status,
    /// Its protocol's word for a refusal.
    words: fn(Status) -> Status,
    attempt: LocalBoxFuture<'static, Status>,
}

impl Case {
    fn new(
        name: impl Debug,
        stops: Stops,
        attempt: impl Future<Output = Status> + 'static,
    ) -> Self {
        Self {
            name: format!("{name:?}"),
            stops,
            served: Status::Ok,
            words: |status| status,
            attempt: attempt.boxed_local(),
        }
    }

    fn ending(self, served: Status) -> Self {
        Self { served, ..self }
    }

    /// Only NFSv4 has WRONGSEC.
    fn older(self) -> Self {
        let words = |status| match status {
            Status::WrongSec => Status::Access,
            other => other,
        };
        Self { words, ..self }
    }

    /// For a case that only shows whether it was served.
    fn wordless(self) -> Self {
        let words = |_| Status::Access;
        Self { words, ..self }
    }

    fn expected(&self, barrier: Option<Barrier>) -> Status {
        match barrier.filter(|it| self.stops.contains(it)) {
            None => self.served,
            Some(Security) => (self.words)(Status::WrongSec),
            Some(ReadOnly) => (self.words)(Status::RoFs),
            Some(Stranger | Denial | Port | Permission) => Status::Access,
        }
    }
}

/// `Ok` if something was served, and else `Access`.
fn served_if(condition: bool) -> Status {
    if condition {
        Status::Ok
    } else {
        Status::Access
    }
}

/// Past the highest number of any program's procedures.
const PROCEDURES_END: u32 = 32;

/// The case of a number that the table knows no procedure for. NULL is served to anyone.
fn unlisted(line: &Line, program: weft_harness::Program, number: u32, stops: Stops) -> Case {
    let line = line.clone();
    let call = async move { line.call(program, number, Default::default()).await };
    let attempt = call.map(|reply| reply.err().unwrap_or(Status::Ok));
    match number {
        0 => Case::new((program, number), ANYONE, attempt),
        _ => Case::new((program, number), stops, attempt).ending(Status::NotSupp),
    }
}

struct Column {
    /// The flags of `weft export add`.
    rule: &'static str,
    owner: u32,
    /// None for AUTH_NONE.
    caller: Option<u32>,
    from_low_port: bool,
    barrier: Option<Barrier>,
}

/// Alice calls on her own files.
const fn under(rule: &'static str, barrier: Option<Barrier>) -> Column {
    Column {
        rule,
        owner: ALICE,
        caller: Some(ALICE),
        from_low_port: false,
        barrier,
    }
}

/// One column's host, export and users.
struct Trial {
    source: Source,
    mds: SocketAddr,
    ds: SocketAddr,
    /// The export, which only the owner may enter.
    name: String,
    owner: Credential,
    caller: Credential,
    /// A session with a data server ends with its client's session with the metadata server.
    clients: RefCell<Vec<Way>>,
}

impl Trial {
    async fn holder(&self, minor_version: u32) -> Holder {
        let export = Compound::root().lookup(&self.name);
        let holder = Holder::new((self.source, self.mds), minor_version, &self.owner, export).await;
        self.clients.borrow_mut().push(holder.way.clone());
        holder
    }

    fn line(&self) -> Line {
        Line::new(self.source, self.mds, &self.caller)
    }
}

async fn cases(trial: &Trial) -> Vec<(String, Case)> {
    let mut all = Vec::new();
    let mut add = |protocol: &str, cases: Vec<Case>| {
        all.extend(cases.into_iter().map(|case| (protocol.to_owned(), case)));
    };
    for minor in 0..=2 {
        let files = nfs4::Files::new(trial, minor).await;
        add(&format!("NFSv4.{minor}"), files.cases().await);
        if minor > 0 {
            let cases = data_server::cases(&files).await;
            add(&format!("NFSv4.{minor} at the data server"), cases);
        }
    }
    let holder = trial.holder(2).await;
    add("NFSv3", nfs3::cases(trial, &holder).await);
    add("MOUNT", nfs3::mount_cases(trial, &holder).await);
    add("NLM", nlm::cases(trial, &holder).await);
    if has_low_ports() {
        add("the portmapper", portmap::cases(trial));
    }
    all
}

/// Gives the cases that ended wrongly.
async fn try_column(cluster: &Cluster, column: &Column) -> Vec<String> {
    let host = Host::claim();
    if column.from_low_port && !has_low_ports() {
        return Vec::new();
    }
    let trial = Trial {
        source: Source {
            ip: host.ip,
            privileged: column.from_low_port,
        },
        mds: cluster.mds[0].nfs_address(),
        ds: cluster.ds[0].nfs_address(),
        name: host.ip.to_string(),
        owner: user(column.owner),
        caller: column.caller.map_or(Credential::None, user),
        clients: RefCell::default(),
    };
    let owner = Attrs {
        owner: Some(column.owner.to_string().into()),
        ..Attrs::default()
    };
    let make = Compound::root().create(&trial.name, CreateKind::Directory, 0o700);
    let admin = Session::connect(&ADMIN.env(), &[trial.mds], Default::default()).await;
    let make = make.set_attr(Stateid::ANONYMOUS, &owner);
    admin.unwrap().run(make).await.unwrap();

    let cases = cases(&trial).await;
    if column.barrier == Some(Stranger) {
        export(cluster, &format!("/ --clients {} --squash none", ADMIN.ip));
        export(cluster, "/ --clients 127.0.0.0/8 --deny");
    } else {
        export(
            cluster,
            &format!("/{0} --clients {0} {1}", host.ip, column.rule),
        );
    }
    let mut wrong = Vec::new();
    for (protocol, case) in cases {
        let expected = case.expected(column.barrier);
        let status = match case.attempt.await {
            Status::Perm => Status::Access,
            status => status,
        };
        if status != expected {
            let Column { rule, caller, .. } = column;
            wrong.push(format!(
                "`{rule}` as {caller:?}: {protocol} {}: {status:?}, not {expected:?}",
                case.name
            ));
        }
    }
    wrong
}

async fn try_columns(columns: &[Column]) {
    let cluster = Cluster::of(1, 1).start();
    let mut wrong = Vec::new();
    for column in columns {
        wrong.extend(try_column(&cluster, column).await);
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn every_operation_obeys_each_rule_about_hosts() {
    run(try_columns(&[
        under("--read-only", Some(ReadOnly)),
        under("--deny", Some(Denial)),
        under("--privileged-ports", Some(Port)),
        Column {
            from_low_port: true,
            ..under("--privileged-ports --sec sys", None)
        },
        under("--sec krb5p,krb5i,krb5", Some(Security)),
        under("--xprtsec tls", Some(Security)),
        under("--xprtsec mtls", Some(Security)),
        // Last, since it shuts out the hosts of later columns too.
        under("", Some(Stranger)),
    ]));
}

#[test]
fn every_operation_obeys_permissions_and_each_rule_about_users() {
    let called_by = |caller, rule, barrier| Column {
        caller,
        ..under(rule, barrier)
    };
    run(try_columns(&[
        under("--squash root", None),
        called_by(Some(BOB), "--squash none", Some(Permission)),
        called_by(None, "--squash none", Some(Permission)),
        Column {
            owner: 0,
            ..called_by(Some(0), "--squash root", Some(Permission))
        },
        under("--squash all", Some(Permission)),
        called_by(Some(BOB), "--squash all --anon-uid 1000", None),
    ]));
}
