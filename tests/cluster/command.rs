//! The command itself: its output, settings and errors.

use weft_harness::{run, weft};

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let outcome = run(weft().args(["completions", "bash"]).stdout(writer));
    assert_eq!((outcome.code, &*outcome.stderr), (Some(141), ""));
}
