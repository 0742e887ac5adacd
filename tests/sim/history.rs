//! What the clients saw, and the search for one order of events that explains all of it.
//!
//! A lost change, a stale read and a request that ran twice each leave no such order.

use std::{
    collections::{BTreeMap, HashSet},
    fmt::Write,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;

use crate::model::{Answer, Model, Owner, Request};

#[derive(Default)]
pub struct History {
    clock: AtomicU64,
    /// Each owner makes one request at a time.
    events: Mutex<BTreeMap<Owner, Vec<Event>>>,
}

#[derive(Debug)]
struct Event {
    sent: u64,
    answered: u64,
    request: Request,
    answer: Answer,
}

impl History {
    pub async fn record(
        &self,
        owner: Owner,
        request: Request,
        call: impl Future<Output = Answer>,
    ) -> Answer {
        tracing::debug!("{owner:?} sends {request:?}");
        let sent = self.clock.fetch_add(1, Relaxed);
        let answer = call.await;
        let event = Event {
            sent,
            answered: self.clock.fetch_add(1, Relaxed),
            request,
            answer: answer.clone(),
        };
        tracing::debug!("{owner:?} has {event:?}");
        self.events.lock().entry(owner).or_default().push(event);
        answer
    }

    pub fn len(&self) -> usize {
        self.events.lock().values().map(Vec::len).sum()
    }

    /// Fails, with the furthest that any order gets, unless the history is linearizable.
    pub fn check(&self) -> Result<(), String> {
        let events = self.events.lock();
        let start = (vec![0; events.len()], Model::default());
        let (mut furthest, mut open, mut seen) = (start.clone(), vec![start], HashSet::new());
        let heads = |done: &[usize]| -> Vec<(usize, Owner, &Event)> {
            let owners = events.iter().enumerate();
            (owners.filter_map(|(at, (&owner, events))| Some((at, owner, events.get(done[at])?))))
                .collect()
        };
        while let Some((done, model)) = open.pop() {
            let heads = heads(&done);
            let Some(first_answer) = heads.iter().map(|head| head.2.answered).min() else {
                return Ok(());
            };
            // Whatever was sent after an answer came must follow the request that it answered.
            for (at, owner, event) in heads.into_iter().filter(|head| head.2.sent < first_answer) {
                if let Some(model) = model.after(owner, &event.request, &event.answer) {
                    let mut next = (done.clone(), model);
                    next.0[at] += 1;
                    if seen.insert(next.clone()) {
                        open.push(next);
                    }
                }
            }
            if done.iter().sum::<usize>() > furthest.0.iter().sum() {
                furthest = (done, model);
            }
        }
        let mut report = format!(
            "no order explains the answers; the best gets to\n{:?}\nand then",
            furthest.1
        );
        for (_, owner, event) in heads(&furthest.0) {
            write!(report, "\n{owner:?}: {event:?}").unwrap();
        }
        Err(report)
    }
}

#[cfg(test)]
mod tests {
    use weft_proto::nfs4::Status;

    use super::*;

    /// One owner makes a directory in the time from 10 to 20. Another's event is given.
    fn check(times: (u64, u64), request: Request, answer: Answer) -> bool {
        let event = |(sent, answered), request, answer| Event {
            sent,
            answered,
            request,
            answer,
        };
        let events = [
            (
                (0, 0),
                vec![event((10, 20), Request::Mkdir((0, 'a')), Answer::File(7))],
            ),
            ((1, 0), vec![event(times, request, answer)]),
        ];
        let history = History::default();
        history.events.lock().extend(events);
        history.check().is_ok()
    }

    #[test]
    fn a_read_may_miss_a_change_only_until_that_is_acknowledged() {
        let (lookup, missing) = (Request::Lookup((0, 'a')), Answer::Refused(Status::NoEnt));
        assert!(check((15, 30), lookup.clone(), missing.clone()));
        assert!(check((15, 30), lookup.clone(), Answer::File(7)));
        assert!(!check((21, 30), lookup.clone(), missing));
        assert!(!check((1, 9), lookup, Answer::File(7)));
    }

    #[test]
    fn a_request_that_ran_twice_and_a_reused_id_are_caught() {
        assert!(check((21, 30), Request::Remove((0, 'a')), Answer::Done));
        assert!(!check(
            (21, 30),
            Request::Remove((0, 'a')),
            Answer::Refused(Status::NoEnt)
        ));
        assert!(!check((21, 30), Request::Mkdir((0, 'b')), Answer::File(7)));
    }
}
