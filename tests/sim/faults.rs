//! What goes wrong, and when.

use std::sync::Arc;

use weft_proto::env::Env;

use crate::{cluster::Cluster, metadata::Mds};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Terminate,
    PowerLoss,
    /// Of every server at once.
    Blackout,
    /// A write or a sync fails, which may leave a torn frame.
    DiskFailure,
    SlowDisk,
    Pause,
    /// From the other servers, while clients still reach it.
    Partition,
    /// Each path between servers is cut or not, in each direction.
    Fray,
    FlakyNetwork,
    Handover,
}

const FAULTS: &[Fault] = {
    use Fault::*;
    &[
        Kill,
        Terminate,
        PowerLoss,
        Blackout,
        DiskFailure,
        SlowDisk,
        Pause,
        Partition,
        Fray,
        FlakyNetwork,
        Handover,
    ]
};

/// Causes one fault, most often on the leader. It lasts until the cluster is healed.
pub fn strike(cluster: &Arc<Cluster>, env: &Env) {
    let (world, members) = (&cluster.world, cluster.members());
    let leader = members
        .iter()
        .find(|mds| mds.is_leader())
        .filter(|_| !world.one_in(3));
    let victim: &Arc<Mds> = leader.unwrap_or_else(|| world.choose(&members));
    let fault = *world.choose(FAULTS);
    tracing::info!("{fault:?} of {}", victim.ip());
    let (network, servers) = (&world.network, cluster.server_ips());
    match fault {
        Fault::Kill => victim.kill(),
        Fault::Terminate => victim.terminate(),
        Fault::PowerLoss => victim.lose_power(),
        Fault::Blackout => {
            members.iter().for_each(|mds| mds.lose_power());
            cluster.data.iter().for_each(|ds| ds.lose_power());
        }
        Fault::DiskFailure if victim.disk().has_failed() => {}
        Fault::DiskFailure => victim.disk().fail_after(world.pick(0..=6) as u32),
        Fault::SlowDisk => {
            let delay = *world.choose(&[30, 300, 3000]);
            victim
                .machine()
                .inspect(|machine| machine.set_disk_delay(delay));
        }
        Fault::Pause => drop(victim.machine().inspect(|machine| machine.set_paused(true))),
        Fault::Partition => {
            for &other in &servers {
                network.cut(victim.ip(), other);
                network.cut(other, victim.ip());
            }
        }
        Fault::Fray => {
            let paths = servers
                .iter()
                .flat_map(|&a| servers.iter().map(move |&b| (a, b)));
            paths
                .filter(|_| world.one_in(4))
                .for_each(|(a, b)| network.cut(a, b));
        }
        Fault::FlakyNetwork => network.make_flaky(),
        Fault::Handover => {
            let cluster = cluster.clone();
            env.spawn(async move { cluster.transfer_leader().await });
        }
    }
}
