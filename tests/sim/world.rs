//! Machines, and the scheduler that runs their tasks in an order drawn from the seed.
//!
//! Tokio only keeps the time, which leaps ahead whenever no task is ready. The next task is drawn
//! from the set of ready ones, so the order in which they were woken makes no difference.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::poll_fn,
    hash::{DefaultHasher, Hash, Hasher},
    io,
    net::{IpAddr, Ipv4Addr},
    ops::RangeInclusive,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rand::{Rng, RngCore, SeedableRng, rngs::SmallRng};
use tokio::{
    runtime::Runtime,
    sync::oneshot,
    time::{Instant, sleep},
};
use weft_proto::{
    control::Channel,
    env::{Env, Host, Stream},
};

use crate::network::{self, Network};

/// When every run begins, in seconds since 1970.
const WALL_START: u64 = 1_800_000_000;
/// More steps than this with no time passing mean that tasks are waking each other for ever.
const STEPS_PER_INSTANT_MAX: u32 = 1_000_000;

pub struct World {
    start: Instant,
    random: Mutex<SmallRng>,
    tasks: Mutex<Tasks>,
    /// Sums up which task ran when.
    trace: Mutex<DefaultHasher>,
    pub network: Network,
    has_latency: AtomicBool,
}

#[derive(Default)]
struct Tasks {
    all: BTreeMap<u64, Task>,
    ready: BTreeSet<u64>,
    /// Ready, but on a machine that is paused.
    frozen: Vec<u64>,
    count: u64,
    scheduler: Option<Waker>,
}

struct Task {
    machine: Arc<Machine>,
    /// Absent while it is being polled.
    future: Option<BoxFuture<'static, ()>>,
    waker: Waker,
}

struct Alarm(Weak<World>, u64);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if let Some(world) = self.0.upgrade() {
            world.make_ready([self.1]);
        }
    }
}

/// A world with its clock, in which stories are told one after another. Between them no time passes.
pub struct Simulation {
    pub world: Arc<World>,
    /// Of the machine on which the stories run.
    pub env: Env,
    runtime: Runtime,
}

impl Simulation {
    pub fn new(seed: u64) -> Self {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        let _clock = runtime.enter();
        let world = Arc::new(World {
            start: Instant::now(),
            random: Mutex::new(SmallRng::seed_from_u64(seed)),
            tasks: Mutex::default(),
            trace: Mutex::default(),
            network: Network::default(),
            has_latency: AtomicBool::new(true),
        });
        Self {
            env: world.boot(1).env(),
            world,
            runtime,
        }
    }

    /// Runs every task until `story` has ended.
    pub fn tell<T, F>(&self, story: impl FnOnce() -> F) -> T
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        self.runtime.block_on(tokio::task::unconstrained(async {
            let (story, (end, mut result)) = (story(), oneshot::channel());
            self.env.spawn(async move { drop(end.send(story.await)) });
            let result = poll_fn(|context| {
                self.world.tasks.lock().scheduler = Some(context.waker().clone());
                let mut steps = 0;
                while self.world.step() {
                    steps += 1;
                    assert!(steps < STEPS_PER_INSTANT_MAX, "the tasks never wait");
                }
                result.try_recv().map_or(Poll::Pending, Poll::Ready)
            });
            result.await
        }))
    }

    /// Ends every task. Gives a digest of all that happened.
    pub fn end(self) -> u64 {
        let _clock = self.runtime.enter();
        self.world.drop_tasks(|_| true);
        self.world.network.clear();
        self.world.trace.lock().finish()
    }
}

impl World {
    /// Runs `story` in a world of its own. Gives its result, and a digest of all that happened.
    pub fn run<T, F>(seed: u64, story: impl FnOnce(Arc<Self>, Env) -> F) -> (T, u64)
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let simulation = Simulation::new(seed);
        let result = simulation.tell(|| story(simulation.world.clone(), simulation.env.clone()));
        (result, simulation.end())
    }

    /// Starts a machine, or starts it again, at 192.0.2.`number`.
    pub fn boot(self: &Arc<Self>, number: u8) -> Arc<Machine> {
        Arc::new_cyclic(|this| Machine {
            this: this.clone(),
            world: self.clone(),
            ip: Ipv4Addr::new(192, 0, 2, number).into(),
            clock_offset: Duration::from_secs(self.pick(1..=100_000)),
            clock_permille: self.pick(990..=1010) as u32,
            condition: Mutex::default(),
        })
    }

    pub fn pick(&self, range: RangeInclusive<u64>) -> u64 {
        self.random.lock().random_range(range)
    }

    pub fn choose<'a, T>(&self, items: &'a [T]) -> &'a T {
        &items[self.pick(0..=items.len() as u64 - 1) as usize]
    }

    pub fn one_in(&self, times: u64) -> bool {
        self.pick(1..=times) == 1
    }

    pub async fn wait(&self, milliseconds: RangeInclusive<u64>) {
        match self.pick(milliseconds) {
            0 => {}
            milliseconds => sleep(Duration::from_millis(milliseconds)).await,
        }
    }

    /// Makes networks and disks take no time, which spares the timers' work.
    pub fn remove_latency(&self) {
        self.has_latency.store(false, Relaxed);
    }

    /// How many milliseconds a packet or a disk's job takes.
    pub fn latency(&self, most: u64) -> u64 {
        match self.has_latency.load(Relaxed) {
            true => self.pick(0..=most),
            false => 0,
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    fn make_ready(&self, ids: impl IntoIterator<Item = u64>) {
        let mut tasks = self.tasks.lock();
        tasks.ready.extend(ids);
        if let Some(scheduler) = tasks.scheduler.take() {
            drop(tasks);
            scheduler.wake();
        }
    }

    /// Polls one ready task, if there is one.
    fn step(&self) -> bool {
        let mut guard = self.tasks.lock();
        let tasks = &mut *guard;
        let Some(last) = tasks.ready.len().checked_sub(1) else {
            return false;
        };
        let id = *tasks
            .ready
            .iter()
            .nth(self.pick(0..=last as u64) as usize)
            .unwrap();
        tasks.ready.remove(&id);
        let Some(task) = tasks.all.get_mut(&id) else {
            return true;
        };
        if task.machine.condition.lock().is_paused {
            tasks.frozen.push(id);
            return true;
        }
        let (mut future, waker) = (task.future.take().unwrap(), task.waker.clone());
        let span = tracing::error_span!("", at = ?self.elapsed(), on = %task.machine.ip);
        drop(guard);
        (id, self.elapsed()).hash(&mut *self.trace.lock());
        let polled = span.in_scope(|| future.as_mut().poll(&mut Context::from_waker(&waker)));
        let mut tasks = self.tasks.lock();
        match tasks.all.get_mut(&id) {
            Some(task) if polled.is_pending() => task.future = Some(future),
            _ => {
                let ended = tasks.all.remove(&id);
                drop(tasks);
                drop(ended);
            }
        }
        true
    }

    fn drop_tasks(&self, doomed: impl Fn(&Arc<Machine>) -> bool) {
        loop {
            let mut tasks = self.tasks.lock();
            let ended: Vec<_> =
                (tasks.all.extract_if(.., |_, task| doomed(&task.machine))).collect();
            drop(tasks);
            if ended.is_empty() {
                return;
            }
        }
    }
}

/// One run of one machine, from its boot to its crash.
pub struct Machine {
    this: Weak<Self>,
    pub world: Arc<World>,
    pub ip: IpAddr,
    clock_offset: Duration,
    /// How fast its uptime runs.
    clock_permille: u32,
    condition: Mutex<Condition>,
}

#[derive(Default)]
struct Condition {
    has_crashed: bool,
    is_paused: bool,
    /// The longest that a job on its disk takes, beyond a millisecond or two.
    disk_delay_ms: u64,
}

impl Machine {
    pub fn env(&self) -> Env {
        Env::new(self.this.upgrade().unwrap())
    }

    /// Ends every task, with the disk jobs that have yet to run.
    pub fn crash(&self) {
        self.condition.lock().has_crashed = true;
        self.world.network.unlisten(self);
        self.world
            .drop_tasks(|machine| std::ptr::eq(&**machine, self));
    }

    pub fn has_crashed(&self) -> bool {
        self.condition.lock().has_crashed
    }

    /// Stops or resumes its tasks. Its clock runs on.
    pub fn set_paused(&self, is_paused: bool) {
        self.condition.lock().is_paused = is_paused;
        let frozen = std::mem::take(&mut self.world.tasks.lock().frozen);
        self.world.make_ready(frozen);
    }

    pub fn set_disk_delay(&self, milliseconds: u64) {
        self.condition.lock().disk_delay_ms = milliseconds;
    }
}

impl Host for Machine {
    fn wall_time(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(WALL_START) + self.world.elapsed()
    }

    fn uptime(&self) -> Duration {
        self.clock_offset + self.world.elapsed() * self.clock_permille / 1000
    }

    fn fill_random(&self, out: &mut [u8]) {
        self.world.random.lock().fill_bytes(out);
    }

    fn spawn(&self, future: BoxFuture<'static, ()>) {
        if self.has_crashed() {
            return;
        }
        let mut tasks = self.world.tasks.lock();
        tasks.count += 1;
        let id = tasks.count;
        let task = Task {
            machine: self.this.upgrade().unwrap(),
            future: Some(future),
            waker: Arc::new(Alarm(Arc::downgrade(&self.world), id)).into(),
        };
        tasks.all.insert(id, task);
        drop(tasks);
        self.world.make_ready([id]);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        let (world, delay) = (self.world.clone(), self.condition.lock().disk_delay_ms);
        self.spawn(Box::pin(async move {
            match world.latency(2 + delay) {
                0 => {}
                milliseconds => sleep(Duration::from_millis(milliseconds)).await,
            }
            work();
        }));
    }

    fn channel(&self, address: &str) -> Channel {
        network::channel(self.this.upgrade().unwrap(), address)
    }

    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> {
        Box::pin(network::connect(
            self.this.upgrade().unwrap(),
            address.to_owned(),
        ))
    }
}
