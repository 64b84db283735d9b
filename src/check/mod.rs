//! Judges histories. Pure: a checker never touches a cluster, and asks for the evidence that it lacks.

mod chance;
pub mod checkers;
mod criteria;
mod damage;
mod diagnosis;
mod errno;
mod failure;
mod moves;
mod pattern;
mod review;
mod signature;
mod verdict;

pub use criteria::Criteria;
pub use failure::{Dismissal, Evidence, Failure, Holding, Sequel, Stage};
pub use pattern::{Pattern, variant};
pub use review::{Conclusion, Rechecked, Review, recheck};
pub use signature::{Cause, Detail, Flaw, Kind, NONE, PERSISTENT, PLACEMENT, Signature, as_slug};
pub use verdict::{Input, Verdict, Waived, skews_load};
