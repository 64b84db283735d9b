//! A file for each checker. Each has `fn check(&Input) -> Verdict`, which is called at every checkpoint.

use super::{Input, Verdict};

pub struct Checker {
    pub name: &'static str,
    pub check: fn(&Input) -> Verdict,
}

macro_rules! checkers {
    ($($name:ident,)*) => {
        $(pub mod $name;)*
        pub const ALL: &[Checker] = &[$(Checker { name: stringify!($name), check: $name::check },)*];
    };
}

// In the order in which they are asked. The first to fail, or to find no verdict, ends the checkpoint.
checkers! {
    crash,
    outage,
    hang,
    rebalance,
    power_loss,
    failed_operation,
    data_loss,
    namespace,
    completeness,
    errors,
    drain,
    status,
    storage,
    placement,
    work,
    copies,
    convergence,
}
