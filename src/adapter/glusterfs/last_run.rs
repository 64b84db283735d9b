//! What a daemon has logged since it last started. Each run appends to the same file.

use std::collections::BTreeMap;

use crate::history::Complaint;

const START: &str = "Started running";

pub struct LastRun<'a>(&'a str);

#[derive(Clone, Copy)]
pub enum Level {
    Error,
    Warning,
}

/// As a rebalance daemon gives them when it leaves.
#[derive(Debug, PartialEq, Eq)]
pub struct Totals {
    pub files: u64,
    pub lookups: u64,
    pub failures: u64,
    pub skipped: u64,
}

impl<'a> LastRun<'a> {
    pub fn of(log: &'a str) -> Self {
        Self(log.rsplit(START).next().unwrap_or(log))
    }

    /// The last few.
    pub fn errors(&self) -> Vec<&'a str> {
        let mut last: Vec<&str> = self.0.lines().rev().filter(|line| line.contains("] E [")).take(3).collect();
        last.reverse();
        last
    }

    /// A line reads `[TIME] E [MSGID: 1] [FILE:LINE:FUNCTION] 0-themis-dht: WORDS [ERROR]`.
    pub fn complaints(&self, levels: &'a [Level]) -> impl Iterator<Item = Complaint> + use<'a> {
        let mark = |level: &Level| if let Level::Error = level { "] E [" } else { "] W [" };
        let lines = self
            .0
            .lines()
            .filter(move |line| line.starts_with('[') && levels.iter().any(|level| line.contains(mark(level))));
        lines.filter_map(|line| {
            let site = line.split_once(".c:")?.1.split_once(':')?.1.split_once(']')?.0;
            // Newer lines end in `[{errno=5}, {error=Input/output error}]`.
            let last = line.trim_end().strip_suffix(']').and_then(|rest| rest.rsplit_once(" [")).map(|(_, last)| last);
            let error = last.and_then(|last| match last.starts_with('{') {
                true => Some(last.split_once("{error=")?.1.split_once('}')?.0),
                false => Some(last),
            });
            Some(Complaint { site: site.to_owned(), error: error.map(str::to_owned), line: line.trim().to_owned() })
        })
    }

    /// Each file that a rebalance daemon has moved, with the subvolume that it left and the one that it went to.
    fn moves(&self) -> impl Iterator<Item = (&'a str, &'a str, &'a str)> + use<'a> {
        self.0.lines().filter_map(|line| {
            let (path, way) = line.split_once(": completed migration of ")?.1.rsplit_once(" from subvolume ")?;
            way.trim_end().split_once(" to ").map(|(from, to)| (path, from, to))
        })
    }

    /// Of a rebalance daemon that says that it has completed.
    pub fn totals(&self) -> Option<Totals> {
        let (_, after) = self.0.split_once("Rebalance is completed")?;
        let number = |key: &str| after.split_once(key)?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
        Some(Totals {
            files: number("Files migrated: ")?,
            lookups: number("lookups: ")?,
            failures: number("failures: ")?,
            skipped: number("skipped: ")?,
        })
    }
}

/// How many moves of one rebalance leave no trace: all but one of each file's, or all if it ends where it began.
pub fn overtaken_moves(logs: &[String]) -> u64 {
    let mut ways: BTreeMap<&str, (Vec<&str>, Vec<&str>)> = BTreeMap::new();
    for (path, from, to) in logs.iter().flat_map(|log| LastRun::of(log).moves()) {
        let (left, reached) = ways.entry(path).or_default();
        left.push(from);
        reached.push(to);
    }
    let overtaken = ways.into_values().map(|(mut left, mut reached)| {
        left.sort_unstable();
        reached.sort_unstable();
        left.len() as u64 - u64::from(left != reached)
    });
    overtaken.sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A run that failed, and then one that completed though its status said "failed".
    const LOG: &str = include_str!("../../../tests/fixtures/gluster/10.3/rebalance.log");

    #[test]
    fn only_the_last_run_counts() {
        let totals = Totals { files: 0, lookups: 49, failures: 0, skipped: 0 };
        assert_eq!((LastRun::of(LOG).totals(), LastRun::of(LOG).errors().len()), (Some(totals), 0));
        let then_failed = format!("{LOG}{}", &LOG[..LOG.rfind(START).unwrap()]);
        assert_eq!((LastRun::of(&then_failed).totals(), LastRun::of(&then_failed).errors().len()), (None, 2));
    }

    #[test]
    fn a_complaint_names_its_function_and_its_error() {
        let first = LastRun::of(&LOG[..LOG.rfind(START).unwrap()]).complaints(&[Level::Error]).next().unwrap();
        assert_eq!(
            (&*first.site, first.error.as_deref()),
            ("dht_find_local_subvol_cbk", Some("Transport endpoint is not connected"))
        );
    }

    #[test]
    fn a_move_is_overtaken_only_by_another_of_the_same_file_in_the_same_run() {
        let line = |(path, from, to): &(&str, u8, u8)| {
            format!(
                "[2026-12-30 02:38:11.658265 +0000] I [MSGID: 109022] [dht-rebalance.c:2178:dht_migrate_file] 0-themis-dht: \
                 completed migration of {path} from subvolume themis-client-{from} to themis-client-{to} \n"
            )
        };
        let run = |moves: &[(&str, u8, u8)]| format!("{START}\n{}", moves.iter().map(line).collect::<String>());
        let first = run(&[("/a", 0, 1), ("/b c", 0, 1)]);
        assert_eq!(overtaken_moves(&[[first.clone(), run(&[("/a", 1, 2)])].concat()]), 0);
        assert_eq!(overtaken_moves(&[first.clone(), run(&[("/a", 1, 2)])]), 1);
        assert_eq!(overtaken_moves(&[first, run(&[("/a", 1, 2), ("/b c", 1, 0)])]), 3);
    }

    #[test]
    fn a_run_that_completes_keeps_its_failures() {
        assert_eq!(LastRun::of(&LOG.replace("failures: 0", "failures: 12")).totals().unwrap().failures, 12);
    }
}
