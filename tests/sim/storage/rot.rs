//! Disks that lie, and operators who put old copies back.
//!
//! Several servers suffer at once, but one copy of each block stays intact, so no request may fail.
//! Damage is done to data at rest, since new data has no checksum yet.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use weft_ds::sim::{Blocks, Damage, Part, Snapshot};
use weft_proto::control::v1::finding::Kind;

use super::site::{Name, Site};
use crate::data::Ds;

/// An earlier copy of each server's directory.
#[derive(Default)]
pub struct Past(BTreeMap<IpAddr, Snapshot>);

impl Past {
    /// Copies some of the directories, whatever their servers are doing.
    pub fn remember(&mut self, site: &Site) {
        for ds in site.members() {
            let is_first = !self.0.contains_key(&ds.ip());
            if (is_first || site.world.one_in(2)) && !ds.disk.components().is_empty() {
                self.0.insert(ds.ip(), ds.disk.snapshot());
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Rot {
    /// Any part of all copies of a component but one.
    Components,
    /// Another block on each copy.
    Blocks,
    Directory,
    DeadDisk,
}

/// Brings the site to rest and damages it.
pub async fn strike(site: &Site, past: &Past) {
    let components = site.in_peace("rest", site.wait_at_rest()).await;
    site.forget_disk_faults();
    let (world, servers) = (&site.world, site.members());
    let rot = {
        use Rot::*;
        *world.choose(&[
            Components, Components, Components, Blocks, Directory, DeadDisk,
        ])
    };
    let victim = world.choose(&servers);
    tracing::info!("rot: {rot:?}, with {} as the victim", victim.ip());
    // A rollback since the last recorded version shows only beside another copy.
    let mut needs_all = false;
    for (name, content) in &components {
        let holds = |ds: &&Arc<Ds>| ds.disk.components().contains_key(name);
        let mut holders: Vec<_> = servers.iter().filter(holds).collect();
        holders.rotate_left(world.pick(0..=site.copies as u64 - 1) as usize);
        match rot {
            Rot::Components => {
                for ds in holders[1..].iter().filter(|_| !world.one_in(4)) {
                    needs_all |= spoil(site, ds, (*name, content), past);
                }
            }
            Rot::Blocks => {
                for (ds, &offset) in holders.iter().zip(content.data.keys()) {
                    let damage = *world.choose(&[Damage::Flip, Damage::Zeros, Damage::Unreadable]);
                    tracing::info!("{damage:?} at {offset} of {name:?} on {}", ds.ip());
                    ds.disk.damage(name.0, name.1, Part::Data(offset), damage);
                }
            }
            Rot::Directory | Rot::DeadDisk => {}
        }
    }
    match (rot, past.0.get(&victim.ip())) {
        (Rot::DeadDisk, _) => return victim.disk.die(),
        (Rot::Directory, Some(snapshot)) => {
            victim.kill();
            victim.disk.roll_back(snapshot);
            victim.start();
            needs_all = true;
        }
        _ => {}
    }
    match world.pick(0..=3) {
        0 => {
            tracing::info!("and a blackout");
            servers.iter().for_each(|ds| ds.lose_power());
            site.model.note_loss();
            site.heal();
        }
        1 if !needs_all => {
            tracing::info!("and the victim is killed");
            victim.kill();
        }
        _ => {}
    }
}

/// Damages one copy, and says whether that made any of it older.
fn spoil(site: &Site, ds: &Ds, ((file, stripe), content): (Name, &Blocks), past: &Past) -> bool {
    let world = &site.world;
    let mut parts = vec![Part::Header, Part::WholeFile, Part::WholeFile];
    if !content.data.is_empty() {
        let offset = **world.choose(&Vec::from_iter(content.data.keys()));
        parts.extend([
            Part::Checksums(offset),
            Part::Data(offset),
            Part::Data(offset),
        ]);
    }
    let mut damages = vec![
        Damage::Flip,
        Damage::Zeros,
        Damage::Junk(world.pick(0..=u64::MAX)),
        Damage::CutShort,
        Damage::Missing,
        Damage::Unreadable,
    ];
    damages.extend(
        past.0
            .get(&ds.ip())
            .into_iter()
            .flat_map(|it| [Damage::Older(it); 3]),
    );
    let others = ds
        .disk
        .components()
        .into_keys()
        .find(|&it| it != (file, stripe));
    damages.extend(others.map(|(file, stripe)| Damage::Another(file, stripe)));
    let (part, damage) = (*world.choose(&parts), *world.choose(&damages));
    tracing::info!("{damage:?} of {part:?} of {file}.{stripe} on {}", ds.ip());
    ds.disk.damage(file, stripe, part, damage);
    matches!(damage, Damage::Older(_))
}

/// The site must become healthy with no operator, and a check must find nothing beyond repair.
pub async fn expect_repair(site: &Site) {
    site.wait_healthy().await;
    let mut found = site.fsck().await;
    found.retain(|&kind| kind != Kind::Repaired);
    assert_eq!(found, []);
}
