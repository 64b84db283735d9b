//! Reads a reproduction log, and refuses a wrong one before any cluster starts.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::log::{FAILED, HEADER, OUTCOME, RECORDED, VERSION};
use super::setting::Setting;
use super::{Expectation, Log};
use crate::adapter::{self, Support, Target};
use crate::check::Pattern;
use crate::program::{Action, AdminOp, Entry, FaultOp, FileOp, Model, Op, Operator, Outcome, Setup, Step, limits};
use crate::text::{TORN, read_torn_text};
use crate::{bad_input, paste};

/// A log whose lines are well formed, before it is matched with a target.
#[derive(Debug, Default)]
pub struct LogFile {
    name: String,
    target: Option<(usize, String)>,
    seed: u64,
    settings: Vec<Setting>,
    known: Vec<Pattern>,
    steps: Vec<(usize, Step)>,
    /// The lines in which a path ends in a slash.
    slashed: BTreeSet<usize>,
    requests: u64,
    pub expectations: Vec<Expectation>,
    /// The line in the middle of which the log ends. That line is left out.
    pub cut_at: Option<usize>,
}

impl LogFile {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&read_torn_text(path)?, &path.display().to_string())
    }

    pub fn parse(text: &str, name: &str) -> Result<Self> {
        let mut file = Self { name: name.to_owned(), ..Self::default() };
        let (mut begun, mut recorded) = (false, false);
        for (number, line) in (1..).zip(text.split_inclusive('\n')) {
            if !line.ends_with('\n') && (recorded || (begun && line.ends_with(TORN)) || file.stops_short(line)) {
                file.cut_at = Some(number).filter(|_| !line.trim().is_empty());
                break;
            }
            recorded |= line.starts_with(RECORDED);
            file.take(number, &paste::plain_words(line), &mut begun).map_err(|cause| {
                let start = (1..).zip(text.lines()).skip(number).find(|(_, line)| !begun && line.contains(HEADER));
                let hint = start.map(|(start, _)| format!(": remove what stands before line {start}"));
                bad_input!("{name}:{number}: {cause}{}", hint.unwrap_or_else(|| paste::hint(line)))
            })?;
        }
        if !begun {
            return Err(bad_input!("{name}:1: the log is empty; it must begin with `{HEADER} {VERSION}`"));
        }
        Ok(file)
    }

    /// Of a last line without a line break, in a log that someone may have typed: it is no operation as it
    /// stands, and would be one if it went on. A mistake is an error there as anywhere.
    fn stops_short(&self, line: &str) -> bool {
        const ENDINGS: [&str; 11] = ["", "B", "iB", "1", "s1", "v1", "s", "x'", "/x'", "x\"", "/x\""];
        const MORE: [&str; 10] =
            ["", " s1", " write", " persist=1", " parts=2 persist=1", " 1", " /x", " /x 1", " /x /y", " mode=0"];
        let line = &paste::plain_words(line);
        let line =
            line.strip_prefix('@').map_or(&**line, |timed| timed.split_once([' ', '\t']).map_or("w", |(_, op)| op));
        if self.steps.is_empty()
            || line.is_empty()
            || line.len() > limits::LINE_BYTES
            || line.contains("/..")
            || line.parse::<Op>().is_ok()
        {
            return false;
        }
        let (lower, last) = (line.to_ascii_lowercase(), line.rsplit([' ', '\t']).next().unwrap_or_default());
        let keys = [
            "count=1",
            "from=1",
            "from=1 count=1",
            "offset=1",
            "mode=0",
            "nth=1",
            "when=before",
            "when=after",
            "parts=2",
            "persist=1",
        ]
        .into_iter()
        .filter_map(|key| key.strip_prefix(last));
        let is_whole = |ending| MORE.iter().any(|more| format!("{line}{ending}{more}").parse::<Op>().is_ok());
        Operator::ALL.iter().any(|operator| operator.to_string().to_ascii_lowercase().starts_with(&lower))
            || ENDINGS.into_iter().chain(keys).any(is_whole)
    }

    /// The target named on the command line, or else in the log, or else the default.
    pub fn target(&self, chosen: Option<&str>) -> Result<&'static dyn Target> {
        match (chosen, &self.target) {
            (None, Some((line, name))) => {
                adapter::find(name).map_err(|error| bad_input!("{}:{line}: {error}", self.name))
            }
            _ => adapter::choose(chosen.unwrap_or(adapter::DEFAULT_TARGET), Path::new("")),
        }
    }

    /// Applies the log's settings and then `overrides`, and checks that every operation is legal.
    pub fn resolve(self, target: &dyn Target, overrides: &[Setting]) -> Result<Log> {
        let mut setup = Setup::of(target)?;
        Setting::apply_all(self.settings.iter().chain(overrides), &mut setup, |setup| setup.check(target))?;
        setup.check_whole(self.settings.iter().chain(overrides))?;
        let faults = self.steps.iter().map(|(_, step)| step.op.operator()).filter(|operator| operator.is_fault());
        setup.prepare_for(&faults.collect::<Vec<_>>(), target);
        self.into_log_on(target, setup)
    }

    /// Its target and its settings, for a config to go over.
    pub fn into_settings(self) -> Vec<Setting> {
        let target =
            self.target.map(|(line, name)| Setting::from_text("target", &name, format!("{}:{line}", self.name)));
        target.into_iter().chain(self.settings).collect()
    }

    /// For the start of a search's rounds, on a cluster that its settings have already gone into.
    pub fn into_start(self, target: &dyn Target, setup: Setup) -> Result<Log> {
        if let Some(line) = self.cut_at {
            return Err(bad_input!("{}:{line}: the log is cut off in the middle of this line", self.name));
        }
        if let Some((line, step)) = self.steps.iter().find(|(_, step)| step.op.operator().is_fault()) {
            let (name, fault) = (&self.name, step.op.operator());
            return Err(bad_input!(
                "{name}:{line}: a round cannot start with a fault: take {fault} out, and use --faults"
            ));
        }
        self.into_log_on(target, setup)
    }

    fn into_log_on(self, target: &dyn Target, setup: Setup) -> Result<Log> {
        let name = target.profile().name;
        self.into_log(name.to_owned(), setup, |op, setup, model| {
            match (target.support(op.operator(), &setup.cluster), op) {
                (Support::Unsupported(why), _) => Err(format!("{name} does not support {}: {why}", op.operator())),
                _ if let Some((host, how)) = model.missing_for(op).filter(|_| !target.changes_in_an_outage()) => {
                    let restore = Op::Fault(FaultOp::Restore(host, how));
                    Err(format!("cannot {}: {host} is {how}: `{restore}` must come first", op.operator()))
                }
                (_, Op::Admin(AdminOp::SetOption { key, value })) => {
                    target.check_option_change(key, value, &setup.cluster)
                }
                _ => Ok(()),
            }
        })
    }

    /// For a log that Themis wrote, to be shown and not run. Its adapter need not be at hand.
    pub fn recorded(self) -> Result<Log> {
        let mut setup = Setup::default();
        Setting::apply_all(self.settings.iter(), &mut setup, |setup| setup.cluster.check())?;
        let target = self.target.as_ref().map_or(adapter::DEFAULT_TARGET, |(_, name)| name).to_owned();
        self.into_log(target, setup, |_, _, _| Ok(()))
    }

    /// For a seed, which is fitted to whatever cluster it meets. So nothing else of the log counts.
    pub fn into_operations(self) -> Vec<Op> {
        self.steps.into_iter().map(|(_, step)| step.op).collect()
    }

    fn into_log(
        self,
        target: String,
        setup: Setup,
        supported: impl Fn(&Op, &Setup, &Model) -> Result<(), String>,
    ) -> Result<Log> {
        let (mut model, mut carried) = (Model::new(&setup.cluster), 0);
        for (line, step) in &self.steps {
            let operator = step.op.operator();
            supported(&step.op, &setup, &model)
                .and_then(|()| match &step.op {
                    Op::File(op) if self.slashed.contains(line) => check_slash(op, &model),
                    _ => Ok(()),
                })
                .and_then(|()| model.check(&step.op).map_err(|cause| format!("cannot {operator}: {cause}")))
                .map_err(|cause| bad_input!("{}:{line}: {cause}", self.name))?;
            if let (true, Op::File(op @ FileOp { action: Action::Rename { .. }, .. })) =
                (setup.cluster.faultfs, &step.op)
            {
                carried += op.members().map(|(path, _)| model.tree.entries().below(&path).count()).sum::<usize>();
            }
            if carried > limits::CARRIED_NAMES {
                let (name, most) = (&self.name, limits::CARRIED_NAMES);
                return Err(bad_input!(
                    "{name}:{line}: under faultfs, renamed directories may take {most} names along"
                ));
            }
            step.advance(&mut model);
        }
        let steps = self.steps.into_iter().map(|(_, step)| step).collect();
        Ok(Log { known: self.known, steps, ..Log::new(target, self.seed, setup) })
    }

    fn take(&mut self, number: usize, line: &str, begun: &mut bool) -> Result<(), String> {
        if line.len() > limits::LINE_BYTES {
            return Err(format!("the line is longer than {} bytes", limits::LINE_BYTES));
        }
        let arrow = [OUTCOME, "# → ", "# -&gt; "].iter().find_map(|arrow| line.strip_prefix(arrow));
        if let (Some(text), Some((_, step))) = (arrow, self.steps.last_mut()) {
            step.outcome = step.outcome.take().or_else(|| outcome(text));
        }
        let words = with_keyword_apart(Op::words(line)?);
        let Some((first, rest)) = words.split_first() else { return Ok(()) };
        let keyword = first.to_ascii_lowercase();
        if !*begun {
            *begun = keyword == HEADER;
            return match rest {
                [version] if keyword == HEADER && *version == VERSION.to_string() => Ok(()),
                [_, _, ..] if keyword == HEADER => Err("the log has lost its line breaks".to_owned()),
                _ if keyword != HEADER && line.contains(HEADER) => {
                    Err(format!("something stands before `{HEADER}`: remove it from the start of each line"))
                }
                [version] if keyword == HEADER => {
                    Err(format!("the log has version {version}, and this Themis reads version {VERSION}"))
                }
                _ => Err(format!("not a Themis log: it must begin with `{HEADER} {VERSION}`")),
            };
        }
        match (keyword.as_str(), rest) {
            (HEADER, _) => return Err("a second log begins here: give each a file of its own".to_owned()),
            _ if first.starts_with(|c: char| c == '/' || c.is_ascii_digit()) || first.contains('=') => {
                return Err("the line begins with an operand: join it to the line before".to_owned());
            }
            ("target" | "seed" | "set" | "expect" | "known", _) if !self.steps.is_empty() => {
                return Err(format!("`{keyword}` must come before the first operation"));
            }
            ("target", _) if self.target.is_some() => return Err("the target is given twice".to_owned()),
            ("target", [name]) => self.target = Some((number, name.clone())),
            ("target", _) => return Err("the form is `target NAME`".to_owned()),
            ("seed", _) => self.seed = rest.join(" ").parse().map_err(|_| "the form is `seed WHOLE_NUMBER`")?,
            ("expect", _) if self.expectations.len() == limits::SETTINGS => {
                return Err(format!("the log has more than {} expectations", limits::SETTINGS));
            }
            ("expect", _) => self.expectations.push(Expectation::parse(rest)?),
            ("known", _) if self.known.len() == limits::SETTINGS => {
                return Err(format!("the log has more than {} known cases", limits::SETTINGS));
            }
            ("known", _) => self.known.push(Pattern::parse(rest)?),
            ("set", _) if self.settings.len() == limits::SETTINGS => {
                return Err(format!("the log has more than {} settings", limits::SETTINGS));
            }
            ("set", [key, value @ ..]) if !value.is_empty() => {
                let setting = Setting::from_text(key, &value.join(" "), format!("{}:{number}", self.name));
                if !setting.fits_a_log() {
                    return Err(format!(
                        "a log may set only cluster.* and detector.* keys, not `{}`",
                        key.escape_debug()
                    ));
                }
                self.settings.push(setting);
            }
            ("set", _) => return Err("the form is `set KEY VALUE`".to_owned()),
            _ if self.steps.len() == limits::STEPS => {
                return Err(format!("the log has more than {} operations", limits::STEPS));
            }
            _ => {
                let step = match first.strip_prefix('@') {
                    Some(time) => Step { at: Some(moment(time)?), ..Op::from_words(rest)?.into() },
                    None => Op::from_words(&words)?.into(),
                };
                self.requests += step.op.requests();
                if self.requests > limits::REQUESTS {
                    return Err(format!(
                        "the log acts on more than {} files, with each count added up",
                        limits::REQUESTS
                    ));
                }
                self.slashed.extend(rest.iter().any(|word| word.len() > 1 && word.ends_with('/')).then_some(number));
                self.steps.push((number, step));
            }
        }
        Ok(())
    }
}

/// `target: sim`, `seed=1` and `set KEY=VALUE`, as configs and flags have them, with a space for the sign.
fn with_keyword_apart(mut words: Vec<String>) -> Vec<String> {
    let key = |word: &String| word.split(['=', ':']).next().unwrap_or_default().to_ascii_lowercase();
    let place = match words.first().map(key).as_deref() {
        Some("target" | "seed" | "expect" | "known") => 0,
        Some("set") if words.len() > 1 => 1,
        _ => return words,
    };
    if let Some(sign) = words[place].find(['=', ':']) {
        let value = words[place].split_off(sign).split_off(1);
        words.splice(place + 1..place + 1, Some(value).filter(|value| !value.is_empty()));
    } else if words.len() > place + 2 && words[place + 1] == "=" {
        words.remove(place + 1);
    }
    words
}

/// As in a shell, a slash at the end of a path says that it is a directory.
fn check_slash(op: &FileOp, model: &Model) -> Result<(), String> {
    let is_dir = op.action == Action::Mkdir || model.tree.entries().get(&op.path) == Some(&Entry::Dir);
    match op.batch {
        Some(_) => Err("a path ends in a slash, and `count=` numbers the last name: give one, as in /d/f".to_owned()),
        None if is_dir => Ok(()),
        None => Err(format!("a path ends in a slash, and {} is no directory: give a file's whole name", op.path)),
    }
}

fn moment(text: &str) -> Result<Duration, String> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| (0.0..=limits::WAIT.as_secs_f64()).contains(seconds));
    let millis = seconds.ok_or_else(|| {
        format!("`@{}` is not a time of up to 7 days in seconds, such as @12.503", text.escape_debug())
    })? * 1000.0;
    Ok(Duration::from_millis(millis.round() as u64))
}

/// Anything else after the arrow is just a comment.
fn outcome(text: &str) -> Option<Outcome> {
    if text == "ok" {
        return Some(Outcome::Done);
    }
    let (done, error) = text.strip_prefix(FAILED)?.split_once(':')?;
    Some(Outcome::Failed { done: done.parse().ok()?, error: error.trim().to_owned() })
}
