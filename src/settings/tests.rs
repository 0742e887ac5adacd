use clap::{CommandFactory, Parser};

use super::*;

#[derive(Parser)]
struct Sample {
    #[arg(long, global = true)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    Serve {
        #[arg(long)]
        dir: PathBuf,
        #[arg(long, value_delimiter = ',')]
        allow: Vec<ipnet::IpNet>,
        #[arg(long, default_value_t = 3)]
        ds_count: u8,
        #[arg(long)]
        no_layouts: bool,
        name: Option<String>,
    },
    Show {
        #[arg(long)]
        json: bool,
    },
}

/// The completed command line after `weft serve --config FILE`, or the error.
fn serve(file: &[u8], variables: &[(&str, &str)], rest: &[&str]) -> String {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("weft.toml");
    std::fs::write(&path, file).unwrap();
    let start = ["weft", "serve", "--config", path.to_str().unwrap()];
    let words = start.iter().chain(rest).map(OsString::from).collect();
    let variable = |name: &str| Some(variables.iter().find(|pair| pair.0 == name)?.1.into());
    match complete(Sample::command(), words, variable) {
        Ok(words) => words[start.len()..]
            .join(" ".as_ref())
            .into_string()
            .unwrap(),
        Err(error) => format!("{error:#}").replace(&format!("{}/", dir.path().display()), ""),
    }
}

const FILE: &str = "# é\ndir = 'données'\nallow = ['192.0.2.0/24', '::1/128']\nds_count = 0x10\n\
                    no-layouts = true\njson = true\n";
const WORDS: &str = "--dir=données --allow=192.0.2.0/24 --allow=::1/128 --ds-count=16 --no-layouts";

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    for mark in ["", "\u{feff}"] {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", FILE.replace('\n', end));
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.clone().into_bytes(), little, big] {
                assert_eq!(serve(&bytes, &[], &[]), WORDS, "{bytes:?}");
            }
        }
    }
}

#[test]
fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let variables = [
        ("WEFT_DS_COUNT", "5"),
        ("WEFT_ALLOW", "127.0.0.0/8"),
        ("WEFT_NO_LAYOUTS", "No"),
        ("WEFT_DIR", ""),
    ];
    assert_eq!(
        serve(FILE.as_bytes(), &variables, &["--ds-count", "7", "--", "x"]),
        "--ds-count 7 --dir=données --allow=127.0.0.0/8 -- x"
    );
}

#[test]
fn a_mistake_in_the_file_is_named_with_its_line() {
    for (line, message) in [
        (
            &b"ds-cuont = 2"[..],
            "unknown key `ds-cuont`; the nearest known key is `ds-count`",
        ),
        (
            b"ds-count = 300",
            "ds-count: invalid value '300': 300 is not in 0..=255",
        ),
        (b"ds-count = [1, 2]", "ds-count: give one value, not a list"),
        (
            b"no-layouts = 'maybe'",
            "no-layouts: invalid value 'maybe': use true or false",
        ),
        (b"DIR = 'b'", "`DIR` is set twice; remove one"),
        (
            b"[serve]",
            "the file has no sections such as [serve]; put every key at the top",
        ),
        (
            b"# donn\xe9es",
            "this is not UTF-8 or UTF-16 text; save the file as UTF-8",
        ),
    ] {
        let file = [b"dir = 'a'\r\n\r\n", line].concat();
        assert_eq!(
            serve(&file, &[], &[]),
            format!("weft.toml, line 3: {message}")
        );
    }
    for (file, advice) in [
        ("\ndir = /srv", "key = \"value\""),
        ("\ndir =\u{a0}'a'", "no-break"),
        ("\ndir = “a”", "curly quotes"),
    ] {
        let error = serve(file.as_bytes(), &[], &[]);
        assert!(
            error.starts_with("weft.toml, line 2: ") && error.contains(advice),
            "{error}"
        );
    }
}

#[test]
fn a_mistake_in_a_variable_is_named() {
    assert_eq!(
        serve(b"", &[("WEFT_ALLOW", "::1/128,everyone")], &[]),
        "WEFT_ALLOW: invalid value '::1/128,everyone': invalid IP address syntax"
    );
}
