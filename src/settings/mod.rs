//! Makes every flag a `WEFT_*` variable and a key in `--config FILE`, from clap's model alone.
//!
//! The command line wins over a variable, and a variable over the file. Values from the last two
//! are checked here, where their origin can be named, and then added to the command line.

mod file;
mod text;

use std::{collections::BTreeSet, ffi::OsString, path::PathBuf};

use anyhow::{Result, anyhow, bail};
use clap::{Arg, ArgAction, Command, parser::ValueSource};

pub use text::read as read_text;

/// The help heading of flags that tell a verb to change something. They count only on the command
/// line, so that a server's `WEFT_COPIES` cannot turn a look at a policy into a change of it.
pub const CHANGES: &str = "Changes";

/// What a variable or a key gives for one flag.
struct Setting {
    /// Where to look for it, for error messages.
    origin: String,
    values: Vec<OsString>,
}

/// Returns the command line `words` with the flags that variables and the config file add to it.
pub fn complete(
    command: Command,
    mut words: Vec<OsString>,
    variable: impl Fn(&str) -> Option<OsString>,
) -> Result<Vec<OsString>> {
    let mut command = command.ignore_errors(true);
    command.build();
    // A request for help, or a mistake, is left for the real parse to report.
    let Ok(matches) = command.try_get_matches_from_mut(&words) else {
        return Ok(words);
    };
    let (mut verb, mut given) = (&command, &matches);
    while let Some((name, inner)) = given.subcommand() {
        (verb, given) = (verb.find_subcommand(name).unwrap_or(verb), inner);
    }
    if verb.has_subcommands() {
        return Ok(words);
    }

    // Compose and systemd pass a variable that has no value as an empty one.
    let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
    let path = given.get_one::<PathBuf>("config").cloned();
    let mut keys = match path.or_else(|| variable("WEFT_CONFIG").map(PathBuf::from)) {
        Some(path) => file::read(&path, &known_keys(&command))?,
        None => Default::default(),
    };
    let mut added = Vec::new();
    for (long, flag) in flags(verb) {
        if given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) {
            continue;
        }
        let origin = format!("WEFT_{}", long.to_uppercase().replace('-', "_"));
        let setting = variable(&origin).map(|value| Setting {
            origin,
            values: vec![value],
        });
        if let Some(setting) = setting.or_else(|| keys.remove(long)) {
            let words = to_words(long, flag, &setting.values);
            added.extend(words.map_err(|error| error.context(setting.origin))?);
        }
    }
    let end = words
        .iter()
        .position(|word| word == "--")
        .unwrap_or(words.len());
    words.splice(end..end, added);
    Ok(words)
}

/// The flags of a verb that can be set, by their long names.
fn flags(verb: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    use ArgAction::{Append, Set, SetTrue};
    verb.get_arguments()
        .filter(|flag| matches!(flag.get_action(), Set | Append | SetTrue))
        .filter(|flag| flag.get_help_heading() != Some(CHANGES))
        .filter_map(|flag| Some((flag.get_long()?, flag)))
        .filter(|(long, _)| *long != "config")
}

/// The flags of all verbs, since one file may serve a server and the admin verbs beside it.
fn known_keys(command: &Command) -> BTreeSet<&str> {
    let own = flags(command).map(|(long, _)| long);
    own.chain(command.get_subcommands().flat_map(known_keys))
        .collect()
}

fn to_words(long: &str, flag: &Arg, values: &[OsString]) -> Result<Vec<OsString>> {
    match (flag.get_action(), values) {
        (ArgAction::SetTrue, [value]) => {
            let word = switch(&value.to_string_lossy())?.then(|| format!("--{long}").into());
            Ok(word.into_iter().collect())
        }
        (ArgAction::Append, _) | (_, [_]) => values
            .iter()
            .map(|value| to_word(long, flag, value))
            .collect(),
        _ => bail!("give one value, not a list"),
    }
}

fn switch(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => bail!("invalid value '{text}': use true or false"),
    }
}

/// Spells `--long=value`, once the flag's own parser has accepted the value.
fn to_word(long: &str, flag: &Arg, value: &OsString) -> Result<OsString> {
    let value = value
        .to_str()
        .map_or(value.as_os_str(), |text| text.trim().as_ref());
    let mut word = OsString::from(format!("--{long}="));
    word.push(value);
    let alone = Arg::new("value")
        .long(long.to_owned())
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter())
        .ignore_case(flag.is_ignore_case_set());
    let check = Command::new("weft").no_binary_name(true).arg(alone);
    let Err(error) = check.try_get_matches_from([&word]) else {
        return Ok(word);
    };
    let choices = flag.get_possible_values();
    let choices: Vec<&str> = choices.iter().map(|choice| choice.get_name()).collect();
    let reason = match std::error::Error::source(&error) {
        Some(source) => source.to_string(),
        None if choices.is_empty() => error.kind().to_string(),
        None => format!("use {}", choices.join(" or ")),
    };
    Err(anyhow!("invalid value '{}': {reason}", value.display()))
}

#[cfg(test)]
mod tests;
