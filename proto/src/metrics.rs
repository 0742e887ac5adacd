//! Counting requests, and writing Prometheus's text format, version 0.0.4.
//!
//! Counting takes no lock, allocates nothing and looks no label up: a series is a place in a table
//! that is made with its server. Names and labels are attached only when the page is written.

use std::{
    fmt::{Debug, Display, Write as _},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::nfs4::{OpCode, Reply, Status};

/// The upper bounds of a histogram's buckets.
const BOUNDS_MICROSECONDS: [u64; 16] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    1_000_000, 5_000_000, 30_000_000,
];

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// How long something took, each time.
#[derive(Default)]
pub struct Histogram {
    buckets: [Counter; BOUNDS_MICROSECONDS.len() + 1],
    nanoseconds: Counter,
}

impl Histogram {
    pub fn record(&self, elapsed: Duration) {
        let nanoseconds = u64::try_from(elapsed.as_nanos()).unwrap_or(u64::MAX);
        let bucket = BOUNDS_MICROSECONDS.partition_point(|bound| bound * 1000 < nanoseconds);
        self.buckets[bucket].add(1);
        self.nanoseconds.add(nanoseconds);
    }

    fn count(&self) -> u64 {
        self.buckets.iter().map(Counter::get).sum()
    }
}

/// The rate, latency and errors of one protocol's requests, by operation.
pub struct Requests {
    protocol: &'static str,
    /// Codes and names, in the order of the codes.
    operations: Vec<(u32, String)>,
    statuses: Vec<(u32, String)>,
    durations: Vec<Histogram>,
    /// A row of statuses for each operation.
    errors: Vec<Counter>,
}

impl Requests {
    /// Each operation and status is labelled with its `Debug` form, in capitals.
    pub fn new<O, S>(protocol: &'static str, operations: &[O], statuses: &[S]) -> Self
    where
        O: Copy + Debug + Into<u32>,
        S: Copy + Debug + Into<u32>,
    {
        fn names<T: Copy + Debug + Into<u32>>(all: &[T]) -> Vec<(u32, String)> {
            let name = |&item: &T| (item.into(), format!("{item:?}").to_uppercase());
            let mut names: Vec<_> = all.iter().map(name).collect();
            names.sort();
            names
        }
        Self {
            protocol,
            operations: names(operations),
            statuses: names(statuses),
            durations: operations.iter().map(|_| Histogram::default()).collect(),
            errors: (0..operations.len() * statuses.len())
                .map(|_| Counter::default())
                .collect(),
        }
    }

    pub fn nfs4() -> Self {
        Self::new("nfs4", OpCode::ALL, Status::ALL)
    }

    pub fn record(&self, operation: impl Into<u32>, elapsed: Duration) {
        if let Some(row) = place(&self.operations, operation.into()) {
            self.durations[row].record(elapsed);
        }
    }

    pub fn record_error(&self, operation: impl Into<u32>, status: impl Into<u32>) {
        if let Some(row) = place(&self.operations, operation.into())
            && let Some(column) = place(&self.statuses, status.into())
        {
            self.errors[row * self.statuses.len() + column].add(1);
        }
    }

    /// Counts a COMPOUND under its [subject](Reply::subject), and its error under the operation
    /// that failed. A replay, or a request that was refused whole, counts as SEQUENCE.
    pub fn record_compound(&self, reply: &Reply, elapsed: Duration) {
        self.record(reply.subject().unwrap_or(OpCode::Sequence), elapsed);
        if reply.status() != Status::Ok {
            self.record_error(reply.newest().unwrap_or(OpCode::Sequence), reply.status());
        }
    }

    pub fn total(&self) -> u64 {
        self.durations.iter().map(Histogram::count).sum()
    }
}

fn place(names: &[(u32, String)], code: u32) -> Option<usize> {
    names.binary_search_by_key(&code, |(code, _)| *code).ok()
}

/// The text that `/metrics` serves. Each name is begun once, and gets the prefix `weft_`.
pub struct Page(String);

/// The series of one name.
pub struct Family<'a> {
    text: &'a mut String,
    name: &'static str,
}

impl Page {
    pub fn new(role: &str) -> Self {
        let mut page = Self(String::new());
        page.gauge("build_info", "The server's role and release.")
            .with(&[("role", role), ("version", env!("CARGO_PKG_VERSION"))], 1);
        page
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.begin(name, "gauge", help)
    }

    pub fn counter(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.begin(name, "counter", help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.begin(name, "histogram", help)
    }

    fn begin(&mut self, name: &'static str, kind: &str, help: &str) -> Family<'_> {
        let text = &mut self.0;
        let _ = writeln!(text, "# HELP weft_{name} {help}\n# TYPE weft_{name} {kind}");
        Family { text, name }
    }

    /// Operations and errors that have never been seen are left out.
    pub fn requests(&mut self, role: &str, protocols: &[&Requests]) {
        let rows = || {
            protocols.iter().flat_map(|it| {
                let errors = it.errors.chunks(it.statuses.len());
                (it.operations.iter().zip(&it.durations).zip(errors)).map(
                    move |(((_, op), durations), errors)| {
                        let labels = [("role", role), ("protocol", it.protocol), ("op", &**op)];
                        (labels, durations, it.statuses.iter().zip(errors))
                    },
                )
            })
        };
        let mut family = self.histogram(
            "nfs_request_duration_seconds",
            "The time to answer a request, by its main operation.",
        );
        for (labels, durations, _) in rows().filter(|row| row.1.count() > 0) {
            family.durations(&labels, durations);
        }
        let mut family = self.counter("nfs_errors_total", "Operations that failed, by status.");
        for ([role, protocol, op], _, errors) in rows() {
            for ((_, status), count) in errors.filter(|(_, count)| count.get() > 0) {
                family.with(&[role, protocol, op, ("status", status)], count.get());
            }
        }
    }

    pub fn finish(self) -> String {
        self.0
    }
}

impl Family<'_> {
    /// The one series of a name that has no labels.
    pub fn is(mut self, value: impl Into<u64>) {
        self.with(&[], value.into());
    }

    pub fn with(&mut self, labels: &[(&str, &str)], value: u64) -> &mut Self {
        self.line("", labels, value);
        self
    }

    pub fn durations(&mut self, labels: &[(&str, &str)], histogram: &Histogram) {
        let bounds = BOUNDS_MICROSECONDS.map(|bound| (bound as f64 / 1e6).to_string());
        let bounds = bounds.iter().map(String::as_str).chain(["+Inf"]);
        let mut count = 0;
        for (bound, bucket) in bounds.zip(&histogram.buckets) {
            count += bucket.get();
            self.line("_bucket", &[labels, &[("le", bound)]].concat(), count);
        }
        self.line("_sum", labels, histogram.nanoseconds.get() as f64 / 1e9);
        self.line("_count", labels, count);
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let pair = |(name, value): &(&str, &str)| format!("{name}=\"{}\"", escaped(value));
        let labels = match labels.iter().map(pair).collect::<Vec<_>>().join(",") {
            none if none.is_empty() => none,
            pairs => format!("{{{pairs}}}"),
        };
        let _ = writeln!(self.text, "weft_{}{suffix}{labels} {value}", self.name);
    }
}

/// The format has no escape for the other controls, and the page is often read in a terminal.
fn escaped(value: &str) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"");
    (value.replace('\n', r"\n")).replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nfs4::Res;

    fn text(requests: &Requests) -> String {
        let mut page = Page::new("mds");
        page.requests("mds", &[requests]);
        (page.finish()).replace(r#"role="mds",protocol="nfs4","#, "")
    }

    #[test]
    fn a_compound_counts_under_its_subject_and_its_error_where_it_failed() {
        let (requests, mut reply) = (Requests::nfs4(), Reply::new(b""));
        for result in [Res::PutFh, Res::Lookup, Res::SaveFh] {
            reply.push(&result);
        }
        requests.record_compound(&reply, Duration::from_millis(1));
        reply.fail(OpCode::GetAttr, Status::Delay);
        requests.record_compound(&reply, Duration::from_secs(60));
        let text = text(&requests);
        for line in [
            r#"_bucket{op="LOOKUP",le="0.0005"} 0"#,
            r#"_bucket{op="LOOKUP",le="0.001"} 1"#,
            r#"_bucket{op="LOOKUP",le="30"} 1"#,
            r#"_bucket{op="LOOKUP",le="+Inf"} 2"#,
            r#"_sum{op="LOOKUP"} 60.001"#,
            r#"_count{op="LOOKUP"} 2"#,
            r#"weft_nfs_errors_total{op="GETATTR",status="DELAY"} 1"#,
        ] {
            assert!(text.contains(&format!("{line}\n")), "{line} in {text}");
        }
        assert!(!text.contains("PUTFH"), "{text}");
        assert_eq!(requests.total(), 2);
    }

    #[test]
    fn a_label_cannot_end_its_series_or_steer_a_terminal() {
        let mut page = Page(String::new());
        page.gauge("x", "X.").with(&[("a", "\\\"} 1\nb\x1b")], 2);
        let line = "weft_x{a=\"\\\\\\\"} 1\\nb\u{fffd}\"} 2";
        assert_eq!(page.finish().lines().last(), Some(line));
    }
}
