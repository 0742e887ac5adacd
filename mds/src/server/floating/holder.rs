//! A leader's work on the service address: taking it, renewing it, and serving on it.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use tonic::service::Routes;
use weft_proto::{control, http, net, rpc::Endpoints};

use super::{
    AdminPorts, Floating, announce, claim::Owner, connections, grip::Grip, leave_no_trace,
    rivals::Mac,
};
use crate::{replica::Deposed, server::Reign};

const RENEWAL: Duration = Duration::from_millis(500);
/// The address is announced at each of a term's first renewals, which outlast the previous holder's
/// lifetime, and from then on once in this many.
const ANNOUNCEMENTS: u64 = 10;
/// A newcomer gives way to a rival that it has heard this often, whichever link address is lower.
const HEARINGS_MAX: u32 = 3;
/// A rival is taken to be gone once it has missed two announcements.
const RIVAL_LIFETIME: Duration = RENEWAL.saturating_mul(3 * ANNOUNCEMENTS as u32);

/// What a server serves on its gRPC and HTTP ports.
pub(in crate::server) type AdminRoutes = (Routes, axum::Router);

struct Holder {
    floating: Arc<Floating>,
    reign: Arc<Reign>,
    grip: Arc<Grip>,
    /// Until it listens for them.
    admin: Option<(AdminPorts, AdminRoutes)>,
    is_listening: bool,
    is_found: bool,
    stranded: Arc<Vec<SocketAddr>>,
    spell: Spell,
}

/// Since the address was taken.
#[derive(Default)]
struct Spell {
    renewals: u64,
    /// It was taken after a probe, which another cluster may have made at the same moment.
    is_newcomer: bool,
    /// How often another host has announced it, and when last.
    rival: Option<(u32, Instant)>,
}

impl Spell {
    /// Gives whether to give way. An established holder never does.
    fn hear(&mut self, rival: Option<Mac>, own: Option<Mac>) -> bool {
        (self.rival).take_if(|(_, last)| last.elapsed() > RIVAL_LIFETIME);
        // A predecessor's last announcement may come late.
        if rival.is_none() || !self.is_newcomer && self.renewals < ANNOUNCEMENTS {
            return false;
        }
        let hearings = self.rival.map_or(1, |(count, _)| count.saturating_add(1));
        self.rival = Some((hearings, Instant::now()));
        self.is_newcomer
            && self.renewals < 2 * ANNOUNCEMENTS
            && (rival < own || hearings >= HEARINGS_MAX)
    }

    fn is_shared(&self) -> bool {
        self.rival.is_some_and(|(hearings, _)| hearings > 1)
    }
}

impl Floating {
    /// Holds the address for as long as the reign lasts.
    pub(in crate::server) async fn hold(self: Arc<Self>, reign: Arc<Reign>, routes: AdminRoutes) {
        let grip = Arc::new(Grip::new(self.clone()));
        let farewell = grip.clone();
        reign.leader.on_deposed(move || farewell.end());
        let covered = self.is_covered();
        let holder = Holder {
            admin: (self.admin.clone().filter(|_| !covered)).map(|ports| (ports, routes)),
            is_listening: covered,
            is_found: false,
            stranded: Arc::default(),
            spell: Spell::default(),
            floating: self,
            reign,
            grip,
        };
        let _: Result<(), Deposed> = holder.keep().await;
    }
}

impl Holder {
    async fn keep(mut self) -> Result<(), Deposed> {
        let (floating, reign) = (self.floating.clone(), self.reign.clone());
        let net = floating.net;
        self.stranded = Arc::new(connections::of_earlier_terms(&reign.leader).await?);
        floating.rivals.heard(None);
        loop {
            reign.leader.run(|_| ()).await?;
            if !floating.claim.holds() {
                self.await_vacancy().await;
                reign.leader.run(|_| ()).await?;
            }
            match self.renew().await {
                Ok(true) => {
                    floating.claim.note(Owner::Other);
                    continue;
                }
                Ok(false) => floating.report(self.spell.is_shared().then(|| {
                    format!(
                        "another host holds the service address {net} too, so clients may reach \
                         either; give each cluster a --service-address of its own"
                    )
                })),
                Err(error) => floating.report(Some(format!(
                    "cannot hold the service address {net}: {error}; check the leader's network"
                ))),
            }
            if self.spell.renewals >= ANNOUNCEMENTS && !self.stranded.is_empty() {
                connections::forget(&reign.leader, &std::mem::take(&mut self.stranded)).await?;
            }
            sleep(RENEWAL).await;
        }
    }

    async fn await_vacancy(&mut self) {
        let (floating, grip) = (&self.floating, self.grip.clone());
        self.reign.env.blocking(move || grip.release()).await;
        let taken = || {
            floating.report(Some(format!(
                "another cluster or host answers on the service address {}, so this cluster does \
                 not take it; stop that one, or give --service-address an unused address",
                floating.net
            )));
        };
        floating.claim.await_vacancy(floating.socket(), taken).await;
        floating.rivals.heard(None);
        self.spell = Spell {
            is_newcomer: true,
            ..Spell::default()
        };
    }

    /// Gives whether it must give way to a rival.
    async fn renew(&mut self) -> io::Result<bool> {
        let (grip, env) = (self.grip.clone(), self.reign.env.clone());
        let interface = env.blocking(move || grip.renew()).await?;
        self.floating.claim.note(Owner::Us);
        let rival = self.floating.rivals.heard(interface.mac);
        if self.spell.hear(rival, interface.mac) {
            return Ok(true);
        }
        if !self.is_listening {
            self.listen()?;
            self.is_listening = true;
        }
        self.is_found = self.is_found || self.extend_discovery();
        let renewals = self.spell.renewals;
        if renewals < ANNOUNCEMENTS || renewals.is_multiple_of(ANNOUNCEMENTS) {
            let (socket, clients) = (self.floating.socket(), self.stranded.clone());
            let announce = move || announce::announce(&interface, socket, &clients);
            env.blocking(announce).await?;
        }
        if renewals == 0 {
            tracing::info!("holding the service address {}", self.floating.net);
        }
        self.spell.renewals += 1;
        self.listen_for_admins().map(|()| false)
    }

    /// Gives whether it is done. NFSv4 does without it, so a failure holds nothing up.
    fn extend_discovery(&self) -> bool {
        let (floating, holder) = (&self.floating, self.reign.clone());
        let admit = move |stream, endpoints| drop(holder.serve(stream, endpoints));
        floating.discovery.get().is_some_and(|discovery| {
            let (env, covered) = (&self.reign.env, floating.is_covered());
            (discovery.extend(env, floating.socket(), covered, admit))
                .inspect_err(|error| {
                    tracing::debug!("no portmapper on the service address yet: {error}")
                })
                .is_ok()
        })
    }

    fn listen(&self) -> io::Result<()> {
        let listener = net::bind(self.floating.socket(), "--nfs-port").map_err(io::Error::other)?;
        let holder = self.reign.clone();
        self.reign.env.spawn(async move {
            loop {
                let net::Accepted {
                    stream,
                    peer,
                    local,
                } = net::accept(&listener).await;
                leave_no_trace(&stream);
                holder.accept(stream, Endpoints { peer, local });
            }
        });
        Ok(())
    }

    fn listen_for_admins(&mut self) -> io::Result<()> {
        let Some((ports, (routes, router))) = &self.admin else {
            return Ok(());
        };
        let (env, ip) = (&self.reign.env, self.floating.net.addr());
        let bind = |port, flag| net::bind((ip, port).into(), flag).map_err(io::Error::other);
        let grpc = bind(ports.grpc, "--grpc-port")?;
        http::serve(env, bind(ports.http, "--http-port")?, router.clone());
        control::serve(env, grpc, &ports.secret, routes.clone());
        self.admin = None;
        Ok(())
    }
}

#[test]
fn of_two_holders_only_a_newcomer_gives_way() {
    let (low, high) = (Some([1; 6]), Some([2; 6]));
    let answers = |is_newcomer, renewals, rival, own| {
        let mut spell = Spell {
            is_newcomer,
            renewals,
            rival: None,
        };
        ([(); 3].map(|()| spell.hear(rival, own)), spell.is_shared())
    };
    assert_eq!(answers(true, 1, low, high), ([true; 3], true));
    assert_eq!(answers(true, 1, high, low), ([false, false, true], true));
    assert_eq!(answers(true, 1, None, low), ([false; 3], false));
    assert_eq!(answers(true, 99, low, high), ([false; 3], true));
    assert_eq!(answers(false, 1, low, high), ([false; 3], false));
    assert_eq!(answers(false, 11, low, high), ([false; 3], true));
}
