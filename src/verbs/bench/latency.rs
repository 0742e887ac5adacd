//! A histogram of latencies, good to one percent.

use std::{collections::BTreeMap, time::Duration};

const BUCKETS_PER_FACTOR_E: f64 = 100.0;

/// Counts by the logarithm of the time in nanoseconds.
#[derive(Default)]
pub struct Latencies(BTreeMap<u16, u64>);

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        let bucket = ((latency.as_nanos() as f64).ln() * BUCKETS_PER_FACTOR_E).round() as u16;
        *self.0.entry(bucket).or_default() += 1;
    }

    pub fn merge(&mut self, other: Self) {
        for (bucket, count) in other.0 {
            *self.0.entry(bucket).or_default() += count;
        }
    }

    /// The least latency that this fraction of the samples do not exceed.
    pub fn quantile(&self, fraction: f64) -> Duration {
        let rank = self.0.values().sum::<u64>() as f64 * fraction;
        let mut seen = 0;
        let found = self.0.iter().find(|&(_, count)| {
            seen += count;
            seen as f64 >= rank
        });
        let nanoseconds = |(&bucket, _)| (f64::from(bucket) / BUCKETS_PER_FACTOR_E).exp() as u64;
        Duration::from_nanos(found.map_or(0, nanoseconds))
    }
}

#[test]
fn quantiles_are_within_one_percent() {
    let (mut odd, mut even) = (Latencies::default(), Latencies::default());
    for micros in 1..=500 {
        odd.record(Duration::from_micros(2 * micros - 1));
        even.record(Duration::from_micros(2 * micros));
    }
    odd.merge(even);
    assert!((495..=505).contains(&odd.quantile(0.5).as_micros()));
    assert!((980..=1000).contains(&odd.quantile(0.99).as_micros()));
}
