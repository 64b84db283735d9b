//! A command of `adapter.toml`, and the values that it is given.
//!
//! A value is a variable of the environment, or a whole argument. It never becomes part of another
//! text, where a shell might read it.

use std::collections::BTreeMap;

use serde::Deserialize;
use strum::VariantNames;

use crate::paste;
use crate::program::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumString, VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Placeholder {
    Host,
    Disks,
    ManagementNodes,
    StorageNodes,
    Capacities,
    Copies,
    Mount,
    Quickened,
    Node,
    Disk,
    Size,
}

/// What a command is about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum HookScope {
    /// It runs before there is a cluster.
    Nothing,
    Cluster,
    Node,
    Volume,
}

/// A list becomes several arguments, or one variable with spaces in it.
pub type Values = BTreeMap<Placeholder, Vec<String>>;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct CommandTemplate(Vec<String>);

fn placeholder(word: &str) -> Option<&str> {
    let name = word.strip_prefix('{')?.strip_suffix('}')?;
    (!name.is_empty() && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_')).then_some(name)
}

/// As in `sh -c` and `bash -ec`.
fn takes_a_script(word: &str) -> bool {
    word.strip_prefix('-').is_some_and(|flags| flags.ends_with('c') && flags.chars().all(|c| c.is_ascii_lowercase()))
}

impl TryFrom<toml::Value> for CommandTemplate {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let form = || r#"a command is a list of strings, such as ["mfs", "start", "{host}"]"#.to_owned();
        let words = Vec::<String>::deserialize(value).map_err(|_| form())?;
        if words
            .first()
            .is_none_or(|program| program.is_empty() || program.contains(['=', '{']) || program.starts_with('-'))
        {
            return Err(format!("it must begin with a program: {}", form()));
        }
        let runs_a_shell = |before: &[String]| before.iter().any(|word| word.ends_with("sh"));
        for (nth, word) in words.iter().enumerate() {
            // A word processor makes `--force` into `–force`, and the quotes of a script into others.
            let is_mangled = |part: &&str| {
                (part.starts_with(['–', '—']) && part.chars().count() > 1) || part.contains('$') || nth == 0
            };
            if let Some(odd) = word.split(' ').filter(is_mangled).find_map(paste::look_alike) {
                return Err(format!("`{word}` holds {odd}"));
            }
            let inside =
                Placeholder::VARIANTS.iter().find(|name| word.replace("${", "").contains(&format!("{{{name}}}")));
            match (placeholder(word), inside) {
                (Some(name), None) => {
                    return Err(format!("there is no value {{{name}}}{}", suggestion(name, Placeholder::VARIANTS)));
                }
                (Some(_), _) if !(takes_a_script(&words[nth - 1]) && runs_a_shell(&words[..nth])) => {}
                (_, Some(name)) => {
                    return Err(format!(
                        "{{{name}}} must be a whole argument, and no script: in a script, use \"$THEMIS_{}\"",
                        name.to_uppercase()
                    ));
                }
                (None, None) => {}
            }
        }
        Ok(Self(words))
    }
}

impl CommandTemplate {
    pub fn words(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    /// Refuses a value that a command in this place does not get.
    pub fn check(&self, scope: HookScope) -> Result<(), String> {
        let needs = |name: &Placeholder| match name {
            Placeholder::Disk | Placeholder::Size => HookScope::Volume,
            Placeholder::Node => HookScope::Node,
            _ => HookScope::Cluster,
        };
        let lacking = self.words().filter_map(|word| placeholder(word)?.parse().ok()).find(|name| needs(name) > scope);
        lacking.map_or(Ok(()), |name: Placeholder| Err(format!("this command does not get {{{name}}}")))
    }

    /// `env` sets the variables, so that a finding's script shows them too.
    pub fn argv(&self, values: &Values, options: &BTreeMap<String, String>) -> Vec<String> {
        let variables = values
            .iter()
            .map(|(name, words)| format!("THEMIS_{}={}", name.to_string().to_uppercase(), words.join(" ")));
        let options = options.iter().map(|(key, value)| format!("THEMIS_OPTION_{key}={value}"));
        let arguments = self.0.iter().flat_map(|word| {
            let value = placeholder(word).and_then(|name| values.get(&name.parse().ok()?));
            value.map_or(std::slice::from_ref(word), Vec::as_slice).to_vec()
        });
        ["env".to_owned()].into_iter().chain(variables).chain(options).chain(arguments).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn command(words: &[&str]) -> Result<CommandTemplate, String> {
        toml::Value::from(words.to_vec()).try_into().map_err(|error: toml::de::Error| error.to_string())
    }

    #[test]
    fn a_value_reaches_a_script_as_it_is() {
        let script = r#"printf '%s|' "$THEMIS_HOST" "$THEMIS_OPTION_X" "$@""#;
        let awkward = "$(echo no); 'a' `b`";
        let values = Values::from([
            (Placeholder::Host, vec![awkward.to_owned()]),
            (Placeholder::Disks, vec!["1".into(), "2".into()]),
        ]);
        let command = command(&["sh", "-c", script, "sh", "{host}", "{disks}"]).unwrap();
        let argv = command.argv(&values, &[("X".to_owned(), "x".to_owned())].into());
        let output = std::process::Command::new(&argv[0]).args(&argv[1..]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("{awkward}|x|{awkward}|1|2|"));
    }

    #[test]
    fn a_value_cannot_be_pasted_into_a_text() {
        for words in [&["sh", "-c", "echo {host}"][..], &["bash", "-ec", "{host}"], &["tool", "--host={host}"]] {
            assert!(command(words).unwrap_err().contains("$THEMIS_HOST"), "{words:?}");
        }
        for words in
            [&["find", "-exec", "ls", "{}", ";"][..], &["sh", "-c", "echo ${host}"], &["ping", "-c", "{copies}"]]
        {
            assert!(command(words).is_ok(), "{words:?}");
        }
    }
}
