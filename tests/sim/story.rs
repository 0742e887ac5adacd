//! One seed's run: found a cluster, strike it again and again while clients work, heal it, check.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::{
    sync::{oneshot, watch},
    time::timeout,
};
use weft_proto::env::Env;

use crate::{
    clients::{Client, Cue, DIRECTORIES},
    cluster::Cluster,
    disks, faults,
    history::History,
    metadata::Replicas,
    model::Request,
    world::World,
};

const CLIENTS: usize = 3;
const WORKERS_PER_CLIENT: usize = 2;
const FAULTS: usize = 8;
/// How long a cluster that is left in peace may take over anything.
const PROGRESS_WAIT: Duration = Duration::from_secs(60);

/// Gives the number of requests that were checked.
pub async fn tell(world: Arc<World>, env: Env) -> usize {
    let cluster = Cluster::start(&world, &env, *world.choose(&[1, 3, 3, 3, 3, 5]));
    if world.one_in(4) {
        world.wait(0..=1500).await;
        faults::strike(&cluster, &env);
        world.wait(0..=500).await;
    }
    let history = Arc::new(History::default());
    let mut clients = Vec::new();
    for number in 0..CLIENTS {
        clients.push(
            in_peace(
                &cluster,
                "a mount",
                Client::connect(&cluster, &history, number),
            )
            .await,
        );
    }

    let cues = watch::Sender::new(Cue::Work);
    let mut jobs = Vec::new();
    for client in &clients {
        let workers = (0..WORKERS_PER_CLIENT).map(|number| client.worker(number));
        jobs.extend(workers.map(|worker| start(&client.env, worker.work(cues.subscribe()))));
    }
    if cluster.members().len() >= 3 && world.one_in(3) {
        let deceit = disks::deceive(&cluster, || cues.send_modify(|_| {}));
        in_peace(&cluster, "a minority's disks to be made good", deceit).await;
    }
    if !world.one_in(3) {
        jobs.push(start(&env, operate(cluster.clone(), cues.subscribe())));
    }
    let mut replicas = Replicas::default();
    for _ in 0..FAULTS {
        // A fault does most harm when requests are on their way.
        cues.send_replace(Cue::Work);
        world.wait(0..=12).await;
        faults::strike(&cluster, &env);
        world.wait(0..=*world.choose(&[50, 2500, 2500, 4000])).await;
        if !world.one_in(4) {
            cues.send_replace(Cue::Work);
            world.wait(0..=12).await;
            cluster.heal();
            world.wait(0..=2000).await;
        }
        replicas.compare(&cluster.members());
    }
    cues.send_replace(Cue::Finish);

    in_peace(&cluster, "the last requests", join_all(jobs)).await;
    let mut auditor = clients[0].worker(WORKERS_PER_CLIENT);
    for directory in 0..DIRECTORIES {
        in_peace(&cluster, "a listing", auditor.ask(Request::List(directory))).await;
    }
    let converge = async {
        while !replicas.compare(&cluster.members()) || cluster.whole().await.is_none() {
            world.wait(500..=500).await;
        }
    };
    in_peace(&cluster, "the replicas to agree", converge).await;
    history.check().unwrap_or_else(|report| panic!("{report}"));
    history.len()
}

async fn operate(cluster: Arc<Cluster>, cues: watch::Receiver<Cue>) {
    while *cues.borrow() == Cue::Work {
        // One at a time, since a wiped server and a damaged one may together be a majority.
        match cluster.world.one_in(3) {
            true => disks::damage(&cluster).await,
            false => cluster.change_membership().await,
        }
        cluster.world.wait(0..=2000).await;
    }
}

/// Starts a task, and gives a way to wait for its end.
pub fn start(env: &Env, task: impl Future<Output = ()> + Send + 'static) -> oneshot::Receiver<()> {
    let (running, ended) = oneshot::channel();
    env.spawn(async move {
        task.await;
        drop(running);
    });
    ended
}

/// Waits for `work`, while every fault is undone and any server that stops is started again.
async fn in_peace<T>(cluster: &Cluster, what: &str, work: impl Future<Output = T>) -> T {
    let heal = async {
        loop {
            cluster.heal();
            cluster.world.wait(500..=500).await;
        }
    };
    tokio::select! {
        biased;
        never = heal => never,
        done = timeout(PROGRESS_WAIT, work) => done.unwrap_or_else(|_| panic!("no progress: still waiting for {what}")),
    }
}
