//! What a daemon has logged since it last started. Each run appends to the same file.

const START: &str = "Started running";

pub struct LastRun<'a>(&'a str);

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
    fn a_run_that_completes_keeps_its_failures() {
        assert_eq!(LastRun::of(&LOG.replace("failures: 0", "failures: 12")).totals().unwrap().failures, 12);
    }
}
