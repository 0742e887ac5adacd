//! The ways in which a cluster loses its leader.

use crate::Cluster;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// `kill -9`.
    Kill,
    /// SIGSTOP. The kernel keeps the connections open.
    Freeze,
    /// Cut off from the other servers, while clients still reach it.
    Partition,
    /// The whole host is gone, with no reset.
    Silence,
    /// SIGTERM, as in an upgrade.
    Stop,
    /// `weft transfer-leader`.
    Handover,
}

impl Cluster {
    /// Strikes the leader and runs `meanwhile`. Once another leads, it undoes the fault and
    /// waits until the cluster is whole.
    #[track_caller]
    pub fn lose_leader(&mut self, fault: Fault, meanwhile: impl FnOnce()) {
        let leader = self.leader();
        eprintln!("{fault:?} of {}", self.mds[leader].ip());
        let servers: Vec<_> = self
            .mds
            .iter()
            .chain(&self.ds)
            .map(|node| node.ip())
            .collect();
        let node = &mut self.mds[leader];
        match fault {
            Fault::Kill => node.kill(),
            Fault::Freeze => node.pause(),
            Fault::Partition => node.host.cut_from(servers),
            Fault::Silence => node.host.silence(),
            Fault::Stop => node.terminate(),
            Fault::Handover => drop(self.insist(&["transfer-leader"])),
        }
        meanwhile();
        self.leader_after(leader);
        let node = &mut self.mds[leader];
        match fault {
            Fault::Kill | Fault::Stop => node.start(),
            Fault::Freeze => node.resume(),
            Fault::Partition | Fault::Silence => node.host.heal(),
            Fault::Handover => {}
        }
        self.wait_healthy();
    }
}
