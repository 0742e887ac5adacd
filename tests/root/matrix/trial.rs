//! What is done to a cluster for its cells, and what must follow.

use std::{collections::BTreeSet, fs};

use weft_harness::{Defect, Node, wait_for, wait_until};

use super::{
    cell::{Cell, Fault, Role, Structure},
    damage::{Target, remove},
    site::Site,
};

/// A file that is as large as any cell's, and lends its component as another's.
const DONOR: &str = "bystander-0";

/// Panics unless the promise holds. Several cells must be contained, and of one role.
pub fn run(cells: &[Cell]) {
    let (cell, mut site) = (cells[0], Site::new(cells, 0));
    match cell.role {
        Role::Leader => site.hand_over(0),
        Role::Follower => site.hand_over(1),
        _ => {}
    }
    if cell.is_lasting() {
        endure(&mut site, cell);
    } else {
        strike(&mut site, cells);
        if !cell.role.is_redundant() && !cell.is_harmless() {
            return admit_loss(&mut site, cells);
        }
        if cell.role == Role::Leader && !cell.loses_identity() {
            // It gets its chance to serve what it has, unless it has already found the damage.
            wait_until("the server to take part", || site.victim().is_ready());
            let _ = (site.cluster).weft(&["transfer-leader", &site.victim().ip().to_string()]);
        }
        site.files.check();
        if cell.loses_identity() {
            replace(&mut site);
        }
    }
    prove_whole(&mut site, cell);
}

/// Damages the victim's files while it is stopped, and starts it.
fn strike(site: &mut Site, cells: &[Cell]) {
    let (first, donor) = (cells[0], site.component(DONOR));
    let targets: Vec<_> = cells.iter().map(|&cell| site.targets(cell)).collect();
    // A peer has the same components, so only another cluster has other ones.
    let has_peer = first.role.is_redundant() && first.structure != Structure::Groups;
    let needs_stranger = first.fault == Fault::Anothers && !first.is_of_component() && !has_peer;
    let mut stranger = needs_stranger.then(|| Site::new(cells, 1 << 32));
    let lender = match &mut stranger {
        Some(stranger) => stranger.victim_mut(),
        None if first.is_of_component() => site.victim_mut(),
        None => site.kind_mut().last_mut().unwrap(),
    };
    let lent = lender.dir.clone();
    // With the metadata servers down first, no data server's role changes.
    let nodes = site.cluster.mds.iter_mut().chain(&mut site.cluster.ds);
    nodes.for_each(Node::terminate);
    stranger.iter_mut().for_each(|it| it.cluster.kill());
    for (cell, [target, older]) in cells.iter().zip(targets) {
        match (cell.fault, &site.drive) {
            (Fault::ReadError, Some(drive)) => {
                for (range, _) in target.places() {
                    drive.spoil(Defect::Bad, &target.path, range);
                }
            }
            (Fault::Older, _) => target.damage(cell.fault, &older),
            (fault, _) => target.damage(fault, &Target::new(cell.structure, &lent, &donor)),
        }
    }
    let nodes = site.cluster.mds.iter_mut().chain(&mut site.cluster.ds);
    nodes.for_each(Node::start);
}

/// Has the disk fail under the running server, and works on. Then it puts the disk right.
fn endure(site: &mut Site, cell: Cell) {
    let ([target, _], drive) = (site.targets(cell), site.drive.as_ref().unwrap());
    let filler = (cell.fault == Fault::Full).then(|| drive.image.fill());
    match (cell.fault, cell.structure) {
        (Fault::Full, _) => {}
        (Fault::Hung, _) => drive.spoil_all(Defect::Hung),
        (Fault::ReadError, _) => drive.spoil_all(Defect::Unreadable),
        (_, Structure::Directory) => drive.spoil_all(Defect::Unwritable),
        _ => drive.spoil(Defect::Unwritable, &target.path, target.extent()),
    }
    let mut names = site.files.names();
    let mut unsure = Vec::new();
    // A data server's full disk refuses whatever needs room, however many copies there are.
    if cell.role.is_redundant() && (filler.is_none() || cell.role.is_mds()) {
        site.files.overwrite(&names);
        site.files.check();
    } else {
        unsure = site.files.try_overwrite(&names);
        names.retain(|name| !unsure.contains(name));
        let unread = site.files.try_check(&names);
        let must_read = filler.is_some() && !cell.role.is_mds();
        assert!(!must_read || unread.is_empty(), "cannot read {unread:?}");
    }
    // A write that fails in one file is over in a moment, and the copy is made again.
    if !cell.is_of_component() {
        await_complaint(site, cell);
    }
    site.drive.as_ref().unwrap().mend();
    filler.iter().for_each(|it| fs::remove_file(it).unwrap());
    // A file system that could not reach its own blocks stays shut until it is mounted again.
    if cell.structure == Structure::Directory && cell.fault < Fault::Full {
        site.victim_mut().kill();
        site.drive.as_ref().unwrap().remount();
    }
    // A metadata server exits when a write fails, and whatever runs it starts it again.
    if !site.victim_mut().is_running() {
        assert!(cell.role.is_mds() || cell.structure == Structure::Directory);
        site.victim_mut().start();
    }
    site.files.replace(&unsure);
}

/// Waits until the status names the victim. A lone metadata server can only log or exit.
fn await_complaint(site: &mut Site, cell: Cell) {
    wait_until("a line that says what to do", || {
        if cell.structure == Structure::Store {
            // The store is written only now and then, but always for a backup.
            remove(&site.cluster.local("backup"));
            let _ = site.cluster.weft(&["backup", "backup"]);
        }
        let has_logged = || site.victim().log().lines().any(is_about_the_disk);
        site.role == Role::Lone && has_logged() || site.warning().is_some()
    });
}

fn is_about_the_disk(line: &str) -> bool {
    (line.contains("disk") || line.contains("weft restore")) && line.contains("; ")
}

/// Does what the status says for a server that cannot come back by itself.
fn replace(site: &mut Site) {
    let is_mds = site.role.is_mds();
    let is_lost = wait_for("a line that says what to do, or health", || {
        let is_running = site.victim_mut().is_running();
        if is_running && site.victim().is_ready() && site.cluster.status()["healthy"] == true {
            return Some(false);
        }
        let is_stuck = !is_running || !is_mds;
        site.warning().filter(|_| is_stuck).map(|_| true)
    });
    if is_lost {
        site.victim_mut().kill();
        remove(&site.victim().dir);
        if !is_mds {
            let status = site.cluster.led_status();
            let is_victim = |ds: &&serde_json::Value| site.is_named_in(&ds["host"].to_string());
            for ds in status["ds"].as_array().unwrap().iter().filter(is_victim) {
                (site.cluster).insist(&["remove-ds", ds["id"].as_str().unwrap(), "--lost"]);
            }
        }
        site.victim_mut().start();
    }
}

/// The cluster must become healthy, and the victim be able to serve everything without its peers.
fn prove_whole(site: &mut Site, cell: Cell) {
    let await_health = |site: &Site| {
        site.cluster.wait_status("health", |status| {
            status["healthy"] == true && site.victim().is_ready()
        });
    };
    await_health(site);
    if cell.awaits_scrub() {
        assert_eq!(site.fsck(), BTreeSet::new());
        await_health(site);
    }
    match cell.role {
        Role::Leader | Role::Follower => site.hand_over(0),
        Role::OnlyCopy | Role::Lone => {}
        _ => site.cluster.ds[1].terminate(),
    }
    site.files.check();
}

/// With no other copy, what is read is right, and Weft names all that cannot be.
fn admit_loss(site: &mut Site, cells: &[Cell]) {
    let cell = cells[0];
    if cell.role == Role::Lone {
        return serve_or_refuse(site);
    }
    if cell.loses_identity() {
        let names = site.files.names();
        assert_eq!(site.files.try_check(&names), names);
        wait_for("a line that says what to do", || site.warning());
        return assert_ne!(site.cluster.weft(&["fsck"]).code, Some(0));
    }
    site.cluster.wait_up();
    let failed = site.files.try_check(&site.files.names());
    let damaged = site.fsck();
    let unnamed = Vec::from_iter(failed.iter().filter(|name| !damaged.contains(*name)));
    assert!(unnamed.is_empty(), "fsck does not name {unnamed:?}");
    let is_struck =
        |name: &String| !cell.is_of_component() || cells.iter().any(|it| it.to_string() == *name);
    assert!(damaged.iter().all(is_struck), "fsck names {damaged:?}");
    if !damaged.is_empty() {
        site.cluster.wait_status("a warning", |status| {
            status["healthy"] == false && status["warnings"].to_string().contains("fsck")
        });
    }
    site.files.replace(&Vec::from_iter(damaged));
    assert_eq!(site.fsck(), BTreeSet::new());
    prove_whole(site, cell);
}

/// A lone metadata server has all that it had, or some server exits and says what to do.
fn serve_or_refuse(site: &mut Site) {
    wait_until("the files, or a refusal", || {
        let names = site.files.names();
        let mut nodes = site.cluster.mds.iter_mut().chain(&mut site.cluster.ds);
        if let Some(node) = nodes.find_map(|node| (!node.is_running()).then_some(node)) {
            let log = node.log();
            let last = log.lines().last().unwrap();
            let has_remedy = ["restore", "--dir"].iter().any(|it| last.contains(it));
            assert!(!node.wait_exit().success() && has_remedy, "{last}");
            return true;
        }
        // Until a data server has reported, nothing can show that metadata is old or another's.
        site.cluster.ds[0].is_ready() && site.files.try_check(&names).is_empty()
    });
}
