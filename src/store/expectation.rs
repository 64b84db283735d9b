//! The `expect` lines of a log: what `themis test` takes for its right result, on which versions of the system.

use std::fmt;

use strum::VariantArray;

use crate::check::{Kind, Signature, as_slug};
use crate::program::suggestion;
use crate::program::{Version, Versions};

const FORM: &str = "the form is `expect clean` or `expect KIND [CAUSE] [TAG]`, and then `on VERSION...` if need be";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wanted {
    Clean,
    /// A cause or a tag that it lacks may be any.
    Failure(Signature),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expectation {
    wanted: Wanted,
    /// `None` if it is tied to none.
    on: Option<Versions>,
}

impl Expectation {
    /// From the words after `expect`.
    pub(super) fn parse(words: &[String]) -> Result<Self, String> {
        let on = words.iter().position(|word| word.eq_ignore_ascii_case("on"));
        let wanted = Wanted::parse(&words[..on.unwrap_or(words.len())].join(" "))?;
        Ok(Self { wanted, on: on.map(|on| words[on + 1..].join(" ").parse()).transpose()? })
    }

    /// Each result that is right on the system that calls itself `version`. Lines that are tied to it go before those
    /// that are tied to none, and with no line at all a log must be clean. `None` if that depends on a version that
    /// cannot be read.
    pub fn wanted_on(all: &[Self], version: &str) -> Option<Vec<Wanted>> {
        let (mut chosen, untied): (Vec<&Self>, Vec<&Self>) = all.iter().partition(|line| line.on.is_some());
        if !chosen.is_empty() {
            let version = Version::find(version)?;
            chosen.retain(|line| line.on.as_ref().is_some_and(|on| on.contains(&version)));
        }
        let chosen = if chosen.is_empty() { untied } else { chosen };
        Some(if chosen.is_empty() {
            vec![Wanted::Clean]
        } else {
            chosen.iter().map(|line| line.wanted.clone()).collect()
        })
    }
}

impl Wanted {
    fn parse(text: &str) -> Result<Self, String> {
        let slug = as_slug(text);
        let kinds = || Kind::VARIANTS.iter().map(|kind| as_slug(&kind.to_string()));
        let mut numbers =
            text.split_whitespace().filter(|word| word.starts_with(|c: char| c.is_ascii_digit() || "<>".contains(c)));
        match Signature::from_slug(&slug) {
            _ if slug == "clean" => Ok(Self::Clean),
            _ if slug.is_empty() || slug.starts_with("clean-") || numbers.next().is_some() => Err(FORM.to_owned()),
            Some(signature) if kinds().any(|kind| begins_with(&slug, &kind)) => Ok(Self::Failure(signature)),
            _ => {
                let (word, words) = (text.split(' ').next().unwrap_or_default(), Vec::from_iter(kinds()));
                let hint = suggestion(&as_slug(word), words.iter().map(String::as_str).chain(["clean"]));
                Err(format!("`{}` is neither `clean` nor one of {}{hint}", word.escape_debug(), words.join(", ")))
            }
        }
    }

    /// `None` is a clean run. A tag may be cut short at a word, so that `crash brick` is any crash of a brick.
    pub fn accepts(&self, seen: Option<&Signature>) -> bool {
        match (self, seen) {
            (Self::Clean, None) => true,
            (Self::Failure(wanted), Some(seen)) => {
                let has = |tag: &String| {
                    let own = seen.tags.iter().map(String::as_str).chain(seen.tags.is_empty().then_some(""));
                    own.clone().any(|own| begins_with(&as_slug(&format!("{own}{}", seen.suffix())), tag))
                };
                wanted.kind == seen.kind
                    && wanted.cause.is_none_or(|cause| seen.cause == Some(cause))
                    && wanted.tags.iter().all(has)
            }
            _ => false,
        }
    }
}

fn begins_with(slug: &str, words: &str) -> bool {
    slug.strip_prefix(words).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
}

impl fmt::Display for Wanted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Clean => f.write_str("clean"),
            Self::Failure(signature) => f.write_str(&signature.slug()),
        }
    }
}
