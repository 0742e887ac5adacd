//! Long runs of the differential test.

#[path = "../root/differential/driver.rs"]
mod driver;

use std::time::SystemTime;

use weft_differential::Version;
use weft_harness::Kernel;

fn soak(kernel: Kernel, version: Version, operations: u32) {
    let seed = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    driver::test(kernel, version, operations, seed);
}

#[test]
fn v4_2_on_linux_6_12_passes_100_000_operations() {
    soak(Kernel::V6_12, Version::V4_2, 100_000);
}

#[test]
fn v4_2_on_linux_6_1_passes_100_000_operations() {
    soak(Kernel::V6_1, Version::V4_2, 100_000);
}

#[test]
fn v4_1_on_linux_6_12_passes_100_000_operations() {
    soak(Kernel::V6_12, Version::V4_1, 100_000);
}

#[test]
fn v4_1_on_linux_6_1_passes_100_000_operations() {
    soak(Kernel::V6_1, Version::V4_1, 100_000);
}

#[test]
fn v4_0_on_linux_6_12_passes_20_000_operations() {
    soak(Kernel::V6_12, Version::V4_0, 20_000);
}

#[test]
fn v3_on_linux_6_12_passes_20_000_operations() {
    soak(Kernel::V6_12, Version::V3, 20_000);
}
