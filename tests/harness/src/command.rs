//! Commands that run to their end.

use std::{
    env,
    path::PathBuf,
    process::{Command, Stdio},
};

/// The secret of every cluster that the harness starts.
pub const SECRET: &str = "a secret for tests alone";

/// The binary that cargo built beside the test, unless `TEST_WEFT` names another.
pub fn binary() -> PathBuf {
    env::var_os("TEST_WEFT").map_or_else(
        || {
            env::current_exe()
                .unwrap()
                .parent()
                .unwrap()
                .with_file_name("weft")
        },
        PathBuf::from,
    )
}

/// Keeps the caller's own `WEFT_*` variables from a command.
pub(crate) fn scrubbed(mut command: Command) -> Command {
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"WEFT_") {
            command.env_remove(name);
        }
    }
    // The machine's own rpcbind is no test's to change.
    if !crate::network::is_isolated() {
        command.env("WEFT_NO_PORTMAP", "true");
    }
    command.stdin(Stdio::null());
    command
}

/// The `weft` command, with no arguments and no secret.
pub fn weft() -> Command {
    scrubbed(Command::new(binary()))
}

#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    let words = command.get_args().map(|word| word.to_string_lossy());
    let words = words.collect::<Vec<_>>().join(" ");
    let name = format!("{} {words}", command.get_program().display());
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{name}: {error}"));
    Outcome {
        name,
        code: output.status.code(),
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

/// Runs a script, every command of which must succeed, and returns its output.
#[track_caller]
pub fn shell(script: &str) -> String {
    run(Command::new("bash").args(["-euo", "pipefail", "-c", script])).ok()
}

#[derive(Debug)]
#[must_use]
pub struct Outcome {
    pub(crate) name: String,
    /// None if a signal ended the command.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Asserts success and returns the standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        let Self {
            name,
            code,
            stdout,
            stderr,
        } = self;
        assert!(
            code == Some(0),
            "`{name}` ended with {code:?}\n{stdout}{stderr}"
        );
        stdout
    }

    /// Asserts a failure whose whole error output is one line that holds each of `words`.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) {
        assert!(matches!(self.code, Some(1 | 2)), "{self:#?}");
        assert_eq!(self.stderr.lines().count(), 1, "{self:#?}");
        for word in words {
            assert!(self.stderr.contains(word), "no {word:?} in {self:#?}");
        }
    }
}
