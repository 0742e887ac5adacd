//! A short run of the differential test. `tests/long` has the soaks.

mod driver;

use weft_differential::Version;
use weft_harness::Kernel;

#[test]
fn random_calls_give_what_a_local_disk_gives() {
    driver::test(Kernel::V6_12, Version::V4_2, 1000, 1);
}
