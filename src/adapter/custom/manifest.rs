//! `adapter.toml`. `docs/adapters.md` describes each key.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use regex_lite::Regex;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::command::{CommandTemplate, HookScope};
use crate::bad_input;
use crate::program::{Bytes, FailureDomain, Operator, Role, limits};
use crate::text::{line_of, toml_cause};

const FORMAT: i64 = 1;

/// A command, with its place in the file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(transparent)]
pub struct Hook(Spanned<CommandTemplate>);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    #[serde(rename = "format")]
    _format: i64,
    pub name: Spanned<String>,
    pub summary: String,
    pub version: Hook,
    #[serde(default = "usual_suites")]
    pub suites: Spanned<Vec<String>>,
    #[serde(default = "usual_memory")]
    pub node_memory: Bytes,
    pub mount: Spanned<String>,
    pub promise: Promise,
    /// With their defaults.
    #[serde(default)]
    pub options: BTreeMap<Spanned<String>, String>,
    pub roles: Roles,
    pub rebalance: Rebalance,
    pub copies: Option<Copies>,
    pub faults: Option<FaultHooks>,
    pub quickened: Option<Quickened>,
    #[serde(default)]
    operators: BTreeMap<Spanned<String>, Hooks>,
    /// The file's name and its text.
    #[serde(skip)]
    source: (String, String),
}

fn usual_suites() -> Spanned<Vec<String>> {
    Spanned::new(0..0, vec!["bookworm".to_owned()])
}

fn timeout<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let duration = humantime_serde::deserialize(deserializer)?;
    limits::span("it", duration).map(|()| Some(duration)).map_err(serde::de::Error::custom)
}

fn usual_memory() -> Bytes {
    Bytes::mib(200)
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Promise {
    pub statement: String,
    pub unit: String,
    #[serde(default)]
    pub levels_bytes: bool,
    /// In points of capacity, between nodes, and between the volumes of one.
    pub node_tolerance: Spanned<f64>,
    pub volume_tolerance: Option<Spanned<f64>>,
    pub copies_apart_by: Option<FailureDomain>,
    #[serde(default)]
    pub work_by_directory: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Roles {
    pub management: Duties,
    pub storage: Duties,
    pub client: Duties,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Duties {
    pub setup: Option<Hook>,
    pub start: Option<Hook>,
    pub ready: Hook,
    pub requests: Option<Hook>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rebalance {
    pub means: String,
    pub start: Option<Hook>,
    pub status: Hook,
    #[serde(default, deserialize_with = "timeout")]
    pub gives_up_after: Option<Duration>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Quickened {
    pub means: String,
    /// A library in the image, for the daemons of management and storage nodes.
    pub preload: Option<Spanned<String>>,
    #[serde(default, deserialize_with = "timeout")]
    pub gives_up_after: Option<Duration>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Copies {
    /// For the path of a copy on its disk. Its first group is the id of the unit.
    #[serde(deserialize_with = "pattern")]
    pub pattern: Regex,
    #[serde(default)]
    pub identical: bool,
    #[serde(default, deserialize_with = "timeout")]
    pub settle_within: Option<Duration>,
}

fn pattern<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Regex, D::Error> {
    let regex = Regex::new(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)?;
    match regex.captures_len() {
        2.. => Ok(regex),
        _ => Err(serde::de::Error::custom("put the part that is the unit's id in parentheses")),
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FaultHooks {
    pub recovered: Hook,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hooks {
    pub means: Option<String>,
    pub unsupported: Option<String>,
    #[serde(default)]
    pub on: Place,
    pub run: Option<Hook>,
    pub done: Option<Hook>,
    pub then: Option<Hook>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    #[default]
    Node,
    Management,
    Client,
}

type Mistake = (Range<usize>, String);

impl Hook {
    pub fn command(&self) -> &CommandTemplate {
        self.0.get_ref()
    }

    pub fn words(&self) -> impl Iterator<Item = &str> {
        self.command().words()
    }

    fn check(&self, scope: HookScope) -> Result<(), Mistake> {
        self.command().check(scope).map_err(|cause| (self.0.span(), cause))
    }
}

impl Manifest {
    pub fn parse(text: &str, name: &str) -> Result<Self> {
        let wrong = |(span, cause): Mistake| bad_input!("{}: {cause}", place(name, text, span.start));
        let from_toml = |error: toml::de::Error| wrong((error.span().unwrap_or(0..0), toml_cause(&error, text)));
        // Before any other key, which a later format may have changed.
        if let Some(format) = DeTable::parse(text).map_err(from_toml)?.get_ref().get("format")
            && format.get_ref().as_integer().is_some_and(|number| number.as_str() != FORMAT.to_string())
        {
            return Err(wrong((format.span(), format!("this Themis reads format {FORMAT}"))));
        }
        let manifest: Self = toml::from_str(text).map_err(from_toml)?;
        manifest.check().map_err(wrong)?;
        Ok(Self { source: (name.to_owned(), text.to_owned()), ..manifest })
    }

    pub fn role(&self, role: Role) -> &Duties {
        if role == Role::Storage { &self.roles.storage } else { &self.roles.management }
    }

    pub fn operator(&self, operator: Operator) -> Option<&Hooks> {
        self.operators.iter().find(|(key, _)| key.get_ref().parse() == Ok(operator)).map(|(_, hooks)| hooks)
    }

    /// Such as `adapter.toml:12: roles.storage.ready`.
    pub fn place_of(&self, hook: &Hook) -> String {
        place(&self.source.0, &self.source.1, hook.0.span().start)
    }

    fn check(&self) -> Result<(), Mistake> {
        let require =
            |holds: bool, span: Range<usize>, cause: &str| if holds { Ok(()) } else { Err((span, cause.to_owned())) };
        let is_word = |word: &String| {
            word.len() <= 40
                && word
                    .split('-')
                    .all(|part| !part.is_empty() && part.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9')))
        };
        require(
            is_word(self.name.get_ref()),
            self.name.span(),
            "a name is up to 40 small letters and digits, with - between them",
        )?;
        let suites = self.suites.get_ref();
        require(
            !suites.is_empty() && suites.iter().all(is_word),
            self.suites.span(),
            "give Debian suites, such as [\"bookworm\"]",
        )?;
        let library =
            self.quickened.iter().flat_map(|quickened| &quickened.preload).map(|path| (path, "/lib/quick.so"));
        for (path, example) in [(&self.mount, "/mnt/dfs")].into_iter().chain(library) {
            let text = path.get_ref();
            let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
            let cause = format!("give an absolute path of letters, digits and ._-, such as {example}");
            require(is_plain && text.starts_with('/') && !text.ends_with('/'), path.span(), &cause)?;
        }
        for tolerance in [&self.promise.node_tolerance].into_iter().chain(&self.promise.volume_tolerance) {
            require(
                (0.0..=100.0).contains(tolerance.get_ref()),
                tolerance.span(),
                "give points of capacity, from 0 to 100",
            )?;
        }
        for key in self.options.keys() {
            let is_variable = key.get_ref().chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            require(is_variable, key.span(), "an option becomes a variable, so its name is letters, digits and _")?;
        }
        self.version.check(HookScope::Nothing)?;
        let Roles { management, storage, client } = &self.roles;
        if let Some(requests) = &client.requests {
            return Err((requests.0.span(), "only management and storage nodes share requests".to_owned()));
        }
        let duties = [management, storage, client]
            .map(|of| [of.setup.as_ref(), of.start.as_ref(), Some(&of.ready), of.requests.as_ref()]);
        let mut hooks =
            duties.into_iter().flatten().flatten().chain(&self.rebalance.start).chain([&self.rebalance.status]);
        hooks.try_for_each(|hook| hook.check(HookScope::Cluster))?;
        if let Some(FaultHooks { recovered }) = &self.faults {
            recovered.check(HookScope::Cluster)?;
            require(
                storage.start.is_some(),
                recovered.0.span(),
                "to restart a node, Themis needs roles.storage.start",
            )?;
        }

        self.operators.iter().try_for_each(|(key, hooks)| {
            let operator: Operator = key.get_ref().parse().map_err(|cause| (key.span(), cause))?;
            let mut commands = [&hooks.run, &hooks.done, &hooks.then].into_iter().flatten();
            let names = self.operators.keys().filter(|other| other.get_ref().parse() == Ok(operator));
            require(names.count() == 1, key.span(), "this operator has two tables")?;
            require(!operator.is_fault(), key.span(), "a fault has no table: leave out [faults] to have none")?;
            let is_off = hooks.unsupported.is_some();
            let is_needed = matches!(
                operator,
                Operator::Create | Operator::Open | Operator::Delete | Operator::Rebalance | Operator::Wait
            );
            require(!(is_off && is_needed), key.span(), "Themis cannot do without this operator")?;
            let lone_removal = operator == Operator::Rmdir
                && is_off
                && self.operator(Operator::Mkdir).is_none_or(|hooks| hooks.unsupported.is_none());
            require(
                !lone_removal,
                key.span(),
                "Themis must remove the directories that it makes, so mkdir must be unsupported too",
            )?;
            let scope = match operator {
                _ if is_off || !operator.changes_topology() => {
                    let cause = "only a supported change to nodes or volumes has commands";
                    return commands.next().map_or(Ok(()), |hook| Err((hook.0.span(), cause.to_owned())));
                }
                Operator::AddVolume | Operator::RemoveVolume | Operator::ExpandVolume | Operator::ReduceVolume => {
                    HookScope::Volume
                }
                _ => HookScope::Node,
            };
            let drains = matches!(operator, Operator::RemoveStorage | Operator::RemoveVolume);
            require(
                !drains || hooks.done.is_some(),
                key.span(),
                "it needs `done`, or Themis would take the disk away with the data on it",
            )?;
            commands.try_for_each(|hook| hook.check(scope))
        })
    }
}

fn place(name: &str, text: &str, offset: usize) -> String {
    let line = line_of(text, offset);
    // The last key that begins before that place. A broken file is read as far as it makes sense.
    let mut keys = Vec::new();
    list_keys(DeTable::parse_recoverable(text).0.get_ref(), "", &mut keys);
    let key = keys.into_iter().filter(|(start, _)| *start <= offset);
    match key.max_by_key(|(start, _)| *start) {
        Some((_, key)) => format!("{name}:{line}: {key}"),
        None => format!("{name}:{line}"),
    }
}

fn list_keys(table: &DeTable, prefix: &str, into: &mut Vec<(usize, String)>) {
    for (name, value) in table {
        let key = format!("{prefix}{}", name.get_ref());
        // A table's own place is that of its header, which lies before its name.
        into.push((name.span().start.min(value.span().start), key.clone()));
        if let DeValue::Table(inner) = value.get_ref() {
            list_keys(inner, &format!("{key}."), into);
        }
    }
}
