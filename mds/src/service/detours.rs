//! Noticing clients that are given layouts and cannot use them.
//!
//! Linux then sends its I/O through the leader, and says nothing. A *detour* is such a READ or
//! WRITE, by a client that was given a layout for it. So clients that never get one do not count:
//! those of NFSv3 and 4.0, and all under `--no-layouts`. None of this outlives the term.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use hashlink::LruCache;
use weft_proto::{
    control::v1::{DsState, DsStatus},
    id::{DsId, FileId},
};

use super::{Position, Service, Step};
use crate::{
    fleet,
    state::{ClientId, Share},
};

/// How many layouts, and how many pairs of a host and a data server, are remembered.
const REMEMBERED_MAX: usize = 16_384;
/// Linux shuns a data server for 120 s after one failed call, as during that server's restart.
const SHUN: Duration = Duration::from_secs(150);
/// A warning lasts this long after the last detour.
const WARNING_LIFETIME: Duration = Duration::from_secs(600);

pub(super) struct Detours {
    offers: LruCache<(ClientId, FileId), Share>,
    routes: LruCache<(IpAddr, DsId), Route>,
}

/// From one host to one data server.
#[derive(Default)]
struct Route {
    has_worked: bool,
    /// The first and the last detour since it last worked.
    detours: Option<(Duration, Duration)>,
}

impl Route {
    fn is_failing(&self, now: Duration) -> bool {
        self.detours.is_some_and(|(first, last)| {
            now < last + WARNING_LIFETIME && (!self.has_worked || last > first + SHUN)
        })
    }

    fn note_detour(&mut self, now: Duration) {
        let recent = self.detours.filter(|(_, last)| now < *last + SHUN);
        self.detours = Some((recent.map_or(now, |(first, _)| first), now));
    }
}

impl Default for Detours {
    fn default() -> Self {
        Self {
            offers: LruCache::new(REMEMBERED_MAX),
            routes: LruCache::new(REMEMBERED_MAX),
        }
    }
}

impl Step<'_, '_> {
    /// Takes the answer to a LAYOUTGET. A client that is refused is meant to use the leader.
    pub(crate) fn note_offer(&mut self, client: ClientId, file: FileId, mode: Option<Share>) {
        let offers = &mut self.memory.detours.offers;
        let earlier = offers.remove(&(client, file)).unwrap_or(Share::empty());
        if let Some(mode) = mode {
            offers.insert((client, file), earlier | mode | Share::READ);
        }
    }

    /// Takes a READ or WRITE that came to the leader.
    pub(crate) fn note_io(&mut self, client: Option<ClientId>, at: &Position, io: Share) {
        let offers = &mut self.memory.detours.offers;
        let is_offered = |id: &ClientId| {
            offers
                .get(&(*id, at.file))
                .is_some_and(|it| it.contains(io))
        };
        let Some(client) = client.filter(is_offered) else {
            return;
        };
        let server = self.inode(at.file).ok().and_then(|inode| {
            let content = inode.content?;
            let group = content.groups.get(content.stripe_at(at.offset) as usize)?;
            Some(fleet::primary(self.txn, *group)?.id)
        });
        // One that is away, or has yet to hear of this leader, sends its clients here itself.
        let fleet = &self.service.fleet;
        if let Some(server) = server.filter(|&id| fleet.has_lease(id) && fleet.in_term(id)) {
            self.note_detour(client, server);
        }
    }

    pub(super) fn note_detour(&mut self, client: ClientId, server: DsId) {
        let (Some(host), now) = (self.host_of(client), self.uptime) else {
            return;
        };
        let routes = &mut self.memory.detours.routes;
        let mut route = routes.remove(&(host, server)).unwrap_or_default();
        let was_failing = route.is_failing(now);
        route.note_detour(now);
        if route.is_failing(now) && !was_failing {
            tracing::warn!(
                ds = %server,
                "the client at {host} cannot use a data server, and goes through this one; \
                 run `weft doctor` there"
            );
        }
        routes.insert((host, server), route);
    }

    /// A data server has asked about the client, which therefore reaches it.
    pub(super) fn note_contact(&mut self, client: ClientId, server: DsId) {
        if let Some(host) = self.host_of(client) {
            let route = Route {
                has_worked: true,
                detours: None,
            };
            self.memory.detours.routes.insert((host, server), route);
        }
    }

    fn host_of(&self, client: ClientId) -> Option<IpAddr> {
        self.memory.leases.get(&client)?.host
    }
}

impl Service {
    /// These name no client, since the status page shows them to anyone.
    pub(crate) fn detour_warnings(&self, servers: &[DsStatus]) -> Vec<String> {
        let (now, mut hosts) = (self.env.uptime(), BTreeMap::<DsId, usize>::new());
        self.with_memory(|memory| {
            let routes = memory.detours.routes.iter();
            for ((_, server), _) in routes.filter(|(_, route)| route.is_failing(now)) {
                *hosts.entry(*server).or_default() += 1;
            }
        });
        let warning = |ds: &DsStatus| {
            let (count, host, nfs) = (hosts.get(&DsId(ds.id))?, &ds.address, &ds.nfs_address);
            let remedy = match super::layouts::is_loopback(nfs) {
                true => "restart it with a --listen and an --advertise that are not loopback",
                false => "run `weft doctor` on a client that the leader's log names",
            };
            Some(format!(
                "direct I/O is failing: {count} client host(s) cannot use data server {host} at \
                 {nfs}, and go through the metadata leader; {remedy}"
            ))
        };
        let running = servers.iter().filter(|ds| ds.state() != DsState::Down);
        running.filter_map(warning).collect()
    }
}

#[test]
fn a_route_that_has_worked_is_given_the_time_for_which_linux_shuns_a_server() {
    let is_failing = |has_worked, detours: &[u64], now| {
        let mut route = Route {
            has_worked,
            detours: None,
        };
        (detours.iter()).for_each(|&time| route.note_detour(Duration::from_secs(time)));
        route.is_failing(Duration::from_secs(now))
    };
    assert!(is_failing(false, &[10], 10));
    assert!(!is_failing(false, &[10], 700));
    assert!(!is_failing(true, &[10, 70, 130], 200));
    assert!(is_failing(true, &[10, 70, 130, 190], 200));
    assert!(!is_failing(true, &[10, 400], 400));
}
