//! The JSON file in which a NameNode finds the DataNodes that are out of service.

use std::time::Duration;

use crate::program::NodeId;

pub const FILE: &str = "hosts.json";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AdminState {
    Decommissioned,
    InMaintenance(Option<Expiry>),
}

/// The file holds a time of day. That is fixed when the file is first written with this expiry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Expiry {
    pub id: u32,
    pub after: Duration,
}

/// `millis` gives the time of an expiry, in milliseconds since 1970. With no host in service listed, any may join.
pub fn text(states: &[(NodeId, AdminState)], mut millis: impl FnMut(Expiry) -> String) -> String {
    let entries = states.iter().map(|(node, state)| {
        let rest = match state {
            AdminState::Decommissioned => r#""DECOMMISSIONED""#.to_owned(),
            AdminState::InMaintenance(None) => r#""IN_MAINTENANCE""#.to_owned(),
            AdminState::InMaintenance(Some(expiry)) => {
                format!(r#""IN_MAINTENANCE", "maintenanceExpireTimeInMS": {}"#, millis(*expiry))
            }
        };
        format!(r#"{{"hostName": "{node}", "adminState": {rest}}}"#)
    });
    format!("[{}]\n", Vec::from_iter(entries).join(", "))
}
