//! What goes wrong for data servers.

use super::site::Site;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Restart,
    PowerLoss,
    /// Of every data server at once.
    Blackout,
    SyncFailure,
    FullDisk,
    /// The slowest counts as hung.
    SlowDisk,
    Pause,
    /// From the metadata servers, while clients and its peers still reach it.
    CutFromLeader,
    /// From the other data servers alone.
    CutFromPeers,
    /// Each path between servers is cut or not, in each direction.
    Fray,
    FlakyNetwork,
    LeaderPowerLoss,
}

const FAULTS: &[Fault] = {
    use Fault::*;
    &[
        Kill,
        Restart,
        PowerLoss,
        PowerLoss,
        Blackout,
        SyncFailure,
        FullDisk,
        SlowDisk,
        Pause,
        CutFromLeader,
        CutFromLeader,
        CutFromPeers,
        Fray,
        FlakyNetwork,
        LeaderPowerLoss,
    ]
};

/// Causes one fault, which lasts until the site is healed.
pub fn strike(site: &Site) {
    let (world, servers) = (&site.world, site.members());
    let (victim, fault) = (world.choose(&servers), *world.choose(FAULTS));
    tracing::info!("{fault:?} of {}", victim.ip());
    let peers = servers.iter().map(|ds| ds.ip());
    let leaders = site.metadata.iter().map(|mds| mds.ip());
    let cut_from = |other| {
        world.network.cut(victim.ip(), other);
        world.network.cut(other, victim.ip());
    };
    match fault {
        Fault::Kill => victim.kill(),
        Fault::Restart => victim.restart(),
        Fault::PowerLoss => {
            victim.lose_power();
            site.model.note_loss();
        }
        Fault::Blackout => {
            servers.iter().for_each(|ds| ds.lose_power());
            site.model.note_loss();
        }
        Fault::SyncFailure => {
            site.note_disk_fault();
            site.model.set_losing(true);
            victim.disk.fail_syncs(*world.choose(&[1, 2, 1000]));
        }
        Fault::FullDisk => {
            site.note_disk_fault();
            victim.disk.set_capacity(world.pick(0..=100_000));
        }
        Fault::SlowDisk => {
            let delay = *world.choose(&[30, 300, 3000, 12_000]);
            victim.machine().inspect(|it| it.set_disk_delay(delay));
        }
        Fault::Pause => drop(victim.machine().inspect(|it| it.set_paused(true))),
        Fault::CutFromLeader => leaders.for_each(cut_from),
        Fault::CutFromPeers => peers.for_each(cut_from),
        Fault::Fray => {
            let all = peers.chain(leaders);
            let paths = all.clone().flat_map(|a| all.clone().map(move |b| (a, b)));
            paths
                .filter(|_| world.one_in(4))
                .for_each(|(a, b)| world.network.cut(a, b));
        }
        Fault::FlakyNetwork => world.network.make_flaky(),
        Fault::LeaderPowerLoss => {
            let leader = site.metadata.iter().find(|mds| mds.is_leader());
            leader.inspect(|mds| mds.lose_power());
        }
    }
}
