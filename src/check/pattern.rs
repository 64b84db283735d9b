//! The signatures that one known case stands for.

use std::collections::BTreeMap;
use std::fmt;

use strum::VariantArray;

use super::signature::{ORPHANED, family};
use super::{Cause, Detail, Flaw, Kind, Signature, as_slug};

const FORM: &str = "the form is `known KIND [KEY=VALUE]...`, as in `known storage cause=stranded tag=hard-linked`";

/// What it leaves out may be anything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    pub kind: Kind,
    pub cause: Option<Cause>,
    /// A failure must have all of these, or no tag at all if there are none.
    pub tags: Option<Vec<String>>,
    /// It must have one of the values of each.
    pub details: BTreeMap<Detail, Vec<String>>,
}

impl Pattern {
    /// The narrowest that covers it.
    pub fn of(Signature { kind, cause, tags, details }: &Signature) -> Self {
        let details = details.iter().map(|(detail, value)| (*detail, vec![value.clone()])).collect();
        Self { kind: *kind, cause: *cause, tags: Some(tags.iter().cloned().collect()), details }
    }

    pub fn covers(&self, signature: &Signature) -> bool {
        let has = |tag: &String| signature.tags.iter().any(|own| as_slug(own) == as_slug(tag));
        let has_tags = |tags: &Vec<String>| tags.iter().all(has) && (!tags.is_empty() || signature.tags.is_empty());
        let has_one = |(detail, values): (&Detail, &Vec<String>)| {
            signature.details.get(detail).is_some_and(|own| values.iter().any(|value| as_slug(value) == as_slug(own)))
        };
        let (kind, cause) = family(self.kind, self.cause, self.tags.iter().flatten());
        // Release 1 saw a copy too many only as orphaned space.
        let is_surplus = signature.kind == Kind::Copies && has(&Flaw::TooMany.to_string());
        if (kind, cause) == ORPHANED && self.kind != signature.kind {
            return signature.family() == ORPHANED || is_surplus;
        }
        let is_of =
            |(other, its_cause): (Kind, Option<Cause>)| kind == other && cause.is_none_or(|_| cause == its_cause);
        let is_of_its_kind = is_of(signature.family()) || is_of((signature.kind, signature.cause));
        is_of_its_kind && self.tags.as_ref().is_none_or(has_tags) && self.details.iter().all(has_one)
    }

    /// From the words after `known` in a log.
    pub fn parse(words: &[String]) -> Result<Self, String> {
        let (kind, keys) = words.split_first().ok_or(FORM)?;
        let mut pattern = Self { kind: variant(kind)?, cause: None, tags: None, details: BTreeMap::new() };
        for word in keys {
            let (key, value) = word.split_once('=').ok_or(FORM)?;
            match &*key.to_ascii_lowercase() {
                "cause" => pattern.cause = Some(variant(value)?),
                "tag" => pattern.tags.get_or_insert_default().extend((!value.is_empty()).then(|| value.to_owned())),
                key => {
                    let detail = key.parse().map_err(|_| format!("a signature has no `{}`", key.escape_debug()))?;
                    pattern.details.entry(detail).or_default().push(value.to_owned());
                }
            }
        }
        Ok(pattern)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.kind)?;
        self.cause.iter().try_for_each(|cause| write!(f, " cause={cause}"))?;
        match self.tags.as_deref() {
            Some([]) => f.write_str(" tag=")?,
            tags => tags.into_iter().flatten().try_for_each(|tag| write!(f, " tag={}", as_slug(tag)))?,
        }
        let mut values =
            self.details.iter().flat_map(|(detail, values)| values.iter().map(move |value| (detail, value)));
        values.try_for_each(|(detail, value)| write!(f, " {detail}={}", as_slug(value)))
    }
}

/// The variant that `text` names, in any letter case.
pub fn variant<T: VariantArray + Copy + ToString>(text: &str) -> Result<T, String> {
    T::VARIANTS.iter().copied().find(|word| as_slug(&word.to_string()) == as_slug(text)).ok_or_else(|| {
        let words: Vec<String> = T::VARIANTS.iter().map(T::to_string).collect();
        format!("unknown variant `{}`, expected one of {}", text.escape_debug(), words.join(", "))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> Pattern {
        Pattern::parse(&Vec::from_iter(text.split(' ').map(str::to_owned))).unwrap()
    }

    #[test]
    fn its_text_reads_back() {
        for text in
            ["crash", "storage cause=skewed tag=", "error tag=transient operation=link operation=rename error=eio"]
        {
            assert_eq!(pattern(text).to_string(), text);
        }
    }

    #[test]
    fn a_detail_narrows_it_and_one_that_is_left_out_does_not() {
        let failed = Signature::new(Kind::Migration, ["rebalance"]).with(Detail::Site, "dht_migrate_file");
        let covers = |text| pattern(text).covers(&failed);
        assert!(covers("migration tag=rebalance") && covers("migration site=other site=DHT-migrate-file"));
        assert!(!covers("migration site=other") && !covers("migration error=eio"));
    }

    #[test]
    fn an_imbalance_stands_for_the_exact_failure_that_causes_it() {
        let (misplaced, copies) =
            (Signature::new(Kind::Placement, ["sparse"]), |flaw| Signature::new(Kind::Copies, [flaw]));
        assert!(pattern("storage cause=stranded tag=sparse").covers(&misplaced));
        assert!(
            !pattern("storage cause=skewed").covers(&misplaced) && !pattern("storage tag=renamed").covers(&misplaced)
        );
        assert!(pattern("storage cause=orphaned").covers(&copies(Flaw::TooMany)));
        assert!(!pattern("storage cause=orphaned").covers(&copies(Flaw::TooFew)));
    }
}
