//! Samples and a promise in, a verdict out. Pure: the campaign takes the measurements.

mod alarm;
mod chance;
mod config;
mod consistency;
mod diagnosis;
mod history;
mod judge;
mod oracles;

pub use alarm::{Alarm, Cause, Dismissal, Evidence, Holding, Kind, Signature, Stage};
pub use config::{DetectorConfig, Rule};
pub use consistency::{Consistency, Legal};
pub use diagnosis::diagnose;
pub use history::History;
pub use judge::{Judge, Suspect};
pub use oracles::{Awaited, crash, data_loss, failed_migration, hang, illegal_state};
