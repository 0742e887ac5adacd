//! The cache, over a database that a test controls, in paused time.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::future::join_all;
use tokio::time::advance;
use weft_proto::env::System;

use super::*;

const QUESTION: Question = Question::Groups(7);

/// Answers with the number of its look-ups so far, and fails at the numbers given.
fn counting(failures: &'static [u32]) -> Accounts {
    let count = AtomicU32::new(1);
    let database = move |_: &Question| match count.fetch_add(1, SeqCst) {
        number if failures.contains(&number) => Err(Errno::EIO),
        number => Ok(Answer::Number(number)),
    };
    Accounts::new(&System::env(None), Box::new(database))
}

#[tokio::test(start_paused = true)]
async fn an_answer_is_shared_renewed_in_use_and_dropped_when_old() {
    let accounts = counting(&[]);
    let answers = join_all((0..10).map(|_| accounts.ask(&QUESTION))).await;
    assert_eq!(answers, vec![Answer::Number(1); 10]);
    advance(RENEWAL_AGE).await;
    assert_eq!(accounts.known(&QUESTION), Some(Answer::Number(1)));
    let renewal = accounts.0.cache.lock().running[&QUESTION].clone();
    renewal.ended.cancelled().await;
    assert_eq!(accounts.known(&QUESTION), Some(Answer::Number(2)));
    advance(LIFETIME).await;
    assert_eq!(accounts.known(&QUESTION), None);
    assert_eq!(accounts.ask(&QUESTION).await, Answer::Number(3));
}

#[tokio::test(start_paused = true)]
async fn a_failure_leaves_the_last_answer_and_never_makes_one_up() {
    let accounts = counting(&[1, 3]);
    for (wait, answer) in [
        (Duration::ZERO, Answer::Unavailable),
        (Duration::ZERO, Answer::Unavailable),
        (FAILURE_PAUSE, Answer::Number(2)),
        (LIFETIME, Answer::Number(2)),
        (FAILURE_PAUSE, Answer::Number(4)),
    ] {
        advance(wait).await;
        assert_eq!(accounts.ask(&QUESTION).await, answer);
    }
}

#[tokio::test(start_paused = true)]
async fn a_database_that_hangs_holds_only_so_many_look_ups_and_callers_only_so_long() {
    let (release, released) = std::sync::mpsc::channel::<()>();
    let released = Mutex::new(released);
    let database = move |_: &Question| {
        released
            .lock()
            .recv()
            .map(|()| Answer::Unknown)
            .map_err(|_| Errno::EIO)
    };
    let accounts = Accounts::new(&System::env(None), Box::new(database));
    let questions: Vec<_> = (0..2 * MAX_LOOK_UPS as u32).map(Question::Groups).collect();
    let all = async {
        let answers = join_all(questions.iter().map(|question| accounts.ask(question)));
        let time = async {
            while accounts.0.cache.lock().running.len() < MAX_LOOK_UPS {
                tokio::task::yield_now().await;
            }
            advance(2 * PATIENCE).await;
        };
        tokio::join!(answers, time).0
    };
    assert!(all.await.iter().all(|it| *it == Answer::Unavailable));
    assert_eq!(accounts.0.cache.lock().running.len(), MAX_LOOK_UPS);
    assert_eq!(accounts.0.threads.available_permits(), 0);
    drop(release);
}
