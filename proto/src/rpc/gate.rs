//! What all the connections to one port may hold together: their number, and bytes in flight.
//!
//! Both are shared out by host, so that one host cannot crowd out the others. At the limit of
//! connections, the host that has most gives one up. For bytes, a connection queues first among
//! its own host's and only then among all.

use std::{
    collections::BTreeMap,
    fmt,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::{Connection, Endpoints, Protection, Service};
use crate::env::{Env, Stream};

const CONNECTIONS_MAX: u64 = 16_384;
/// A relayed connection takes two descriptors, and a server has other ports and its files.
const DESCRIPTORS_PER_CONNECTION: u64 = 4;
pub(super) const IN_FLIGHT_BYTES_MAX: usize = 512 << 20;
pub(super) const HOST_IN_FLIGHT_BYTES_MAX: usize = 128 << 20;
/// Each kind of refusal is a warning at most this often.
const WARNING_PERIOD: Duration = Duration::from_secs(10);

/// Clones share their limits.
#[derive(Clone)]
pub struct Gate(Arc<Shared>);

struct Shared {
    env: Env,
    connections_max: usize,
    room: Arc<Room>,
    census: Mutex<Census>,
    next_warnings: Mutex<[Duration; 2]>,
}

#[derive(Clone, Copy)]
enum Warning {
    Crowded,
    Stalled,
}

/// Bytes to give out, first come first served.
struct Room {
    bytes: Arc<Semaphore>,
    waiting: AtomicUsize,
}

#[derive(Default)]
struct Census {
    hosts: BTreeMap<IpAddr, Host>,
    connections: usize,
    last_number: u64,
}

struct Host {
    room: Arc<Room>,
    /// Its connections, the newest last, each with the token that displaces it.
    connections: BTreeMap<u64, CancellationToken>,
    /// With those that have been displaced and have yet to end.
    places: usize,
}

/// One connection's standing at a gate, and the bytes that it may hold.
pub struct Place {
    gate: Gate,
    host: IpAddr,
    number: u64,
    rooms: [Arc<Room>; 2],
    displaced: CancellationToken,
    bytes: usize,
}

/// Bytes from the host's room and from the gate's.
pub(super) struct Allotment([OwnedSemaphorePermit; 2]);

impl Gate {
    pub fn new(env: &Env) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let connections = CONNECTIONS_MAX.min(descriptors / DESCRIPTORS_PER_CONNECTION);
        Self::with_places(env, connections as usize)
    }

    pub fn with_places(env: &Env, connections_max: usize) -> Self {
        Self(Arc::new(Shared {
            env: env.clone(),
            connections_max,
            room: Room::new(IN_FLIGHT_BYTES_MAX),
            census: Mutex::default(),
            next_warnings: Mutex::default(),
        }))
    }

    /// Serves a connection within the limits. One that is refused is closed at once.
    pub fn serve(
        &self,
        stream: impl Stream,
        endpoints: Endpoints,
        service: Arc<impl Service>,
        protection: Protection,
    ) -> Option<Connection> {
        let (env, place) = (&self.0.env, Some(self.admit(endpoints.peer.ip())?));
        Some(Connection::open(
            env, stream, endpoints, service, protection, place,
        ))
    }

    /// A place for a new connection, unless the gate is full and its host has its share.
    pub fn admit(&self, host: IpAddr) -> Option<Place> {
        let (limit, mut census) = (self.0.connections_max, self.0.census.lock());
        if census.connections >= limit {
            let loser = census.displace_for(host);
            self.warn(
                Warning::Crowded,
                format_args!(
                    "closed a connection from {}, which has more than its share of the {limit} \
                     that a port takes",
                    loser.unwrap_or(host)
                ),
            );
            loser?;
        }
        census.connections += 1;
        census.last_number += 1;
        let (number, displaced) = (census.last_number, CancellationToken::new());
        let record = census.hosts.entry(host).or_insert_with(|| Host {
            room: Room::new(HOST_IN_FLIGHT_BYTES_MAX),
            connections: BTreeMap::new(),
            places: 0,
        });
        record.connections.insert(number, displaced.clone());
        record.places += 1;
        Some(Place {
            gate: self.clone(),
            rooms: [record.room.clone(), self.0.room.clone()],
            host,
            number,
            displaced,
            bytes: 0,
        })
    }

    fn warn(&self, kind: Warning, text: fmt::Arguments<'_>) {
        let now = self.0.env.uptime();
        let next = &mut self.0.next_warnings.lock()[kind as usize];
        if now < *next {
            return tracing::debug!("{text}");
        }
        *next = now + WARNING_PERIOD;
        tracing::warn!("{text}");
    }
}

impl Census {
    /// Takes the newest connection of the host that has most, if it would then still have as many
    /// as the newcomer's. Gives that host.
    fn displace_for(&mut self, newcomer: IpAddr) -> Option<IpAddr> {
        let own = (self.hosts.get(&newcomer)).map_or(0, |host| host.connections.len());
        let (address, most) = (self.hosts.iter_mut())
            .max_by_key(|(_, host)| host.connections.len())
            .filter(|(_, host)| host.connections.len() > own + 1)?;
        most.connections.pop_last()?.1.cancel();
        self.connections -= 1;
        Some(*address)
    }
}

impl Room {
    fn new(bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            bytes: Arc::new(Semaphore::new(bytes)),
            waiting: AtomicUsize::new(0),
        })
    }

    async fn take(&self, bytes: u32) -> OwnedSemaphorePermit {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        self.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.waiting);
        let taken = self.bytes.clone().acquire_many_owned(bytes).await;
        taken.expect("a room is never closed")
    }
}

impl Place {
    /// Resolves when the connection must close, to make way for another host's.
    pub fn displaced(&self) -> impl Future<Output = ()> + use<> {
        self.displaced.clone().cancelled_owned()
    }

    /// Lets the connection hold `bytes` in all, if nobody need wait for that.
    pub fn try_hold(&mut self, bytes: usize) -> bool {
        let more = bytes.saturating_sub(self.bytes) as u32;
        let [host, all] = &self.rooms;
        if let Ok(first) = host.bytes.try_acquire_many(more)
            && let Ok(second) = all.bytes.try_acquire_many(more)
        {
            first.forget();
            second.forget();
            self.bytes += more as usize;
        }
        self.bytes >= bytes
    }

    /// Gives back what the connection holds beyond `bytes`.
    pub fn hold_at_most(&mut self, bytes: usize) {
        let surplus = self.bytes.saturating_sub(bytes);
        if surplus > 0 {
            self.bytes -= surplus;
            for room in &self.rooms {
                room.bytes.add_permits(surplus);
            }
        }
    }

    /// Tells the operator that the connection is being closed because its peer has stalled.
    pub fn report_stall(&self) {
        self.gate.warn(
            Warning::Stalled,
            format_args!(
                "closed a stalled connection from {}, since the bytes in flight are at their limit",
                self.host
            ),
        );
    }

    pub(super) fn held(&self) -> usize {
        self.bytes
    }

    /// Waits its turn for what it lacks of `bytes`.
    pub(super) fn queue(&self, bytes: usize) -> impl Future<Output = Allotment> + use<> {
        let (more, [host, all]) = (bytes.saturating_sub(self.bytes) as u32, self.rooms.clone());
        async move { Allotment([host.take(more).await, all.take(more).await]) }
    }

    pub(super) fn add(&mut self, Allotment(permits): Allotment) {
        self.bytes += permits[0].num_permits();
        permits.into_iter().for_each(OwnedSemaphorePermit::forget);
    }

    /// Whether another connection waits for bytes that this one could give back.
    pub(super) fn is_in_the_way(&self) -> bool {
        self.rooms.iter().any(|room| room.waiting.load(Relaxed) > 0)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.hold_at_most(0);
        let census = &mut *self.gate.0.census.lock();
        if let Some(host) = census.hosts.get_mut(&self.host) {
            census.connections -= usize::from(host.connections.remove(&self.number).is_some());
            host.places -= 1;
            if host.places == 0 {
                census.hosts.remove(&self.host);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::env::System;

    fn host(number: u8) -> IpAddr {
        [192, 0, 2, number].into()
    }

    #[test]
    fn a_full_gate_evens_out_the_hosts_and_then_refuses() {
        let gate = Gate::with_places(&System::env(None), 4);
        let first: Vec<_> = (0..9).map_while(|_| gate.admit(host(1))).collect();
        let second: Vec<_> = (0..9).map_while(|_| gate.admit(host(2))).collect();
        let is_displaced = |place: &Place| place.displaced().now_or_never().is_some();
        let displaced: Vec<_> = first.iter().chain(&second).map(is_displaced).collect();
        assert_eq!(displaced, [false, false, true, true, false, false]);
        drop((first, second));
        let census = gate.0.census.lock();
        assert_eq!((census.connections, census.hosts.len()), (0, 0));
    }

    #[test]
    fn a_host_gets_its_share_of_the_bytes_and_all_get_the_whole() {
        let gate = Gate::new(&System::env(None));
        let place = |number| gate.admit(host(number)).unwrap();
        let hosts = (IN_FLIGHT_BYTES_MAX / HOST_IN_FLIGHT_BYTES_MAX) as u8;
        let mut full = Vec::new();
        for number in 0..hosts {
            full.push(place(number));
            assert!(full[usize::from(number)].try_hold(HOST_IN_FLIGHT_BYTES_MAX));
            assert!(!place(number).try_hold(1));
        }
        assert!(!place(hosts).try_hold(1));
        full[0].hold_at_most(HOST_IN_FLIGHT_BYTES_MAX - 1);
        assert!(place(hosts).try_hold(1));
    }
}
