//! Finding out, from the data servers, that the metadata was put back to an older version.
//!
//! Such metadata would give out file ids again, and a new file would hold a lost one's bytes. So
//! each term leaves a row, and each data server keeps the furthest committed point that it has been
//! shown. A point that is not in this history was in one that has been lost.

use tonic::Status;
use weft_proto::{
    control::v1::{self, HeartbeatRequest, Witness},
    env::Env,
    format::Format,
    id::{Generation, Term},
};

use crate::{
    replica::{self, Deposed, Fault, Leader},
    store::{Table, TableId, Txn},
};

const TERMS: Table<u64, Era> = Table::new(TableId::Terms);
/// The generation that was found to be put back. Only a restore, which begins another, is served.
const PUT_BACK: Table<(), u64> = Table::new(TableId::PutBack);
/// A data server that was away for more elections than this is no witness.
const TERMS_MAX: usize = 256;

/// One leader's stretch of the log.
#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Era {
    #[prost(fixed64, tag = "1")]
    nonce: u64,
    #[prost(uint64, tag = "2")]
    first_index: u64,
}

/// Records a term before it serves anything. Stops the server if the metadata was put back.
pub(crate) async fn begin(env: &Env, leader: &Leader) -> Result<(), Deposed> {
    examine(env, leader, None).await.map(drop)
}

/// Checks a data server's witness, and gives its next. Stops the server if the metadata was put back.
pub(crate) async fn exchange(
    env: &Env,
    leader: &Leader,
    request: &HeartbeatRequest,
) -> Result<Option<Witness>, Status> {
    let witness = (request.witness).filter(|_| request.cluster == leader.cluster().0);
    Ok(examine(env, leader, witness).await?)
}

async fn examine(
    env: &Env,
    leader: &Leader,
    witness: Option<Witness>,
) -> Result<Option<Witness>, Deposed> {
    let generation = leader.generation();
    let witness = witness.filter(|it| Generation::of(Term(seen(it).term)).0 >= generation.0);
    let ((era, is_put_back), ticket) = leader.transact(|txn| {
        let era = (replica::format(txn) >= Format::CHECKED).then(|| record(txn, env, leader));
        let is_put_back = PUT_BACK.get(txn, &()) == Some(generation.0)
            || witness.is_some_and(|witness| !is_in_history(txn, &witness));
        // A leader that has been replaced is behind too. But it cannot commit a write.
        match era {
            Some(_) if is_put_back => PUT_BACK.put(txn, &(), &generation.0),
            None if is_put_back => replica::announce(txn),
            _ => {}
        }
        (era, is_put_back)
    })?;
    let stamp = ticket.await?;
    if is_put_back {
        leader.halt(Fault::PutBack);
        return Err(Deposed);
    }
    Ok(era.map(|era| Witness {
        stamp: Some(v1::Stamp {
            index: stamp.committed.0,
            ..stamp.into()
        }),
        nonce: era.nonce,
    }))
}

fn seen(witness: &Witness) -> v1::Stamp {
    witness.stamp.unwrap_or_default()
}

fn record(txn: &mut Txn<'_>, env: &Env, leader: &Leader) -> Era {
    let term = leader.term().0;
    TERMS.get(txn, &term).unwrap_or_else(|| {
        for (old, _) in TERMS.all(txn, &()).iter().rev().skip(TERMS_MAX - 1) {
            TERMS.delete(txn, old);
        }
        let era = Era {
            nonce: env.random(),
            first_index: leader.first_index().0,
        };
        TERMS.put(txn, &term, &era);
        era
    })
}

fn is_in_history(txn: &Txn<'_>, witness: &Witness) -> bool {
    let v1::Stamp { term, index, .. } = seen(witness);
    let Some(era) = TERMS.get(txn, &term) else {
        let terms = TERMS.all(txn, &());
        return terms.len() >= TERMS_MAX && term < terms[0].0;
    };
    let next = TERMS.scan(txn, &(), Some(&term), 1).pop();
    era.nonce == witness.nonce && next.is_none_or(|(_, next)| index < next.first_index)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(txn: &Txn<'_>, term: u64, index: u64, nonce: u64) -> bool {
        let stamp = Some(v1::Stamp {
            term,
            index,
            committed: index,
        });
        is_in_history(txn, &Witness { stamp, nonce })
    }

    fn history(terms: impl Iterator<Item = u64>) -> Txn<'static> {
        let mut txn = Txn::new(&());
        for term in terms {
            let (nonce, first_index) = (term + 1000, term * 10);
            TERMS.put(&mut txn, &term, &Era { nonce, first_index });
        }
        txn
    }

    #[test]
    fn a_witness_must_fall_within_a_term_that_the_history_has() {
        let txn = history([2, 4].into_iter());
        assert!(holds(&txn, 2, 39, 1002) && holds(&txn, 4, 500, 1004));
        assert!(!holds(&txn, 2, 40, 1002), "the term was cut short");
        assert!(!holds(&txn, 4, 41, 7), "the term was used twice");
        for lost in [1, 3, 5] {
            assert!(!holds(&txn, lost, lost * 10, lost + 1000));
        }
    }

    #[test]
    fn a_witness_from_before_a_full_history_is_ignored() {
        let txn = history((10..).take(TERMS_MAX));
        assert!(holds(&txn, 9, 90, 7) && !holds(&txn, 5000, 90, 7));
    }
}
