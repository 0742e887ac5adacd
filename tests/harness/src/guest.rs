//! A stock Linux kernel under QEMU, driven by shell scripts.
//!
//! The guest is emulated: a boot takes ten seconds and starting a process 30 ms, so a
//! test puts many checks into one guest and loops inside one process.

use std::{
    io::{BufRead, BufReader, Write},
    net::IpAddr,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, ChildStdin, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::Relaxed},
        mpsc::{self, Receiver},
    },
    thread,
    time::{Duration, Instant, SystemTime},
};

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use crate::{Cluster, Outcome, asset, noise, run, shell, wait_for};

const SCRIPT_PATIENCE: Duration = Duration::from_secs(600);
/// How many of its tests pjdfstest does not skip.
const PJDFSTEST_TESTS: usize = 382;

#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    V6_1,
    V6_12,
}

pub struct Guest {
    /// How long one script may run.
    pub patience: Duration,
    kernel: Kernel,
    number: u8,
    child: Child,
    input: ChildStdin,
    /// What the agent prints, cut at each NUL.
    output: Receiver<String>,
    ready: bool,
    shared: Arc<TempDir>,
}

impl Guest {
    /// Starts a boot, which the first script waits for. Call it inside `isolated`.
    pub fn boot(kernel: Kernel) -> Self {
        static NEXT: AtomicU8 = AtomicU8::new(0);
        let shared = Arc::new(tempfile::tempdir().unwrap());
        Self::boot_as(kernel, NEXT.fetch_add(1, Relaxed), shared)
    }

    /// Pulls the plug, and boots again with the same name, address and `$SHARED`.
    pub fn reboot(&mut self) {
        self.pull_plug();
        let tap = format!("tap{}", self.number);
        wait_for("the guest's device to be free", || {
            let mut delete = Command::new("ip");
            let deleted = run(delete.args(["tuntap", "del", &tap, "mode", "tap"]));
            (deleted.code == Some(0)).then_some(())
        });
        *self = Self::boot_as(self.kernel, self.number, self.shared.clone());
    }

    fn pull_plug(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            kill_process_group(Pid::from_child(&self.child), Signal::KILL).unwrap();
            self.child.wait().unwrap();
        }
    }

    fn boot_as(kernel: Kernel, number: u8, shared: Arc<TempDir>) -> Self {
        let series = match kernel {
            Kernel::V6_1 => "6.1",
            Kernel::V6_12 => "6.12",
        };
        let assets = quoted(&asset("guest").to_string_lossy());
        let mut child = Command::new(asset("bin/linux-client"))
            .args(["-k", series, "-n", &number.to_string(), "-t", "0", "-w"])
            .arg(shared.path())
            .arg(format!("export ASSETS={assets}; . \"$ASSETS/agent.sh\""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0)
            .spawn()
            .unwrap();
        let (sender, output) = mpsc::channel();
        let pieces = BufReader::new(child.stdout.take().unwrap()).split(0);
        thread::spawn(move || {
            let mut pieces = pieces.map_while(Result::ok);
            pieces.try_for_each(|piece| sender.send(String::from_utf8_lossy(&piece).into()))
        });
        Self {
            patience: SCRIPT_PATIENCE,
            kernel,
            number,
            input: child.stdin.take().unwrap(),
            child,
            output,
            ready: false,
            shared,
        }
    }

    pub fn ip(&self) -> IpAddr {
        [192, 0, 2, 100 + self.number].into()
    }

    /// A path in a directory that the guest sees too, as `$SHARED`.
    pub fn shared(&self, name: &str) -> PathBuf {
        self.shared.path().join(name)
    }

    /// Mounts the root of `server` on `/mnt`.
    #[track_caller]
    pub fn mount(&mut self, server: IpAddr, options: &str) {
        self.run(&format!("mount -t nfs -o '{options}' {server}:/ /mnt"));
    }

    /// Starts the daemons that NFSv3's locks need. Their records outlast a reboot, which they then
    /// announce.
    #[track_caller]
    pub fn start_statd(&mut self) {
        self.run(
            r#"mkdir -p /run/rpcbind "$SHARED"/statd/{sm,sm.bak}
               mount --bind "$SHARED/statd" /var/lib/nfs
               { rpcbind; rpc.statd; } &>/dev/null"#,
        );
    }

    /// Asks once for a write lock on one byte, and gives whether it was granted.
    #[track_caller]
    pub fn try_lock(&mut self, path: &str, offset: u64) -> bool {
        self.run(&format!(r#"perl "$ASSETS/try-lock.pl" {path} {offset}"#)) == "granted"
    }

    /// Runs the POSIX conformance suite on `/mnt`. Only the `excused` tests may fail.
    #[track_caller]
    pub fn pjdfstest(&mut self, excused: &[&str]) {
        let script = r#"cd /mnt; NO_COLOR=1 pjdfstest -c "$ASSETS/pjdfstest.toml" -p /mnt"#;
        let report = self.attempt(script).stdout;
        let (passed, others): (Vec<_>, Vec<_>) =
            (report.lines().map(str::trim_end)).partition(|line| line.ends_with(" ok"));
        eprintln!("{}", others.join("\n"));
        let failed: Vec<_> = (others.iter().filter(|line| line.ends_with(" FAILED")))
            .filter_map(|line| line.split_whitespace().next())
            .filter(|name| !excused.contains(name))
            .collect();
        assert_eq!(failed, [""; 0]);
        assert!(passed.len() + excused.len() >= PJDFSTEST_TESTS);
    }

    /// Makes `/tmp/NAME` in the guest, with bytes that depend only on the name.
    #[track_caller]
    pub fn make_noise(&mut self, name: &str, length: u64) {
        let seed = name
            .bytes()
            .fold(0, |seed: u64, byte| seed.rotate_left(8) ^ u64::from(byte));
        std::fs::write(self.shared(name), noise(seed, length as usize)).unwrap();
        self.run(&format!(
            r#"dd status=none bs=1M if="$SHARED/{name}" of=/tmp/{name}"#
        ));
    }

    /// Runs the file system exerciser on `/mnt`, with all operations that the mount can do.
    #[track_caller]
    pub fn fsx(&mut self, operations: u32, seed: u64) {
        let output = self.run(&format!(
            r#"cp "$ASSETS/fsx.toml" /tmp
               grep -q ' /mnt .*vers=4.2' /proc/mounts || sed -i '/need NFSv4.2/,$d' /tmp/fsx.toml
               fsx -N {operations} -S {seed} -f /tmp/fsx.toml -P /tmp /mnt/fsx 2>&1 | tail -n 40"#
        ));
        assert!(output.contains("All operations completed A-OK"), "{output}");
    }

    /// Drops every frame to and from the guest, or stops doing so.
    pub fn set_silent(&self, silent: bool) {
        let bridge = if silent { "nomaster" } else { "master br0" };
        shell(&format!("ip link set tap{} {bridge}", self.number));
    }

    /// Runs a script, every command of which must succeed, and returns its trimmed output.
    /// `cold` empties the guest's caches, and `$ASSETS` is `tests/guest`.
    #[track_caller]
    pub fn run(&mut self, script: &str) -> String {
        self.attempt(script).ok().trim().into()
    }

    /// Runs a script that stops at its first failing command. Both outputs are in `stdout`.
    #[track_caller]
    pub fn attempt(&mut self, script: &str) -> Outcome {
        self.exchange(script, &format!("strictly {}", quoted(script)))
    }

    /// Runs a command in the shell that all scripts inherit from, as in `exec 3>/mnt/file`.
    #[track_caller]
    pub fn keep(&mut self, command: &str) {
        self.exchange(command, command).ok();
    }

    /// Starts a script in the background.
    #[track_caller]
    pub fn spawn(&mut self, job: &str, script: &str) {
        let files = format!("\"$SHARED\"/{job}");
        self.run(&format!(
            "(set +e; trap - ERR; strictly {} &>{files}.out; echo $? >{files}.status) &",
            quoted(script)
        ));
    }

    /// How a background script ended, if it has. Each end is reported once.
    pub fn finished(&self, job: &str) -> Option<Outcome> {
        let status = self.shared(&format!("{job}.status"));
        let code = std::fs::read_to_string(&status).ok()?.trim().parse().ok()?;
        std::fs::remove_file(status).unwrap();
        let output = std::fs::read(self.shared(&format!("{job}.out"))).unwrap();
        Some(self.outcome(job, code, String::from_utf8_lossy(&output).into()))
    }

    #[track_caller]
    pub fn join(&self, job: &str) -> Outcome {
        wait_for(&format!("the end of {job}"), || self.finished(job))
    }

    #[track_caller]
    fn exchange(&mut self, name: &str, command: &str) -> Outcome {
        if !std::mem::replace(&mut self.ready, true) {
            self.answer("the boot").ok();
            // The emulated clock starts at a whole second.
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
            self.keep(&format!(
                "export SHARED=$PWD; cd /; dmesg -C; date -s @{now:.3} >/dev/null"
            ));
        }
        let start = Instant::now();
        write!(self.input, "{command}\0").unwrap();
        let outcome = self.answer(name);
        let first_line = name.trim().lines().next().unwrap_or_default();
        eprintln!(
            "client{} {:>7.1?}  {first_line}",
            self.number,
            start.elapsed()
        );
        outcome
    }

    #[track_caller]
    fn answer(&self, name: &str) -> Outcome {
        let next = || self.output.recv_timeout(self.patience);
        match next().and_then(|output| Ok((output, next()?))) {
            Ok((output, code)) => self.outcome(name, code.parse().expect(&output), output),
            Err(error) => panic!("client{} did not finish `{name}`: {error}", self.number),
        }
    }

    fn outcome(&self, name: &str, code: i32, stdout: String) -> Outcome {
        Outcome {
            name: format!("client{}: {name}", self.number),
            code: Some(code),
            stdout,
            stderr: String::new(),
        }
    }
}

/// Dropping a guest pulls its plug: it unmounts and returns nothing.
impl Drop for Guest {
    fn drop(&mut self) {
        if thread::panicking()
            && write!(self.input, "dmesg | grep -v drop_caches | tail -n 20\0").is_ok()
        {
            let log = self.output.recv_timeout(Duration::from_secs(5));
            eprintln!("--- client{}\n{}", self.number, log.unwrap_or_default());
        }
        self.pull_plug();
    }
}

/// Linux 6.12 on NFSv4.2, and Linux 6.1 on NFSv4.1, with the cluster on `/mnt`.
pub fn two_clients(cluster: &Cluster) -> (Guest, Guest) {
    let [mut old, mut new] = [Kernel::V6_1, Kernel::V6_12].map(Guest::boot);
    new.mount(cluster.nfs_ip(), "defaults");
    old.mount(cluster.nfs_ip(), "vers=4.1");
    (new, old)
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
