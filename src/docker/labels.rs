//! The labels that mark a container, network or volume as ours, and say whose run it is.

use std::collections::HashMap;
use std::fs;

/// Marks an object as ours. Its value is the run's id.
pub const RUN: &str = "themis-fuzz.run";
pub const CLUSTER: &str = "themis-fuzz.cluster";
/// `HOST/PID/START` of the process that made the object.
pub const OWNER: &str = "themis-fuzz.owner";
/// On images only: containers inherit it, so it must not mark anything as ours.
pub const RECIPE: &str = "themis-fuzz.recipe";

pub type Labels = HashMap<String, String>;

/// A filter for Docker's list calls. `selector` is `KEY` or `KEY=VALUE`.
pub fn filter(selector: &str) -> Option<HashMap<String, Vec<String>>> {
    Some(HashMap::from([("label".to_owned(), vec![selector.to_owned()])]))
}

pub fn this_process() -> String {
    owner(std::process::id()).unwrap_or_default()
}

/// Whether the process that made an object is known to have ended. Of another host nothing is known.
pub fn is_orphan(labels: &Labels) -> bool {
    let Some(label) = labels.get(OWNER) else { return true };
    let mut parts = label.split('/');
    let (on, pid) = (parts.next(), parts.next().and_then(|pid| pid.parse().ok()));
    on == Some(&host()) && pid.and_then(owner).as_ref() != Some(label)
}

fn host() -> String {
    sysinfo::System::host_name().unwrap_or_default()
}

/// The start time tells a process from a later one with the same number. A zombie has ended.
fn owner(pid: u32) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let after_name = stat.rsplit_once(") ").map(|(_, rest)| rest).filter(|rest| !rest.starts_with('Z'))?;
    Some(format!("{}/{pid}/{}", host(), after_name.split(' ').nth(19)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn orphan(owner: String) -> bool {
        is_orphan(&Labels::from([(OWNER.to_owned(), owner)]))
    }

    #[test]
    fn only_an_ended_process_of_this_host_leaves_orphans() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let label = owner(child.id()).unwrap();
        assert!(!orphan(label.clone()));
        child.kill().unwrap();
        child.wait().unwrap();
        assert!(orphan(label));
        assert!(orphan(format!("{}0", this_process())), "a reused process number");
        assert!(!orphan("elsewhere/1/1".to_owned()));
    }
}
