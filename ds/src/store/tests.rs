//! Crashes, failed syncs, full disks and damage, on a simulated disk.
