//! The image and `deploy/compose.yaml`, under the real Linux client.
//!
//! The test starts a Docker engine of its own inside its private network. So nothing can be pulled,
//! the machine's own engine and routes are left alone, and no container outlives the test.

use std::{
    fs,
    process::{Child, Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;
use weft_harness::{
    Churn, Guest, Kernel, asset, binary, http_get, isolated, shell, wait_for, wait_until,
};

use crate::support::MIB;

const SERVICE_IP: [u8; 4] = [172, 30, 49, 10];

/// Replaces files of several stripes, and reads each back from the servers, until told to stop.
const LOAD: &str = r#"until [ -e "$SHARED/stop" ]; do
    n=$((n + 1))
    dd status=none bs=1M conv=fsync if=/tmp/load of=/mnt/load/$((n % 3))
    dd status=none bs=1M iflag=direct if=/mnt/load/$((n % 3)) | cmp - /tmp/load
    sleep 1
  done"#;

#[test]
fn the_compose_cluster_keeps_its_data_through_kills_growth_and_restarts() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let engine = Engine::start();
        engine.build_image();
        engine.run("echo ALLOW=192.0.2.0/24,172.30.49.0/24 >.env; docker-compose up -d");
        wait_healthy(3);
        assert_eq!(
            engine
                .run("docker top deploy_mds1_1 -o uid,pid | awk 'END {print $1}'")
                .trim(),
            "2049"
        );

        guest.run("ip route add 172.30.49.0/24 via 192.0.2.1");
        guest.mount(SERVICE_IP.into(), "defaults");
        guest.make_noise("load", 4 * MIB);
        guest.make_noise("kept", 6 * MIB);
        guest.run("mkdir /mnt/load; dd status=none bs=1M conv=fsync if=/tmp/kept of=/mnt/kept");
        wait_status("direct writes to every data server", |status| {
            servers(status).all(|ds| ds["direct_write_bytes"].as_u64() >= Some(MIB))
        });
        guest.spawn("load", LOAD);
        let churn = Churn::start(&mut guest);

        let leader = wait_healthy(3)["leader"]
            .as_str()
            .unwrap()
            .replace("172.30.49.1", "mds");
        for victim in [&*leader, "ds2"] {
            engine.run(&format!("docker kill deploy_{victim}_1"));
            wait_status("the loss", |status| {
                status["leader"].is_string() && status["healthy"] == false
            });
            churn.wait_progress();
            engine.run(&format!("docker start deploy_{victim}_1"));
            wait_healthy(3);
        }
        engine.run("echo COMPOSE_PROFILES=ds4 >>.env; docker-compose up -d");
        wait_healthy(4);
        for name in ["mds1", "mds2", "mds3", "ds1", "ds2", "ds3", "ds4"] {
            engine.run(&format!("docker restart deploy_{name}_1"));
            wait_until(name, || {
                engine.succeeds(&format!("docker exec deploy_{name}_1 weft ready"))
            });
            wait_healthy(4);
            churn.wait_progress();
        }
        let journal = churn.finish();
        guest.join("load").ok();

        engine.run("docker-compose down; docker-compose up -d");
        wait_healthy(4);
        wait_status("data on every server", |status| {
            servers(status).all(|ds| ds["used_bytes"].as_u64() > Some(0))
        });
        assert_eq!(guest.run("cold; cat /mnt/journal"), journal);
        let hashes = |files| format!("sha256sum {files} | cut -c1-64 | uniq");
        assert_eq!(
            guest.run(&hashes("/mnt/kept /mnt/load/*")),
            guest.run(&hashes("/tmp/kept /tmp/load"))
        );
        wait_until("the health checks", || {
            engine.run("docker ps -qf health=healthy").lines().count() == 7
        });
        let weft = binary().display().to_string();
        let findings = guest.run(&format!(
            "'{weft}' doctor --timeout 1min nfs://172.30.49.10/"
        ));
        assert!(
            findings.contains("mount on /mnt: NFSv4.2 with layouts"),
            "{findings}"
        );
        assert!(findings.contains("it lacks nosuid and nodev"), "{findings}");
        guest.run("umount /mnt");

        remove_a_data_server(&engine);
        back_up_and_restore(&engine);
        guest.mount(SERVICE_IP.into(), "nosuid,nodev");
        assert_eq!(guest.run("cat /mnt/journal"), journal);
        assert_eq!(
            guest.run(&hashes("/mnt/kept")),
            guest.run(&hashes("/tmp/kept"))
        );
        engine.run("SECRET=x ADDRESS=x MDS=x docker-compose -f compose.host.yaml config -q");
    });
}

fn remove_a_data_server(engine: &Engine) {
    engine.run(
        "for verb in drain remove-ds; do docker exec deploy_mds1_1 weft $verb 172.30.49.24; done",
    );
    wait_until("it to idle", || {
        http_get(([172, 30, 49, 24], 9050), "/readyz").is_some_and(|it| it.1.contains("removed"))
    });
    let state = engine.run("docker inspect -f '{{.State.Status}} {{.RestartCount}}' deploy_ds4_1");
    assert_eq!(state.trim(), "running 0");
}

/// Runs every command of the deployment guide's section.
fn back_up_and_restore(engine: &Engine) {
    let guide = fs::read_to_string(asset("../docs/deployment.md")).unwrap();
    let (_, section) = guide
        .split_once("### Backup and restore under Compose")
        .unwrap();
    let blocks = section
        .split("\n#")
        .next()
        .unwrap()
        .split("```sh\n")
        .skip(1);
    let before = wait_healthy(3);
    for block in blocks.map(|rest| rest.split("```").next().unwrap()) {
        engine.run(&block.replace("docker compose", "docker-compose"));
    }
    engine.run("test -s mds1.old/store.redb");
    let after = wait_status("three metadata servers again", |status| {
        status["healthy"] == true && status["mds"].as_array().unwrap().len() == 3
    });
    assert_eq!(after["cluster"], before["cluster"]);
    assert_ne!(after["mds"][0]["id"], before["mds"][0]["id"]);
}

fn servers(status: &Value) -> impl Iterator<Item = &Value> {
    status["ds"].as_array().into_iter().flatten()
}

#[track_caller]
fn wait_status(what: &str, condition: impl Fn(&Value) -> bool) -> Value {
    wait_for(what, || {
        let (_, json) = http_get((SERVICE_IP, 9049), "/status.json")?;
        serde_json::from_str(&json).ok().filter(&condition)
    })
}

#[track_caller]
fn wait_healthy(ds_count: usize) -> Value {
    wait_status("a healthy cluster", |status| {
        status["healthy"] == true && servers(status).count() == ds_count
    })
}

struct Engine {
    daemon: Child,
    scratch: TempDir,
}

impl Engine {
    fn start() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path().display();
        shell(&format!(
            "cd {dir}; echo '{{}}' >daemon.json; cp -r '{}' deploy; rm -f deploy/.env",
            asset("../deploy").display()
        ));
        let log = fs::File::create(scratch.path().join("engine.log")).unwrap();
        let daemon = Command::new("dockerd")
            .args([
                "--config-file=daemon.json",
                "--host=unix:///run/test-docker.sock",
            ])
            .args(["--bridge=none", "--iptables=false", "--log-level=error"])
            .arg(format!("--data-root={dir}/engine"))
            .current_dir(&scratch)
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        let engine = Self { daemon, scratch };
        wait_until("the engine", || engine.succeeds("docker version"));
        engine
    }

    /// The Dockerfile's last stage, after a first that holds the binary under test.
    fn build_image(&self) {
        let recipe = fs::read_to_string(asset("../deploy/Dockerfile")).unwrap();
        let last = &recipe[recipe.rfind("\nFROM ").unwrap()..];
        let recipe = format!("FROM scratch AS build\nADD rootfs.tar /{last}");
        fs::write(self.scratch.path().join("Dockerfile"), recipe).unwrap();
        self.run(&format!(
            "./make-rootfs '{}' ../rootfs; cd ..; mkdir context; mv Dockerfile context
             tar --xattrs --numeric-owner -cf context/rootfs.tar rootfs
             docker build -t weft context",
            binary().display()
        ));
    }

    /// Runs a script in the copy of `deploy`.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        let (began, dir) = (std::time::Instant::now(), self.scratch.path().display());
        let output = shell(&format!(
            "cd {dir}/deploy; unset DOCKER_CONTEXT IMAGE ALLOW
             export DOCKER_HOST=unix:///run/test-docker.sock COMPOSE_HTTP_TIMEOUT=300
             export COMPOSE_COMPATIBILITY=true
             {script}"
        ));
        eprintln!(
            "docker  {:>7.1?}  {}",
            began.elapsed(),
            script.lines().next().unwrap()
        );
        output
    }

    fn succeeds(&self, command: &str) -> bool {
        !self
            .run(&format!("if {command} &>/dev/null; then echo yes; fi"))
            .is_empty()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        let logs = "tail ../engine.log; docker ps -a; docker-compose logs --no-color --tail 25";
        let show = if std::thread::panicking() { logs } else { "" };
        let stop = format!(
            "docker ps -aq | xargs -r docker rm -f; kill {}",
            self.daemon.id()
        );
        eprintln!("{}", self.run(&format!("set +e\n{show}\n{stop}; true")));
        self.daemon.wait().unwrap();
    }
}
