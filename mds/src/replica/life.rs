//! A replica from its start to its end, through as many identities as its disk makes it need.

use std::io;

use tokio::sync::{mpsc, watch};
use weft_proto::{env::Env, format::Format};

use super::{
    Fault, Replica, Seeds,
    driver::{Driver, Step},
    handle::Standing,
    mark::Stored,
    rebuild::Rebuilds,
    recover,
    storage::{Home, Storage, damaged},
};

/// Steps that may wait for the driver. A peer whose message does not fit is not read from.
const INBOX_MAX: usize = 256;

type Opened = Result<(Storage, Stored), Fault>;

struct Life {
    replica: Replica,
    home: Home,
    seeds: Seeds,
    standing: watch::Sender<Standing>,
    steps: mpsc::Receiver<Step>,
}

impl Replica {
    /// Opens the store. The future that comes with the replica runs it, until it fails or is
    /// stopped. `address` is where its peers reach it.
    pub(crate) async fn open(
        env: &Env,
        home: Home,
        address: String,
        seeds: Seeds,
    ) -> Result<(Self, impl Future<Output = Result<(), Fault>> + use<>), Fault> {
        let (opening, new_id) = (home.clone(), env.random().max(1));
        let opened = env.blocking(move || open(&opening, new_id)).await;
        let opened = match opened.map_err(Fault::from) {
            Err(fault) if !matches!(fault, Fault::Damaged(_)) => return Err(fault),
            opened => opened,
        };
        let (inbox, steps) = mpsc::channel(INBOX_MAX);
        let standing = watch::Sender::new(match &opened {
            Ok((_, stored)) => Standing::of(stored),
            Err(_) => Standing::damaged(0),
        });
        let replica = Self {
            env: env.clone(),
            address: address.into(),
            disk: home.disk.clone(),
            inbox,
            standing: standing.subscribe(),
            acquaintances: Default::default(),
            outsider: Default::default(),
            rebuilds: Default::default(),
            stopping: Default::default(),
        };
        let life = Life {
            replica: replica.clone(),
            home,
            seeds,
            standing,
            steps,
        };
        Ok((replica, life.run(opened)))
    }
}

fn open(home: &Home, new_id: u64) -> io::Result<(Storage, Stored)> {
    let storage = home.open()?;
    // Only a member's directory is given a later format.
    if home.disk.format() > Format::FIRST && Stored::read(&*storage.store)?.is_none() {
        return Err(damaged("the store is missing"));
    }
    let stored = recover::open_store(&storage, new_id)?;
    Ok((storage, stored))
}

impl Life {
    async fn run(mut self, mut opened: Opened) -> Result<(), Fault> {
        let (replica, mut rebuilds) = (self.replica.clone(), Rebuilds::default());
        loop {
            let (working, mut idle) = mpsc::channel(1);
            let served = match opened {
                Ok(opened) => self.serve(opened, working).await,
                Err(fault) => Err(fault).inspect_err(|_| drop(working)),
            };
            let Err(Fault::Damaged(damage)) = served else {
                return served;
            };
            let members = replica.roster().unwrap_or_default().members;
            replica.acquaint(members.iter().map(|member| &*member.address));
            self.standing.send_replace(Standing::damaged(replica.id()));
            let rebuild = async {
                // The old identity's last writes must not land among the new one's files.
                idle.recv().await;
                (replica.rebuild(&self.home, &self.seeds, damage, &mut rebuilds)).await
            };
            let turn_away = async { while self.steps.recv().await.is_some() {} };
            let (storage, stored) = tokio::select! {
                biased;
                () = replica.stopping.cancelled() => return Ok(()),
                () = turn_away => return Ok(()),
                rebuilt = rebuild => rebuilt?,
            };
            self.standing.send_replace(Standing::of(&stored));
            opened = Ok((storage, stored));
        }
    }

    /// Runs one identity. Each piece of its disk work holds a clone of `working`.
    async fn serve(
        &mut self,
        (storage, stored): (Storage, Stored),
        working: mpsc::Sender<()>,
    ) -> Result<(), Fault> {
        let (replica, seeds) = (&self.replica, &self.seeds);
        let stored = tokio::select! {
            biased;
            () = replica.stopping.cancelled() => return Ok(()),
            stored = replica.affiliate(&storage, stored, seeds) => stored?,
        };
        self.standing.send_replace(Standing::of(&stored));
        let (env, address) = (replica.env.clone(), replica.address.clone());
        let (opened, standing) = ((storage, stored), self.standing.clone());
        let driver = Driver::run(env, address, opened, standing, &mut self.steps, working);
        // The driver ends its tenure and closes the store, whoever finds the fault.
        let watch = async {
            let fault = io::Error::other(replica.keep_in_touch(seeds).await);
            replica.fail(fault).await;
            std::future::pending().await
        };
        tokio::select! {
            biased;
            result = driver => result,
            never = watch => never,
        }
    }
}
