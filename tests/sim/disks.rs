//! What goes wrong with the disks of a minority of the metadata servers.

use std::sync::Arc;

use weft_mds::sim::Memory;

use crate::{cluster::Cluster, metadata::Mds, world::World};

/// In no table, so that serving beside it gives no wrong answer.
const PLANTED_KEY: &[u8] = &[0xfe];

/// A server notices these before it acts on them, so any other fault may come on top.
#[derive(Clone, Copy, Debug)]
enum Evident {
    RottenRow,
    ReadErrors,
    MissingStore,
}

/// Only the other servers can make up for these, so they must all be in reach meanwhile.
#[derive(Clone, Copy, Debug)]
enum Hidden {
    OlderDirectory,
    OlderLog,
    OlderStore,
    AnothersLog,
    AnothersStore,
    SpoiltLog,
    WrongRow,
    Full,
}

/// As many members as may be lost at once, or fewer. Most often the leader is one.
fn minority(cluster: &Cluster) -> Vec<Arc<Mds>> {
    let (world, mut members) = (&cluster.world, cluster.members());
    let most = (members.len() as u64 - 1) / 2;
    let first = world.pick(0..=members.len() as u64 - 1);
    members.rotate_left(first as usize);
    if !world.one_in(3) {
        members.sort_by_key(|mds| !mds.is_leader());
    }
    members.truncate(world.pick(most.min(1)..=most) as usize);
    members
}

fn below(world: &World) -> impl FnOnce(usize) -> usize {
    |count| world.pick(0..=count as u64 - 1) as usize
}

/// Damages a minority, and sees it rebuilt through whatever else goes wrong meanwhile.
pub async fn damage(cluster: &Cluster) {
    use Evident::*;
    let (world, before) = (&cluster.world, cluster.wait_whole(|_| true).await);
    let victims = minority(cluster);
    for victim in &victims {
        let fault = *world.choose(&[RottenRow, RottenRow, ReadErrors, MissingStore]);
        tracing::info!("{fault:?} of {}", victim.ip());
        victim.expect_damage(true);
        match fault {
            RottenRow => victim.disk().rot_row(below(world)),
            ReadErrors => victim.disk().fail_reads(),
            MissingStore => {
                victim.kill();
                victim.disk().take_store(&Memory::default());
                victim.start();
            }
        }
    }
    await_rebuilds(cluster, &before, victims.len()).await;
    victims.iter().for_each(|it| it.expect_damage(false));
}

async fn await_rebuilds(cluster: &Cluster, before: &[u64], count: usize) {
    loop {
        cluster.world.wait(300..=1500).await;
        match cluster.whole().await {
            Some(ids) if ids.iter().filter(|id| !before.contains(id)).count() == count => return,
            Some(_) => cluster.audit().await,
            None => {}
        }
    }
}

/// Strikes a minority while clients work and nothing else fails. No server may stop.
pub async fn deceive(cluster: &Cluster, work: impl Fn()) {
    use Hidden::*;
    let (world, before) = (&cluster.world, cluster.wait_whole(|_| true).await);
    let fault = *world.choose(&[
        OlderDirectory,
        OlderDirectory,
        OlderLog,
        OlderStore,
        AnothersLog,
        AnothersStore,
        SpoiltLog,
        SpoiltLog,
        WrongRow,
        Full,
    ]);
    let victims = minority(cluster);
    let copies: Vec<Memory> = victims.iter().map(|it| it.disk().copy()).collect();
    let mut sound = cluster.members();
    sound.retain(|mds| victims.iter().all(|victim| victim.number != mds.number));
    for _ in 0..2 {
        world.wait(0..=1000).await;
        work();
    }
    world.wait(0..=30).await;
    for (victim, old) in victims.iter().zip(&copies) {
        tracing::info!("{fault:?} of {}", victim.ip());
        let (disk, other) = (victim.disk(), world.choose(&sound).disk());
        if !matches!(fault, WrongRow | Full) {
            victim.kill();
        }
        match fault {
            OlderDirectory => {
                disk.take_log(old);
                disk.take_store(old);
            }
            OlderLog => disk.take_log(old),
            OlderStore => disk.take_store(old),
            AnothersLog => disk.take_log(&other),
            AnothersStore => disk.take_store(&other),
            SpoiltLog => disk.spoil_log(below(world), |content| spoil(world, content)),
            WrongRow => disk.plant_row(PLANTED_KEY),
            Full => disk.fill(Some(*world.choose(&[0, 100 << 20]))),
        }
        victim.start();
    }
    work();
    // A leader shows a server as it last knew it for a moment longer.
    world.wait(3000..=3000).await;
    match fault {
        WrongRow => return await_rebuilds(cluster, &before, victims.len()).await,
        Full => {
            let report = cluster.report().await.expect("a leader");
            let troubled = report.mds.iter().filter(|it| it.trouble.contains("full"));
            assert_eq!(troubled.count(), victims.len(), "{report:?}");
            assert!(!report.metadata_is_full && victims.iter().all(|it| !it.is_leader()));
            victims.iter().for_each(|victim| victim.disk().fill(None));
        }
        _ => {}
    }
    cluster.wait_whole(|_| true).await;
}

/// Flips a bit, writes zeros or junk, cuts the file short, or gives false to have it removed.
fn spoil(world: &World, content: &mut Vec<u8>) -> bool {
    let Some(last) = content.iter().rposition(|&byte| byte != 0) else {
        return false;
    };
    let at = world.pick(0..=last as u64) as usize;
    let end = content.len().min(at + 512);
    match world.pick(0..=4) {
        0 => content[at] ^= 1 << world.pick(0..=7),
        1 => content[at..end].fill(0),
        2 => content[at..end].fill_with(|| world.pick(0..=255) as u8),
        3 => content.truncate(at),
        _ => return false,
    }
    true
}
