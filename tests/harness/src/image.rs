//! File systems on loop devices. `TEST_FS=xfs` makes them XFS, and not ext4.

use std::{env, path::PathBuf, process::Command};

use crate::{run, shell};

/// The smallest that `mkfs.xfs` makes.
const XFS_BYTES_MIN: u64 = 300 << 20;
const INODES: u32 = 32_768;

/// Where a file system is mounted. Its image is that path with `.img` added.
pub struct Image(pub PathBuf);

/// Keeps a file system frozen. A process that waits for it cannot be killed, so drop this first.
#[must_use]
pub struct Frozen(PathBuf);

impl Image {
    pub fn new(mount_point: PathBuf, size: &str) -> Self {
        let image = Self(mount_point);
        image.run(&format!("mkdir $dir; truncate -s {size} $dir.img"));
        let bytes: u64 = image.run("stat -c%s $dir.img").trim().parse().unwrap();
        if Self::is_xfs() && bytes < XFS_BYTES_MIN {
            image.run(&format!("truncate -s {XFS_BYTES_MIN} $dir.img"));
        }
        image.format();
        image.run("mount -o loop $dir.img $dir");
        if Self::is_xfs() {
            image.run(&format!(
                "excess=$(($(df -B1 --output=avail $dir | tail -1) - {bytes}))
                 ((excess <= 0)) || fallocate -l $excess $dir/ballast"
            ));
        }
        image
    }

    /// Always ext4, for what XFS lacks: a fixed number of inodes, and `remount,abort`.
    pub fn ext4(mount_point: PathBuf, size: &str, inodes: u32) -> Self {
        let image = Self(mount_point);
        image.run(&format!("mkdir $dir; truncate -s {size} $dir.img"));
        image.format_ext4(inodes);
        image.run("mount -o loop $dir.img $dir");
        image
    }

    fn is_xfs() -> bool {
        match env::var("TEST_FS").as_deref() {
            Ok("xfs") => true,
            Ok("ext4") | Err(_) => false,
            Ok(other) => panic!("TEST_FS is {other}, and not ext4 or xfs"),
        }
    }

    pub(crate) fn format(&self) {
        if Self::is_xfs() {
            self.run("mkfs.xfs -q $dir.img");
        } else {
            self.format_ext4(INODES);
        }
    }

    fn format_ext4(&self, inodes: u32) {
        self.run(&format!(
            "mkfs.ext4 -q -b 4096 -J size=4 -N {inodes} -E lazy_itable_init=0 $dir.img"
        ));
    }

    /// The copy is taken again if the kernel wrote to the image meanwhile.
    pub fn lose_power(&self) {
        self.run(
            "writes() { awk '{print $5, $9}' /sys/dev/block/$(mountpoint -d $dir)/stat; }
             until before=$(writes); cp --sparse=always $dir.img $dir.copy; [[ $(writes) == \"${before% *} 0\" ]]; do :; done
             umount $dir; mv $dir.copy $dir.img; mount -o loop $dir.img $dir",
        );
    }

    pub fn freeze(&self) -> Frozen {
        self.run("fsfreeze --freeze $dir");
        Frozen(self.0.clone())
    }

    /// Takes all the room that is left, as another program might. Gives the file that has it.
    pub fn fill(&self) -> PathBuf {
        self.run(
            "sync -f $dir; end=0
             for ((step = 1 << 28; step >= 4096; step /= 4)); do
               while fallocate -o $end -l $step $dir/filler 2>/dev/null; do end=$((end + step)); done
             done",
        );
        self.0.join("filler")
    }

    /// Runs a script in which `$dir` is the mount point.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        shell(&format!("dir='{}'; {script}", self.0.display()))
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let outcome = run(Command::new("fsfreeze").arg("--unfreeze").arg(&self.0));
        eprint!("{}", outcome.stderr);
    }
}
