//! One key and its value, from a config file, `--set` or a log's `set` line. All three are applied
//! the same way, one at a time, so that an error can always say where it comes from.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use toml::de::{DeTable, DeValue};

use crate::adapter::Target;
use crate::program::{limits, suggestion};
use crate::text::{line_of, toml_error};
use crate::{bad_input, paste};

/// The one table whose keys are the user's to choose. They may hold dots.
const OPTIONS: &str = "cluster.options";

#[derive(Clone, Debug)]
pub struct Setting {
    pub key: String,
    /// The ways to read the value. The first that fits the key is taken.
    readings: Vec<Value>,
    /// The value as it was given, if that was as text.
    typed: Option<String>,
    /// Such as `nightly.toml:12`.
    origin: String,
}

impl Setting {
    /// From unquoted text, which may be a TOML value, a string, or a list with commas.
    pub fn from_text(key: &str, text: &str, origin: String) -> Self {
        let typed =
            serde_json::from_str(text).ok().or_else(|| serde_json::to_value(text.parse::<toml::Value>().ok()?).ok());
        let list = text.split(',').map(str::trim).filter(|item| !item.is_empty()).collect();
        let readings = typed.filter(|value| !value.is_null()).into_iter().chain([Value::from(text), list]).collect();
        Self { typed: Some(text.to_owned()), ..Self::new(key, readings, origin) }
    }

    /// Letter case does not count, but in the system's own options and where a value can have any.
    fn new(key: &str, mut readings: Vec<Value>, origin: String) -> Self {
        let (key, lower) = (key.trim(), key.trim().to_ascii_lowercase());
        let key = if is_option(&lower) { format!("{OPTIONS}{}", &key[OPTIONS.len()..]) } else { lower };
        let loose = readings.iter().filter_map(|value| serde_json::from_str(&value.to_string().to_lowercase()).ok());
        let words = readings.iter().filter_map(|value| value.as_str()?.trim().to_lowercase().parse::<bool>().ok());
        readings.extend(loose.map(trimmed).chain(words.map(Value::from)).collect::<Vec<_>>());
        Self { key, readings, typed: None, origin }
    }

    pub fn from_flag(text: &str) -> Result<Self> {
        let (key, value) =
            text.split_once('=').ok_or_else(|| bad_input!("--set {text}: the form is --set KEY=VALUE"))?;
        Ok(Self::from_text(key, value.trim(), format!("--set {text}")))
    }

    /// Every value in a TOML document, in the order of its lines.
    pub fn from_toml(text: &str, name: &str) -> Result<Vec<Self>> {
        let wrong = |error: toml::de::Error| toml_error(&error, text, name);
        let values = serde_json::to_value(text.parse::<toml::Table>().map_err(wrong)?)?;
        let mut found = Vec::new();
        leaves(DeTable::parse(text).map_err(wrong)?.get_ref(), &values, "", &mut found);
        found.sort_by_key(|(offset, ..)| *offset);
        if let Some((offset, ..)) = found.get(limits::SETTINGS) {
            return Err(bad_input!(
                "{name}:{}: the config has more than {} keys",
                line_of(text, *offset),
                limits::SETTINGS
            ));
        }
        let mut seen = BTreeSet::new();
        let mut own_keys = found.iter().filter(|(_, key, value)| !value.is_object() && !is_option(&key.to_lowercase()));
        if let Some((offset, key, _)) = own_keys.find(|(_, key, _)| !seen.insert(key.to_lowercase())) {
            return Err(bad_input!(
                "{name}:{}: duplicate key `{key}`: letter case does not count",
                line_of(text, *offset)
            ));
        }
        let settings = found.into_iter().map(|(offset, key, value)| {
            let as_text = (is_option(&key.to_ascii_lowercase()) && (value.is_number() || value.is_boolean()))
                .then(|| Value::from(value.to_string()));
            Self::new(&key, [value].into_iter().chain(as_text).collect(), format!("{name}:{}", line_of(text, offset)))
        });
        Ok(settings.collect())
    }

    pub fn defaults_of(target: &dyn Target) -> Result<Vec<Self>> {
        Self::from_toml(target.profile().defaults, "the target's defaults.toml")
    }

    pub fn fits_a_log(&self) -> bool {
        self.key.starts_with("cluster.") || self.key.starts_with("detector.")
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        let odd = paste::look_alike(&self.key).or_else(|| paste::look_alike(self.text()?));
        bad_input!("{}: {cause}{}", self.origin, odd.map(|odd| format!("; it holds {odd}")).unwrap_or_default())
    }

    pub fn text(&self) -> Option<&str> {
        self.readings.iter().find_map(Value::as_str)
    }

    pub fn as_typed(&self) -> Option<&str> {
        self.typed.as_deref()
    }

    /// Their order does not matter to `check`. If it fails, the first setting after which it does is blamed.
    pub fn apply_all<'a, T: Serialize + DeserializeOwned + Clone>(
        mut settings: impl Iterator<Item = &'a Self> + Clone,
        config: &mut T,
        check: impl Fn(&T) -> Result<(), String>,
    ) -> Result<()> {
        let mut whole = config.clone();
        if settings.clone().all(|setting| setting.apply(&mut whole, |_| Ok(())).is_ok()) && check(&whole).is_ok() {
            *config = whole;
            return Ok(());
        }
        settings.try_for_each(|setting| setting.apply(config, &check))
    }

    /// Changes `config`, and then asks `check` whether it still makes sense.
    pub fn apply<T: Serialize + DeserializeOwned>(
        &self,
        config: &mut T,
        check: impl Fn(&T) -> Result<(), String>,
    ) -> Result<()> {
        let (key, mut tree) = (&self.key, serde_json::to_value(&*config)?);
        let Some(old) = slot(&mut tree, key).cloned() else {
            let hint = suggestion(key, every_key(config)?.iter().map(|(key, _)| key.as_str()).chain([OPTIONS]));
            return Err(self.error(format!("unknown key `{}`{hint}", key.escape_debug())));
        };
        if old.is_object() {
            let is_header = self.readings[0].as_object().is_some_and(|table| table.is_empty());
            return if is_header {
                Ok(())
            } else {
                Err(self.error(format!("`{key}` is a table: set the keys inside it")))
            };
        }
        let mut errors = Vec::new();
        for reading in &self.readings {
            slot(&mut tree, key).into_iter().for_each(|slot| *slot = reading.clone());
            match T::deserialize(&tree) {
                Ok(changed) => {
                    *config = changed;
                    return check(config).map_err(|cause| self.error(cause));
                }
                Err(error) => {
                    errors.push((std::mem::discriminant(reading) != std::mem::discriminant(&old), error.to_string()))
                }
            }
        }
        // The reading of the same type as the old value gives the most telling error.
        let cause = errors.into_iter().min_by_key(|(other_type, _)| *other_type).unwrap_or_default().1;
        let cause = cause.replace("u32", "a whole number").replace("u64", "a whole number").replace("f64", "a number");
        Err(self.error(format!("{key}: {cause}")))
    }
}

fn trimmed(value: Value) -> Value {
    match value {
        Value::String(text) => text.trim().into(),
        Value::Array(items) => items.into_iter().map(trimmed).collect(),
        other => other,
    }
}

/// Every key of `config` that is set, with its value as text that [`Setting::from_text`] reads back.
pub fn flatten<T: Serialize>(config: &T) -> Result<Vec<(String, String)>> {
    Ok(every_key(config)?.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())
}

pub fn every_key<T: Serialize>(config: &T) -> Result<Vec<(String, Option<String>)>> {
    fn walk(value: &Value, key: &str, into: &mut Vec<(String, Option<String>)>) {
        match value {
            Value::Object(table) => table.iter().for_each(|(name, value)| walk(value, &child(key, name), into)),
            Value::String(text) => into.push((key.to_owned(), Some(text.clone()))),
            other => into.push((key.to_owned(), (!other.is_null()).then(|| other.to_string()))),
        }
    }
    let mut flat = Vec::new();
    walk(&serde_json::to_value(config)?, "", &mut flat);
    Ok(flat)
}

fn child(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.to_owned() } else { format!("{parent}.{name}") }
}

pub(super) fn is_option(key: &str) -> bool {
    option_name(key).is_some()
}

fn option_name(key: &str) -> Option<&str> {
    Some(key.strip_prefix(OPTIONS)?.strip_prefix('.')?.trim_matches('"'))
}

fn slot<'a>(tree: &'a mut Value, key: &str) -> Option<&'a mut Value> {
    match option_name(key) {
        Some(name) => Some(slot(tree, OPTIONS)?.as_object_mut()?.entry(name).or_insert_with(|| Value::from(""))),
        None => key.split('.').try_fold(tree, |table, name| table.get_mut(name)),
    }
}

/// An empty table counts as a value, so that a misspelt header is refused too.
fn leaves(table: &DeTable, values: &Value, prefix: &str, into: &mut Vec<(usize, String, Value)>) {
    for (name, value) in table {
        let (key, plain) = (child(prefix, name.get_ref()), &values[name.get_ref().as_ref()]);
        match value.get_ref() {
            DeValue::Table(inner) if !inner.is_empty() => leaves(inner, plain, &key, into),
            _ => into.push((name.span().start, key, plain.clone())),
        }
    }
}
