//! What a run tells whoever is watching.

use crate::check::Dismissal;
use crate::program::{Op, Outcome};
use crate::store::{Case, CaseFolder, Category, Listing, Pace, Summary};

#[derive(Debug)]
pub enum Notice<'a> {
    /// What the run is waiting for now.
    Doing(&'a str),
    /// Worth a line of its own.
    Note(&'a str),
    /// What the run had done before it was resumed.
    Resumed(&'a Summary),
    Running(&'a Op),
    Ran(&'a Op, &'a Outcome),
    DoubleCheck(&'a str),
    Dismissed(&'a Dismissal),
    /// An iteration of the search has ended.
    Iteration {
        variance: f64,
        seeds: usize,
    },
    Pace(Pace),
    /// A round of the search has ended in a failure that stands, new or not.
    Failed(&'a Case),
    /// A failure of a new kind is on record.
    Filed(Category, &'a Listing),
    /// A case of a new kind could not be saved. Says whether it stands, or still needs its replays.
    Unsaved(&'a Case, bool),
    /// What a finding's folder holds has changed.
    Stored(&'a CaseFolder),
}

pub trait Observer: Sync {
    fn notice(&self, notice: Notice);
}

/// For clusters that run on the side.
impl Observer for () {
    fn notice(&self, _: Notice) {}
}
