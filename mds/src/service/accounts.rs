//! Asking about users and groups on a request's behalf.

use futures_util::future::join_all;
use weft_proto::rpc::Flavor;

use super::{Caller, Need, Outcome, Service, Step, Stop};
use crate::accounts::{Answer, Question};

impl Service {
    /// Replaces the groups that a caller claims with those that this machine says it is in. Its
    /// first group stays as sent, since a process may change that. A Kerberos user has all of its
    /// groups already.
    pub(super) async fn look_up_groups(&self, caller: &mut Caller) {
        if !self.settings.lookup_groups || caller.entry.origin.security.flavor != Flavor::Sys {
            return;
        }
        let question = Question::Groups(caller.user.uid);
        match Box::pin(self.accounts.ask(&question)).await {
            Answer::Groups(groups) => caller.user.groups = groups.to_vec(),
            Answer::Unknown => {}
            _ => caller.entry.lacks_groups = true,
        }
    }

    /// The answers stay with the caller, so that its next try cannot miss them in the cache.
    pub(super) async fn answer(&self, questions: Vec<Question>, caller: &mut Caller) {
        let answers = join_all(questions.iter().map(|it| self.accounts.ask(it))).await;
        caller.answers.extend(questions.into_iter().zip(answers));
    }
}

impl Step<'_, '_> {
    /// One answer for each question. Blocks until there is.
    pub(crate) fn ask(&self, caller: &Caller, questions: &[Question]) -> Outcome<Vec<Answer>> {
        let (mut answers, mut open) = (Vec::new(), Vec::new());
        for question in questions {
            let had = caller.answers.get(question).cloned();
            match had.or_else(|| self.service.accounts.known(question)) {
                Some(answer) => answers.push(answer),
                None => open.push(question.clone()),
            }
        }
        if open.is_empty() {
            Ok(answers)
        } else {
            Err(Stop::Blocked(Need::Accounts(open)))
        }
    }
}
