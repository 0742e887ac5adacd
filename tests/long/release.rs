//! Earlier releases, built from Git.

use std::{env, path::PathBuf};

use weft_harness::{INSIDE, asset, shell};

/// Release 0.1.0.
const FIRST_COMMIT: &str = "39541dc";

/// The first release's binary, which is built once unless `TEST_OLD_WEFT` names it. `profile` is
/// `dev` or `dist`; that release's own `release` profile had the settings of `dist`.
pub fn first(profile: &str) -> PathBuf {
    if let Some(path) = env::var_os("TEST_OLD_WEFT") {
        return path.into();
    }
    let (flag, output) = match profile {
        "dist" => ("--release", "release"),
        _ => ("", "debug"),
    };
    // Inside `isolated` there is no network, and the build has been done.
    let may_build = env::var_os(INSIDE).is_none();
    let path = shell(&format!(
        r#". '{}'; old=$cache/weft-{FIRST_COMMIT}-{profile}
           if [[ ! -x $old ]] && {may_build}; then
             rm -rf "$old.build"; mkdir -p "$old.build"
             git -C "$tests/.." archive {FIRST_COMMIT} | tar -x -C "$old.build"
             (cd "$old.build"; CARGO_INCREMENTAL=0 cargo build --locked {flag} --target-dir target)
             mv "$old.build/target/{output}/weft" "$old"; rm -rf "$old.build"
           fi
           echo "$old""#,
        asset("bin/paths.sh").display()
    ));
    path.trim().into()
}
