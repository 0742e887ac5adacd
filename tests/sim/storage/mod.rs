//! One seed's run for the data servers: clients read, write and truncate while servers crash, lose
//! power, are cut off, fail to sync, fill up, are destroyed, join and are drained, and their disks
//! [`rot`].
//!
//! Every read is checked against [`model`]. At the end the copies must be equal, also after one is
//! damaged and checked.

mod faults;
mod model;
mod rot;
mod site;
mod users;

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::watch;
use weft_proto::env::Env;

use self::{model::Model, site::Site, users::User};
use crate::{clients::Cue, story::start, world::World};

const USERS: usize = 3;
const FAULTS: usize = 5;

/// Gives the number of reads that were checked.
pub async fn tell(world: Arc<World>, env: Env) -> usize {
    let model = Arc::new(Model::new(USERS));
    let site = Site::start(&world, &env, &model);
    site.in_peace("the first servers", site.set_policy()).await;
    let mut users = Vec::new();
    for number in 0..USERS {
        users.push(site.in_peace("a mount", User::connect(&site, number)).await);
    }
    let cues = watch::Sender::new(Cue::Work);
    let work = |user: &User| start(&user.env, user.clone().work(cues.subscribe()));
    let (mut jobs, mut operator) = (Vec::from_iter(users.iter().map(work)), None);
    let operation = world.pick(0..=FAULTS as u64 + 1) as usize;
    let (rot_round, mut past) = (world.pick(1..=FAULTS as u64) as usize, rot::Past::default());
    for round in 0..=FAULTS {
        if round == rot_round && site.copies > 1 {
            site.in_peace("the operator", join_all(operator.take()))
                .await;
            rot::strike(&site, &past).await;
            cues.send_replace(Cue::Work);
            world.wait(0..=*world.choose(&[40, 8000])).await;
            site.in_peace("reads of damaged files", read_all(&users))
                .await;
            site.in_peace("the repair", rot::expect_repair(&site)).await;
        }
        if round == FAULTS {
            break;
        }
        if round == operation {
            site.in_peace("health", site.wait_healthy()).await;
            operator = Some(start(&env, site.clone().operate()));
        }
        cues.send_replace(Cue::Work);
        world.wait(0..=40).await;
        past.remember(&site);
        faults::strike(&site);
        // Some faults are over before a lease is, and some after a successor has taken writes.
        for _ in 0..*world.choose(&[0, 1, 2, 2]) {
            world.wait(2500..=4000).await;
            cues.send_replace(Cue::Work);
        }
        world.wait(0..=100).await;
        if !world.one_in(4) {
            site.heal();
            cues.send_replace(Cue::Work);
            world.wait(0..=*world.choose(&[100, 1500])).await;
        }
    }
    cues.send_replace(Cue::Finish);
    jobs.extend(operator);
    site.in_peace("the last requests", join_all(jobs)).await;
    site.in_peace("the last reads", read_all(&users)).await;
    if site.in_peace("the last check", site.audit()).await {
        let errors = join_all((0..USERS).map(|file| users[0].count_errors(file)));
        let errors = site.in_peace("reads of a lost file", errors).await;
        assert_eq!(errors.iter().filter(|&&count| count > 0).count(), 1);
    } else {
        site.in_peace("reads of a mended file", read_all(&users))
            .await;
    }
    model.reads()
}

async fn read_all(users: &[User]) {
    for (file, user) in users.iter().enumerate() {
        user.read_all(file).await;
    }
}
