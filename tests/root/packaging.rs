//! The Debian package and the Kubernetes manifests.

use std::{fs, process::Command};

use weft_harness::{asset, binary, isolated, noise, shell};

use crate::support::with_tools;

#[test]
fn the_installed_package_serves_files_as_its_units_would() {
    isolated(|| {
        let scratch = tempfile::tempdir().unwrap();
        fs::write(scratch.path().join("file"), noise(1, 3 << 20)).unwrap();
        // The installation goes into layers that end with the test's mount namespace.
        shell(&format!(
            "cd {}; '{}' '{}'
             for top in etc usr var; do
               mkdir $top $top.work
               mount -t overlay -o lowerdir=/$top,upperdir=$top,workdir=$top.work overlay /$top
             done
             dpkg --no-triggers -i weft_*.deb
             systemd-analyze verify --man=no weft-mds.service weft-ds.service 2>verdict
             if grep weft verdict; then false; fi
             zgrep -q 'service.-address' /usr/share/man/man1/weft-mds.1.gz
             bash -c '. /usr/share/bash-completion/completions/weft; complete -p weft'
             install -d -o weft /var/lib/weft",
            scratch.path().display(),
            asset("../deploy/make-deb").display(),
            binary().display(),
        ));
        let servers = ["mds", "ds"].map(|role| {
            let unit =
                fs::read_to_string(format!("/lib/systemd/system/weft-{role}.service")).unwrap();
            let start = unit
                .lines()
                .find_map(|line| line.strip_prefix("ExecStart="));
            Command::new("setpriv")
                .args(["--reuid=weft", "--regid=weft", "--init-groups"])
                .args(start.unwrap().split(' '))
                .current_dir("/")
                .spawn()
                .unwrap()
        });
        shell(&format!(
            "cd {}; PATH=/usr/bin
             weft status --config /etc/weft/weft.toml --wait 2min
             weft put file nfs://127.0.0.1/file
             weft get nfs://127.0.0.1/file copy
             cmp file copy
             weft doctor nfs://127.0.0.1/",
            scratch.path().display()
        ));
        for mut server in servers {
            server.kill().unwrap();
            server.wait().unwrap();
        }
        shell(
            "dpkg --no-triggers --purge weft; test ! -e /usr/bin/weft -a -s /etc/weft/secret -a -d /var/lib/weft/ds",
        );
    });
}

#[test]
fn the_kubernetes_manifests_render_and_fit_the_schemas() {
    let scratch = tempfile::tempdir().unwrap();
    let verdicts = with_tools(&format!(
        "cd {0}; kubectl kustomize '{1}' >all.yaml; echo --- | cat - '{1}/restore.yaml' >>all.yaml
         kubernetes-validate --strict all.yaml",
        scratch.path().display(),
        asset("../deploy/kubernetes").display()
    ));
    let rendered = fs::read_to_string(scratch.path().join("all.yaml")).unwrap();
    let resources = rendered.matches("\nkind: ").count();
    assert_eq!(
        verdicts.matches(" passed ").count(),
        resources,
        "{verdicts}"
    );
}
