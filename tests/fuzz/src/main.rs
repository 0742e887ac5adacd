//! The fuzz target that `FUZZ_TARGET` names, under libFuzzer. Its seeds are first written to the
//! directory that `FUZZ_SEEDS` names, if any. With `FUZZ_BATCH`, `server` keeps its servers from
//! one input to the next, and writes what they have taken to that file.
#![no_main]

#[allow(dead_code, reason = "the simulation's faults are not used here")]
#[path = "../../sim"]
mod sim {
    pub mod data;
    pub mod metadata;
    pub mod network;
    pub mod world;
}
mod batch;
mod targets;

use std::{env, fs, path::Path, sync::LazyLock};

use batch::Batch;
use parking_lot::Mutex;
use sim::{data, metadata, network, world};
use targets::{TARGETS, Target};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

static BATCH: LazyLock<Option<Mutex<Batch>>> = LazyLock::new(|| {
    let path = env::var_os("FUZZ_BATCH").filter(|_| TARGET.name == "server")?;
    Some(Mutex::new(Batch::start(path.into())))
});

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| panic!("FUZZ_TARGET is none of {:?}", TARGETS.map(|it| it.name)))
});

fn write_seeds() {
    if let Some(dir) = env::var_os("FUZZ_SEEDS") {
        for (number, seed) in (TARGET.seeds)().into_iter().enumerate() {
            fs::write(Path::new(&dir).join(format!("seed-{number}")), seed).unwrap();
        }
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    match &*BATCH {
        Some(batch) => batch.lock().feed(input),
        None => _ = (TARGET.run)(input),
    }
});
