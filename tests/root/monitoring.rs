//! The metrics before `promtool`, and the status page in a browser.

use std::{collections::BTreeSet, fs, net::IpAddr};

use weft_harness::{Cluster, asset, isolated, noise, shell, wait_for};

use crate::support::with_tools;

/// A name that would be markup, a second series and a terminal's command if it were let through.
const ZONE: &str = "<img src=x onerror=alert(1)>\"} 1\nweft_forged 1\x1b[2J";

fn used_cluster() -> Cluster {
    let cluster = Cluster::of(3, 2)
        .copies(2)
        .ds_args(&["--zone", ZONE])
        .start();
    fs::write(cluster.local("file"), noise(1, 3 << 20)).unwrap();
    cluster
        .weft(&["put", "file", &cluster.url("private-name")])
        .ok();
    cluster
        .weft(&["ls", &cluster.url("absent")])
        .fails_with(&["no such"]);
    cluster.wait_healthy();
    cluster
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words
        .filter(|word| word.starts_with("weft_") && !word.ends_with('_'))
        .collect()
}

#[test]
fn promtool_accepts_the_metrics_and_all_that_are_used_exist() {
    isolated(|| {
        let cluster = used_cluster();
        let mut served = BTreeSet::new();
        for node in cluster.mds.iter().chain(&cluster.ds) {
            let (text, path) = (node.get("/metrics"), cluster.local("metrics"));
            fs::write(&path, &text).unwrap();
            with_tools(&format!("promtool check metrics <{}", path.display()));
            assert!(!text.contains('\x1b'));
            let series = text
                .lines()
                .filter_map(|line| line.split(['{', ' ']).next());
            served.extend(series.map(String::from));
        }
        assert!(!served.contains("weft_forged"));
        assert!(!cluster.weft(&["status"]).ok().contains('\x1b'));
        for file in [
            "deploy/monitoring/alerts.yaml",
            "deploy/monitoring/dashboard.json",
            "docs/operations.md",
        ] {
            let text = fs::read_to_string(asset("..").join(file)).unwrap();
            assert!(metric_names(&text).len() > 10);
            for name in metric_names(&text) {
                let exists = served.contains(name) || served.contains(&format!("{name}_count"));
                assert!(exists, "{file} uses {name}");
            }
        }
    });
}

#[test]
fn alerts_fire_when_they_should_and_the_dashboard_s_queries_parse() {
    let dashboard = fs::read_to_string(asset("../deploy/monitoring/dashboard.json")).unwrap();
    let dashboard = dashboard.replace("$__rate_interval", "1m");
    let dashboard: serde_json::Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = (queries.enumerate())
        .map(|(n, query)| serde_json::json!({ "record": format!("query{n}"), "expr": query["expr"] }))
        .collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    let groups = serde_json::json!({ "groups": [{ "name": "dashboard", "rules": rules }] });
    fs::write(&file, groups.to_string()).unwrap();
    with_tools(&format!(
        "cd '{}'; promtool check rules --lint-fatal ../deploy/monitoring/alerts.yaml {}
         promtool test rules root/alerts-test.yaml",
        asset(".").display(),
        file.path().display()
    ));
}

/// The document after its script has run, once it says `summary`.
fn rendered(server: IpAddr, summary: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    wait_for(summary, || {
        let page = shell(&format!(
            "timeout 300 chromium --headless --no-sandbox --disable-gpu --user-data-dir={} \
             --virtual-time-budget=2500 --dump-dom http://{server}:9049/",
            profile.path().display()
        ));
        page.contains(&format!(">{summary}</h1>")).then_some(page)
    })
}

#[test]
fn the_page_shows_health_and_then_trouble_with_names_as_text() {
    isolated(|| {
        let mut cluster = used_cluster();
        let leader = cluster.leader();
        let follower = cluster.mds[(leader + 1) % 3].ip();
        let page = rendered(
            follower,
            "Healthy: every server is up and every copy is in sync.",
        );
        let is_named = |index: usize| page.contains(&format!("Leader {}", cluster.mds[index].ip()));
        // The browser can starve the leader into an election.
        assert!(is_named(leader) || is_named(cluster.leader()), "{page}");
        assert_eq!(page.matches(r#"<tr class="up">"#).count(), 2, "{page}");
        assert_eq!(page.matches("is taken").count(), 2, "{page}");
        assert_eq!(page.matches(r#"class="first edge""#).count(), 3, "{page}");
        assert!(
            page.contains("&lt;img src=x") && !page.contains("<img src=x"),
            "{page}"
        );
        assert!(
            !page.contains("private-name") && !page.contains("NaN"),
            "{page}"
        );

        cluster.ds[0].terminate();
        cluster.mds[(leader + 2) % 3].terminate();
        let page = rendered(
            follower,
            "Serving, but 1 metadata server and 1 data server are down.",
        );
        let remedy = format!("<code>weft remove-ds {}", cluster.ds[0].ip());
        assert!(
            page.contains(&remedy) && page.contains(r#"<tr class="down">"#),
            "{page}"
        );
    });
}
