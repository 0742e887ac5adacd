//! Machines as operators have them: names that lead to loopback, no name server, a firewall, and
//! two clusters that want one address.

use std::{fs, net::IpAddr, os::unix::fs::PermissionsExt};

use serde_json::{Value, json};
use weft_harness::{
    Cluster, Guest, Host, Kernel, Node, SECRET, binary, http_get, isolated, run, shell, wait_for,
    wait_until, weft,
};

use crate::partition::holds;

/// A machine with a name, whose only source of names is its own /etc/hosts.
struct Machine<'a> {
    name: &'a str,
    /// The network namespace that it is in.
    network: &'a str,
    hosts: &'a str,
}

impl Machine<'_> {
    /// Has the node run here from now on, and listen on `listen` in place of its own address.
    fn adopt(&self, node: &mut Node, listen: &str) {
        let Self { name, network, .. } = self;
        let file = |suffix| node.dir.with_extension(suffix);
        let hosts = format!("127.0.0.1 localhost\n127.0.1.1 {name}\n");
        let others = self.hosts.lines().filter(|line| !line.ends_with(name));
        fs::write(file("hosts"), hosts + &Vec::from_iter(others).join("\n")).unwrap();
        fs::write(file("nsswitch"), "hosts: files\n").unwrap();
        let script = format!(
            r#"#!/bin/bash
               exec nsenter --net=/run/netns/{network} unshare --mount --uts sh -ec '
                 hostname {name}
                 mount --bind "$0.hosts" /etc/hosts
                 mount --bind "$0.nsswitch" /etc/nsswitch.conf
                 exec "$@"' "$3" '{}' "${{@:1:4}}" {listen} "${{@:6}}""#,
            binary().display()
        );
        fs::write(file("sh"), script).unwrap();
        fs::set_permissions(file("sh"), fs::Permissions::from_mode(0o755)).unwrap();
        node.binary = file("sh");
    }
}

/// Puts the node on a machine of its own.
fn house(node: &mut Node, name: &str, hosts: &str, listen: &str) {
    let network = &node.host.namespace().to_owned();
    let machine = Machine {
        name,
        network,
        hosts,
    };
    machine.adopt(node, listen);
}

fn words(text: &str) -> Vec<String> {
    text.split(' ').map(String::from).collect()
}

fn column(status: &Value, list: &str, key: &str) -> Vec<String> {
    let entries = status[list].as_array().into_iter().flatten();
    let mut column = Vec::from_iter(entries.map(|it| it[key].as_str().unwrap().to_owned()));
    column.sort();
    column
}

fn warns(status: &Value, text: &str) -> bool {
    status["warnings"].to_string().contains(text)
}

#[test]
fn a_cluster_forms_under_debians_host_names_and_says_when_linux_cannot_go_direct() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(3, 2).build();
        let ips = Vec::from_iter(cluster.mds.iter().map(Node::ip));
        let hosts = String::from_iter((1..).zip(&ips).map(|(n, ip)| format!("{ip} node{n}\n")));
        for (n, node) in (1..).zip(&mut cluster.mds) {
            node.args = words("--peers node1,node2,node3 --allow 192.0.2.0/24 --copies 1");
            house(node, &format!("node{n}"), &hosts, &node.ip().to_string());
        }
        let flags = ["--mds node1 --advertise node1", "--mds node2,node3"];
        for (n, node) in cluster.ds.iter_mut().enumerate() {
            let machine = Machine {
                name: &format!("node{}", n + 1),
                network: cluster.mds[n].host.namespace(),
                hosts: &hosts,
            };
            node.args = words(flags[n]);
            machine.adopt(node, "0.0.0.0");
        }
        (cluster.mds.iter_mut().chain(&mut cluster.ds)).for_each(Node::start);
        cluster.wait_status("both data servers, at real addresses", |status| {
            status["healthy"] == true
                && column(status, "ds", "nfs_address") == [0, 1].map(|n| format!("{}:2050", ips[n]))
        });

        let firewall = format!("ip netns exec {} nft", cluster.mds[0].host.namespace());
        shell(&format!(
            "{firewall} 'table ip cut {{ chain in {{ type filter hook input priority 0;
               ip saddr {} tcp dport 2050 reject with tcp reset; }}; }}'",
            guest.ip()
        ));
        let mut write = |version: &str| {
            guest.mount(ips[0], &format!("vers={version},nolock"));
            guest.run(&format!(
                "dd status=none bs=1M count=2 conv=fsync if=/dev/zero of=/mnt/{version}; umount /mnt"
            ));
        };
        write("3");
        write("4.0");
        assert_eq!(cluster.led_status()["warnings"], json!([]));
        write("4.2");
        assert!(warns(
            &cluster.led_status(),
            "cannot use data server node1:7050"
        ));

        shell(&format!("{firewall} flush ruleset"));
        write("4.1");
        cluster.wait_status("direct writes, and no warning", |status| {
            let is_direct = |n: usize| status["ds"][n]["direct_write_bytes"].as_u64() > Some(0);
            is_direct(0) && is_direct(1) && status["warnings"] == json!([])
        });
    });
}

#[test]
fn servers_that_listen_everywhere_need_no_names_and_give_out_no_loopback() {
    isolated(|| {
        let mut founded = Cluster::of(3, 0).build();
        let mut grown = Cluster::of(1, 1).build();
        let join = format!("--join={}", grown.mds_list());
        grown.mds.push(Node::new("mds", &[&join]));
        for (n, node) in founded.mds.iter_mut().chain(&mut grown.mds).enumerate() {
            house(node, &format!("box{n}"), "", "0.0.0.0");
            node.start();
        }
        for cluster in [&founded, &grown] {
            cluster.wait_status("voters that go by their addresses", |status| {
                column(status, "mds", "host").join(",") == cluster.mds_list()
                    && status["leader"].is_string()
                    && !column(status, "mds", "role").contains(&"learner".into())
            });
        }

        let machine = Machine {
            name: "box3",
            network: grown.mds[0].host.namespace(),
            hosts: "",
        };
        grown.ds[0].args = words("--mds 127.0.0.1");
        machine.adopt(&mut grown.ds[0], "127.0.0.1");
        grown.ds[0].start();
        grown.wait_healthy();
        fs::write(grown.local("file"), "data").unwrap();
        grown.weft(&["put", "file", &grown.url("file")]).ok();
        assert!(warns(&grown.led_status(), "that are not loopback"));
        assert!((grown.weft(&["doctor", &grown.url("")]).stdout).contains("layout: none"));
        let mut local = grown.mds[0].host.command(binary());
        run(local.args(["doctor", &grown.url("")])).ok();
    });
}

fn holders(cluster: &Cluster, service: IpAddr) -> usize {
    cluster.mds.iter().filter(|it| holds(it, service)).count()
}

#[test]
fn an_address_that_another_cluster_answers_on_is_left_alone_until_it_is_free() {
    isolated(|| {
        let follow = ["--admin-on-service-address"];
        let mut first = Cluster::of(3, 1)
            .service_address()
            .mds_args(&follow)
            .start();
        let (service, flag) = (
            first.nfs_ip(),
            format!("--service-address={}/24", first.nfs_ip()),
        );
        first.wait_healthy();
        let mut second = Cluster::of(3, 1).mds_args(&[&flag]).start();
        let is_kept_out = |status: &Value| warns(status, "another cluster or host answers");
        assert_eq!(
            second.wait_status("a warning", is_kept_out)["healthy"],
            false
        );
        second.insist(&["transfer-leader"]);

        // Neither cluster's change of leader gives the second the address.
        let at_service = |verb| first.weft(&[verb, "--mds", &service.to_string()]).ok();
        let old = first.leader();
        let probes = |cluster: &Cluster| {
            let logs = String::from_iter(cluster.mds.iter().map(Node::log));
            logs.matches("checking that nobody answers").count()
        };
        let before = probes(&first);
        at_service("transfer-leader");
        let old = first.leader_after(old);
        first.wait_healthy();
        assert!(before > 0 && probes(&first) == before);
        at_service("clients");
        second.wait_status("the next leader's warning", is_kept_out);
        first.mds[old].kill();
        let page = wait_for("the status page", || {
            http_get((service, 9049), "/status.json")
        });
        assert!(
            page.1
                .contains(first.led_status()["cluster"].as_str().unwrap())
        );
        assert!(!(second.mds.iter()).any(|node| node.log().contains("holding the service")));

        first.kill();
        second.wait_healthy();
        assert_eq!(holders(&second, service), 1);
        second.weft(&["ls", &format!("nfs://{service}/")]).ok();
        assert_eq!(http_get((service, 9049), "/healthz"), None);
        second.kill();
    });
}

#[test]
fn a_server_that_starts_beside_the_leader_leaves_it_the_address() {
    isolated(|| {
        let service = Host::spare_ip();
        let mut nodes = [1, 2, 3].map(|_| Node::new("mds", &[]));
        let network = nodes[0].host.namespace().to_owned();
        let machine = Machine {
            name: "box",
            network: &network,
            hosts: "",
        };
        let (first, ls) = (nodes[0].ip(), format!("nfs://{service}/"));
        for (n, node) in nodes.iter_mut().enumerate() {
            node.args = words(&format!(
                "--service-address={service}/24 --allow=192.0.2.0/24"
            ));
            let mut ip = first;
            if n > 0 {
                ip = Host::spare_ip();
                shell(&format!("ip -n {network} address add {ip}/24 dev eth0"));
                node.args.push(format!("--join={first}"));
            }
            machine.adopt(node, &ip.to_string());
        }
        nodes[0].start();
        wait_until("the address", || holds(&nodes[0], service));
        let mut monitor = nodes[0].host.command("ip");
        let events = nodes[0].dir.with_extension("events");
        monitor.args(["monitor", "address"]);
        let mut monitor = monitor
            .stdout(fs::File::create(&events).unwrap())
            .spawn()
            .unwrap();
        wait_until("a renewal", || fs::metadata(&events).unwrap().len() > 0);
        nodes[1..].iter_mut().for_each(Node::start);
        wait_until("three voters", || {
            run(weft().args(["ls", &ls])).ok();
            let mut status = weft();
            status.args(["status", "--mds", &first.to_string()]);
            let status = run(status.env("WEFT_SECRET", SECRET)).stdout;
            status.matches("follower").count() == 2
        });
        monitor.kill().unwrap();
        monitor.wait().unwrap();
        assert!(!fs::read_to_string(events).unwrap().contains("Deleted"));
    });
}
