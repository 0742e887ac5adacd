//! Runs the fuzz targets without libFuzzer: on their seeds, on seeded mutations of those, and on
//! the inputs in `tests/fuzz/found`, each of which once made its target fail.

use std::{fs, panic::catch_unwind};

use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use crate::fuzz::TARGETS;

/// Values at which arithmetic and lengths go wrong.
const EDGES: [u64; 6] = [0, 1, 0x7fff_ffff, 0xffff_ffff, i64::MAX as u64, u64::MAX];

fn mutate(random: &mut SmallRng, seed: &[u8]) -> Vec<u8> {
    let mut input = seed.to_vec();
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..input.len());
        match random.random_range(0..4) {
            0 => input[at] = random.random(),
            1 => input[at] ^= 1 << random.random_range(0..8),
            2 => input.truncate(at + 1),
            _ => {
                let edge = EDGES.choose(random).unwrap().to_be_bytes();
                (input[at & !3..].iter_mut().zip(edge)).for_each(|(old, new)| *old = new);
            }
        }
    }
    input
}

#[test]
fn every_fuzz_target_accepts_its_seeds_and_survives_their_mutations() {
    let _log = crate::start_log();
    for target in TARGETS {
        let (name, seeds) = (target.name, (target.seeds)());
        let is_refused = |number: &usize| !(target.run)(&seeds[*number]);
        let refused: Vec<_> = (0..seeds.len()).filter(is_refused).collect();
        assert!(refused.is_empty(), "{name} refuses its seeds {refused:?}");
        let mut random = SmallRng::seed_from_u64(0);
        let mutations = if name == "server" { 100 } else { 2000 };
        let is_accepted = |_: &_| {
            let seed = seeds.choose(&mut random).unwrap();
            let input = mutate(&mut random, seed);
            let outcome = catch_unwind(|| (target.run)(&input));
            outcome.unwrap_or_else(|_| panic!("{name} fails on b\"{}\"", input.escape_ascii()))
        };
        let accepted = (0..mutations).filter(is_accepted).count();
        assert!((1..mutations).contains(&accepted), "{name}: {accepted}");
    }
}

#[test]
fn what_the_fuzzers_found_stays_fixed() {
    let _log = crate::start_log();
    let found: Vec<_> = (fs::read_dir(weft_harness::asset("fuzz/found")).unwrap()).collect();
    assert!(!found.is_empty());
    for path in found.into_iter().map(|entry| entry.unwrap().path()) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let target = TARGETS.iter().find(|it| name.starts_with(it.name));
        eprintln!("{name}");
        (target.unwrap().run)(&fs::read(&path).unwrap());
    }
}
