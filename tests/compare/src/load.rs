//! Running `weft bench`.

use serde_json::Value;
use weft_harness::{run, weft};

pub struct Report(pub Value);

impl Report {
    /// Runs `weft bench`, once earlier work has reached the disk.
    pub fn of(url: &str, flags: &str) -> Self {
        rustix::fs::sync();
        let output = run(weft()
            .args(["bench", url, "--json"])
            .args(flags.split_whitespace()))
        .ok();
        Self(serde_json::from_str(&output).unwrap())
    }

    pub fn get(&self, load: &str, key: &str) -> Option<f64> {
        self.0["loads"]
            .as_array()?
            .iter()
            .find(|row| row["load"] == load)?[key]
            .as_f64()
    }

    pub fn mib_per_second(&self, load: &str) -> Option<f64> {
        Some(self.get(load, "bytes_per_second")? / crate::figures::MIB)
    }
}
