//! Each fault in each stored structure of a server in each role, on real processes. The method is
//! that of Ganesan et al., "Redundancy Does Not Imply Fault Tolerance" (FAST 2017).
//!
//! While an intact copy exists, a client must get every byte and attribute with no error, and the
//! damaged copy must be made good. With none, it must never get a wrong one, and Weft must say so.
//!
//! `tests/long` runs every cell and `tests/root` a sample. `MATRIX=Leader-Log,Hung` picks the cells
//! whose names contain one of those words.

mod cell;
mod damage;
mod files;
mod site;
mod trial;

use std::{collections::BTreeMap, env, thread, time::Instant};

use cell::Cell;
use parking_lot::Mutex;
use weft_harness::isolated_on_loopback;

/// A cluster spends most of its time waiting for leases and elections.
const CLUSTERS_AT_ONCE: usize = 12;
const SAMPLE: [&str; 11] = [
    "Primary-Header-Zeros",
    "Primary-Checksums-Junk",
    "Primary-Data-BitFlip",
    "Primary-Component-Anothers",
    "Primary-Checksums-ReadError",
    "OnlyCopy-Checksums-Missing",
    "OnlyCopy-Data-BitFlip",
    "OnlyCopy-Component-Older",
    "PrimaryAndMember-Directory-Older",
    "PrimaryAndMember-Identity-Anothers",
    "Leader-Store-BitFlip",
];

fn is_wanted(cell: &Cell) -> bool {
    let name = cell.to_string();
    match env::var("MATRIX") {
        Ok(words) => words.split(',').any(|word| name.contains(word)),
        Err(_) if crate::SHRINK == 1 => true,
        Err(_) => SAMPLE.contains(&&*name),
    }
}

/// The cells of each cluster, the slowest last.
fn trials() -> Vec<Vec<Cell>> {
    let (mut shared, mut alone) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    let mut left_out = BTreeMap::<_, u32>::new();
    for cell in Cell::all().filter(is_wanted) {
        match cell.why_left_out() {
            Some(reason) => *left_out.entry(reason).or_default() += 1,
            None if cell.is_contained() => shared.entry(cell.role).or_default().push(cell),
            None => alone.push(vec![cell]),
        }
    }
    for (reason, count) in left_out {
        println!("{count} cells are left out: {reason}");
    }
    alone.sort_by_key(|cells| cells[0].is_lasting());
    alone.extend(shared.into_values());
    alone
}

/// Gives whether the cells passed. A thread of their name has its panic say which they were.
fn attempt(cells: &[Cell]) -> bool {
    let name = match cells {
        [cell] => cell.to_string(),
        _ => format!("{} cells of {:?}", cells.len(), cells[0].role),
    };
    let (began, thread) = (Instant::now(), thread::Builder::new().name(name.clone()));
    let has_passed = thread::scope(|scope| {
        let trial = thread.spawn_scoped(scope, || trial::run(cells));
        trial.unwrap().join().is_ok()
    });
    let verdict = if has_passed { "ok" } else { "FAILED" };
    println!("{verdict:>6} {:>4} s  {name}", began.elapsed().as_secs());
    has_passed
}

#[test]
fn a_good_copy_wins_in_every_cell() {
    isolated_on_loopback(|| {
        let (trials, failed) = (Mutex::new(trials()), Mutex::new(Vec::new()));
        let count: usize = trials.lock().iter().map(Vec::len).sum();
        assert!(count > 0, "MATRIX matches no cell");
        let next = || trials.lock().pop();
        let work = || {
            while let Some(cells) = next() {
                if !attempt(&cells) {
                    failed.lock().extend(cells.iter().map(Cell::to_string));
                }
            }
        };
        thread::scope(|scope| (0..CLUSTERS_AT_ONCE).for_each(|_| drop(scope.spawn(work))));
        let failed = failed.into_inner();
        assert!(failed.is_empty(), "MATRIX={}", failed.join(","));
        println!("{count} cells hold");
    });
}
