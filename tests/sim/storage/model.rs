//! What a read may give. Each file has one writer, and is seen as sectors that hold one number.
//!
//! A sector may hold a value from when its write begins until a later write hides it. A committed
//! write hides for good. An acknowledged one hides too, unless some disk has lost power or failed
//! since it began.

use std::collections::BTreeMap;

use parking_lot::Mutex;

pub const SECTOR: u64 = 1024;

pub struct Model(Mutex<State>);

struct State {
    /// Counts events, to order them.
    now: u64,
    /// When unstable data may last have been lost.
    last_loss: u64,
    /// Disks that are set to fail have yet to be mended.
    is_losing: bool,
    files: Vec<BTreeMap<u64, Vec<Version>>>,
    reads: usize,
}

#[derive(Debug)]
struct Version {
    value: u16,
    began: u64,
    acknowledged: Option<u64>,
    committed: Option<u64>,
}

impl State {
    fn tick(&mut self) -> u64 {
        self.now += 1;
        self.now
    }

    fn latest(&mut self, file: usize) -> impl Iterator<Item = &mut Version> {
        self.files[file].values_mut().filter_map(|it| it.last_mut())
    }
}

pub fn bytes_of(value: u16, sectors: u64) -> Vec<u8> {
    value.to_be_bytes().repeat((sectors * SECTOR / 2) as usize)
}

impl Model {
    pub fn new(files: usize) -> Self {
        Self(Mutex::new(State {
            now: 0,
            last_loss: 0,
            is_losing: false,
            files: (0..files).map(|_| BTreeMap::new()).collect(),
            reads: 0,
        }))
    }

    pub fn now(&self) -> u64 {
        self.0.lock().tick()
    }

    pub fn reads(&self) -> usize {
        self.0.lock().reads
    }

    pub fn note_loss(&self) {
        let mut state = self.0.lock();
        state.last_loss = state.tick();
    }

    /// Says whether disks may lose data at any moment.
    pub fn set_losing(&self, is_losing: bool) {
        if std::mem::replace(&mut self.0.lock().is_losing, is_losing) {
            self.note_loss();
        }
    }

    /// A truncation is a write of zeros.
    pub fn begin(&self, file: usize, sectors: impl Iterator<Item = u64>, value: u16) {
        let mut state = self.0.lock();
        let began = state.tick();
        for sector in sectors {
            state.files[file].entry(sector).or_default().push(Version {
                value,
                began,
                acknowledged: None,
                committed: None,
            });
        }
    }

    pub fn acknowledge(&self, file: usize, is_stable: bool) {
        let mut state = self.0.lock();
        let now = Some(state.tick());
        for version in state.latest(file).filter(|it| it.acknowledged.is_none()) {
            (version.acknowledged, version.committed) = (now, now.filter(|_| is_stable));
        }
    }

    pub fn commit(&self, file: usize) {
        let mut state = self.0.lock();
        let now = state.tick();
        for version in state.latest(file) {
            version.committed.get_or_insert(now);
        }
    }

    /// Checks a read of `count` sectors that began at `began`. What it lacks counts as zeros.
    pub fn check(&self, file: usize, first: u64, count: u64, data: &[u8], began: u64) {
        let mut state = self.0.lock();
        state.reads += 1;
        let hides = |version: &Version| {
            let is_intact = !state.is_losing && state.last_loss < version.began;
            let since = version
                .acknowledged
                .filter(|_| is_intact)
                .or(version.committed);
            since.is_some_and(|since| since < began)
        };
        let mut chunks = data.chunks(SECTOR as usize);
        for sector in first..first + count {
            let found = chunks.next().map_or(0, |chunk| {
                let value = u16::from_be_bytes([chunk[0], chunk[1]]);
                assert!(
                    chunk == bytes_of(value, 1),
                    "sector {sector} of file {file} is torn"
                );
                value
            });
            let versions = state.files[file]
                .get(&sector)
                .map_or(&[][..], Vec::as_slice);
            let is_allowed = match versions.iter().rposition(hides) {
                Some(last) => versions[last..].iter().any(|it| it.value == found),
                None => found == 0 || versions.iter().any(|it| it.value == found),
            };
            assert!(
                is_allowed,
                "a read at {began} of sector {sector} of file {file} gave {found}, after {versions:?}"
            );
        }
    }
}

#[test]
#[should_panic(expected = "gave 1")]
fn an_old_value_is_caught() {
    let model = Model::new(1);
    for value in [1, 2] {
        model.begin(0, 0..1, value);
        model.check(0, 0, 1, &bytes_of(value - 1, 1), model.now());
        model.acknowledge(0, true);
    }
    model.check(0, 0, 1, &bytes_of(1, 1), model.now());
}
