//! The data servers: real nodes, on simulated machines and disks.

use std::{future::pending, net::IpAddr, sync::Arc};

use parking_lot::Mutex;
use weft_ds::sim::{MemoryDisk, Node, Options};
use weft_proto::env::Host;

use crate::world::{Machine, World};

pub struct Ds {
    world: Arc<World>,
    number: u8,
    mds: Vec<String>,
    pub disk: MemoryDisk,
    machine: Mutex<Option<Arc<Machine>>>,
    node: Mutex<Option<Arc<Node>>>,
}

impl Ds {
    pub fn new(world: &Arc<World>, number: u8, mds: Vec<String>) -> Arc<Self> {
        Arc::new(Self {
            world: world.clone(),
            number,
            mds,
            disk: MemoryDisk::default(),
            machine: Mutex::default(),
            node: Mutex::default(),
        })
    }

    pub fn ip(&self) -> IpAddr {
        [192, 0, 2, self.number].into()
    }

    /// Starts it, unless it runs.
    pub fn start(self: &Arc<Self>) {
        self.machine.lock().get_or_insert_with(|| {
            let machine = self.world.boot(self.number);
            machine.spawn(Box::pin(self.clone().run(machine.clone())));
            machine
        });
    }

    async fn run(self: Arc<Self>, machine: Arc<Machine>) {
        let options = Options {
            mds: self.mds.clone(),
            control_address: format!("{}:7050", self.ip()),
            nfs_address: (self.ip(), 2050).into(),
            zone: String::new(),
        };
        let node = Arc::new(
            Node::start(&machine.env(), &self.disk, options)
                .await
                .unwrap(),
        );
        *self.node.lock() = Some(node.clone());
        let door = node.clone();
        let serve_nfs = move |socket, endpoints| door.serve_nfs(socket, endpoints);
        self.world
            .network
            .listen(&machine, node.routes(), serve_nfs);
        pending().await
    }

    pub fn machine(&self) -> Option<Arc<Machine>> {
        self.machine.lock().clone()
    }

    /// Undoes the faults of its machine and disk, and starts it.
    pub fn heal(self: &Arc<Self>) {
        self.disk.mend();
        if let Some(machine) = self.machine() {
            machine.set_paused(false);
            machine.set_disk_delay(0);
        }
        self.start();
    }

    /// `kill -9`: the page cache survives.
    pub fn kill(&self) {
        let (machine, node) = (self.machine.lock().take(), self.node.lock().take());
        machine.inspect(|machine| machine.crash());
        drop(node);
    }

    pub fn lose_power(&self) {
        self.kill();
        self.disk.crash(self.world.pick(0..=u64::MAX));
    }

    /// SIGTERM, and then a start, as a supervisor would do.
    pub fn restart(self: &Arc<Self>) {
        let (node, this) = (self.node.lock().take(), self.clone());
        if let (Some(machine), Some(node)) = (self.machine(), node) {
            machine.spawn(Box::pin(async move {
                node.stop().await;
                this.world.wait(0..=3000).await;
                this.kill();
                this.start();
            }));
        }
    }
}
