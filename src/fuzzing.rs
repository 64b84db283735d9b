//! What must hold of our parsers for any bytes. `fuzz/run` calls these, and they panic if it does not.

use anyhow::Result;

use crate::cli::Config;
use crate::error::BadInput;
use crate::store::LogFile;
use crate::store::setting::Setting;
use crate::text::{to_text, torn_text};
use crate::{adapter, faultfs};

const NAME: &str = "input";

/// A refusal names the file.
fn accepted<T>(result: Result<T>) -> Option<T> {
    result.inspect_err(|error| assert!(error.is::<BadInput>() && error.to_string().starts_with(NAME), "{error:#}")).ok()
}

/// A log that is accepted is written so that it reads back the same.
pub fn log(bytes: &[u8]) -> bool {
    let read = |text: &str| {
        let file = LogFile::parse(text, NAME)?;
        let target = file.target(None)?;
        file.resolve(target, &[])
    };
    let log = accepted(torn_text(bytes, NAME).and_then(|text| read(&text)));
    log.inspect(|log| assert_eq!(read(&log.to_string()).map(|again| again.to_string()).ok(), Some(log.to_string())))
        .is_some()
}

/// A config that is accepted is stored so that a resumed run has the same.
pub fn config(bytes: &[u8]) -> bool {
    let Some(mut settings) = accepted(to_text(bytes, NAME).and_then(|text| Setting::from_toml(&text, NAME))) else {
        return false;
    };
    // A folder would be read from the disk.
    settings
        .retain(|setting| setting.key != "target" || setting.text().is_some_and(|name| adapter::find(name).is_ok()));
    let Some((config, _)) = accepted(Config::load(None, &settings, None)) else { return false };
    let stored = crate::store::setting::flatten(&config).into_iter().flatten();
    let stored: Vec<Setting> = stored.map(|(key, value)| Setting::from_text(&key, &value, NAME.to_owned())).collect();
    assert_eq!(accepted(Config::load_over(&[], &stored, None, &[], None)).map(|again| again.0), Some(config));
    true
}

pub fn manifest(bytes: &[u8]) -> bool {
    accepted(to_text(bytes, NAME).and_then(|text| adapter::parse_manifest(&text, NAME))).is_some()
}

/// As a config of faultfs, and each line as a command.
pub fn faults(bytes: &[u8]) -> bool {
    let places = faultfs::Places { root: "/root".into(), mountpoint: "/mnt".into() };
    let Some(text) = accepted(to_text(bytes, NAME)) else { return false };
    let commands = text.lines().filter_map(|line| accepted(faultfs::FifoCommand::parse(line, NAME, &places)));
    (commands.count() > 0) | accepted(faultfs::Config::parse(&text, NAME, &places)).is_some()
}

/// Whatever a daemon says. Tells whether any parser made something of it.
pub fn reply(bytes: &[u8]) -> bool {
    adapter::parse_reply(&String::from_utf8_lossy(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::mix;

    /// Some of the files under `dir` must be accepted as they are, and some refused once they are damaged.
    fn damage(dir: &str, parse: fn(&[u8]) -> bool) {
        let entries =
            walkdir::WalkDir::new(format!("{}/{dir}", env!("CARGO_MANIFEST_DIR"))).sort_by_file_name().into_iter();
        let files: Vec<Vec<u8>> = entries
            .flatten()
            .flat_map(|entry| std::fs::read(entry.path()))
            .filter(|bytes| (1..8000).contains(&bytes.len()))
            .collect();
        assert!(files.iter().filter(|bytes| parse(bytes)).count() > 0);
        let damaged = (0..100).map(|nth| {
            let (mut bytes, roll) = (files[nth % files.len()].clone(), |turn| mix(nth as u64, turn) as usize);
            let (at, from) = (roll(0) % bytes.len(), roll(1) % bytes.len());
            let junk: Vec<u8> =
                bytes[from..].iter().copied().take(roll(2) % 9).chain("é".bytes().take(roll(3) % 3)).collect();
            bytes.splice(at..(at + roll(4) % 9).min(bytes.len()), junk);
            bytes
        });
        assert!(damaged.filter(|bytes| !parse(bytes)).count() > 0);
    }

    #[test]
    fn every_parser_stands_damaged_samples() {
        damage("tests/logs/planted", log);
        damage("configs", config);
        damage("adapters/moosefs/adapter.toml", manifest);
        damage("docs/faultfs.toml", faults);
        damage("tests/fixtures", reply);
    }
}
