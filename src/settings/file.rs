//! The config file: TOML with one top-level key for each flag.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::de::{DeTable, DeValue};

use super::{Setting, text};

/// Returns the file's settings by flag name.
pub fn read(path: &Path, known: &BTreeSet<&str>) -> Result<BTreeMap<String, Setting>> {
    let text = text::read(path)?;
    let place = |offset| format!("{}, line {}", path.display(), text::line_at(&text, offset));
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(text::line_at(&text, offset) - 1);
        let reason = error.message().trim().replace('\n', ", ");
        anyhow!(
            "{}: {reason}; {}",
            place(offset),
            advice(line.unwrap_or_default())
        )
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut settings = BTreeMap::new();
    for (key, value) in entries {
        let (place, key) = (place(key.span().start), key.get_ref());
        let long = key.to_lowercase().replace('_', "-");
        ensure!(
            !value.get_ref().is_table(),
            "{place}: the file has no sections such as [{key}]; put every key at the top"
        );
        ensure!(
            known.contains(long.as_str()),
            "{place}: unknown key `{key}`; the nearest known key is `{}`",
            nearest(&long, known)
        );
        let origin = format!("{place}: {key}");
        let values = match value.get_ref() {
            DeValue::Array(items) => items.iter().map(|item| scalar(item.get_ref())).collect(),
            single => scalar(single).map(|value| vec![value]),
        };
        let values = values.context(origin.clone())?;
        let earlier = settings.insert(long, Setting { origin, values });
        ensure!(
            earlier.is_none(),
            "{place}: `{key}` is set twice; remove one"
        );
    }
    Ok(settings)
}

/// Text pasted from a document may only look like TOML.
fn advice(line: &str) -> &'static str {
    if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "the line has a no-break or other special space; type a plain one"
    } else if line.contains(['“', '”', '‘', '’']) {
        "the line has curly quotes; type straight ones"
    } else {
        "write each setting as key = \"value\""
    }
}

fn nearest<'a>(key: &str, known: &BTreeSet<&'a str>) -> &'a str {
    let likeness = |name: &str| strsim::jaro_winkler(key, name);
    let best = known
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    best.copied().unwrap_or_default()
}

/// A value as it would be typed after its flag.
fn scalar(value: &DeValue<'_>) -> Result<OsString> {
    let text = match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix())?.to_string()
        }
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(value) => value.to_string(),
        other => bail!(
            "give text, a number, true or false here, not a {}",
            other.type_str()
        ),
    };
    Ok(text.into())
}
