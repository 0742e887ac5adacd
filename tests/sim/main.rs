//! A deterministic simulation of the real servers and the real client.
//!
//! One seed decides the requests, the faults, every delay and the order of every task, so a failure
//! replays exactly. `SIM_SEEDS=0..10000` or `SIM_SEEDS=17` runs other seeds than the usual ones,
//! and `SIM_LOG=debug` shows what happens.

mod clients;
mod cluster;
mod data;
mod disks;
mod faults;
#[path = "../fuzz/src/targets/mod.rs"]
mod fuzz;
mod fuzzing;
mod history;
mod metadata;
mod model;
mod network;
mod storage;
mod story;
mod world;

use std::{
    env,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use tracing_subscriber::EnvFilter;
use weft_proto::env::Env;
use world::World;

const USUAL_SEEDS: Range<u64> = 0..25;
/// A run stops after this many seeds have failed.
const FAILURES_MAX: usize = 5;

fn seeds() -> Range<u64> {
    let Ok(text) = env::var("SIM_SEEDS") else {
        return USUAL_SEEDS;
    };
    let number = |text: &str| text.parse().expect("SIM_SEEDS is a seed, or FIRST..END");
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

#[test]
fn every_answer_is_right_whatever_fails() {
    run_seeds(story::tell);
}

#[test]
fn every_read_is_right_whatever_data_servers_suffer() {
    run_seeds(storage::tell);
}

fn start_log() -> tracing::subscriber::DefaultGuard {
    let filter = EnvFilter::try_from_env("SIM_LOG").unwrap_or_else(|_| EnvFilter::new("off"));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .without_time();
    tracing::subscriber::set_default(log.with_test_writer().finish())
}

fn run_seeds<F: Future<Output = usize> + Send + 'static>(tell: impl Fn(Arc<World>, Env) -> F) {
    let _log = start_log();
    let (mut requests, mut failed) = (0, Vec::new());
    for seed in seeds() {
        match catch_unwind(AssertUnwindSafe(|| World::run(seed, &tell))) {
            Ok((0, _)) => {
                eprintln!("SIM_SEEDS={seed} checked no request");
                failed.push(seed);
            }
            Ok((checked, _)) => requests += checked,
            Err(_) => {
                eprintln!("that was SIM_SEEDS={seed}");
                failed.push(seed);
            }
        }
        if failed.len() == FAILURES_MAX {
            break;
        }
    }
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
    println!("seeds {:?} pass, with {requests} requests checked", seeds());
}

#[test]
fn a_seed_replays_exactly() {
    let runs = || {
        (0..3)
            .map(|seed| {
                [
                    World::run(seed, story::tell),
                    World::run(seed, storage::tell),
                ]
            })
            .collect::<Vec<_>>()
    };
    let first = runs();
    assert_eq!(first, runs());
    assert_ne!(first[0], first[1]);
}
