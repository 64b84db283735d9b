//! The text form of one operation: a line of words, quoted as in a shell.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::{
    Action, AdminOp, Batch, Bytes, Caller, ClientId, FaultOp, FileOp, FsPath, Impairment, NodeId, Op, Operator, Role,
    Scope, Syscall, Timing, TopologyOp, Trap, TrapEffect, limits,
};

/// The operands of a line that have not been read yet.
struct Operands {
    operator: Operator,
    positional: VecDeque<String>,
    named: BTreeMap<String, String>,
}

/// At the end of a line, as in a shell.
const BACKGROUND: &str = "&";

impl Operands {
    fn new(operator: Operator, words: &[String]) -> Result<Self, String> {
        let mut positional = VecDeque::new();
        let mut named = BTreeMap::new();
        for word in glue(words) {
            match word.split_once('=').filter(|_| !word.starts_with('/')) {
                Some((key, value)) => {
                    if named.insert(key.to_ascii_lowercase(), value.to_owned()).is_some() {
                        return Err(format!("`{key}=` is given twice"));
                    }
                }
                None => positional.push_back(word),
            }
        }
        Ok(Self { operator, positional, named })
    }

    fn usage(&self, problem: &str) -> String {
        let batch =
            if self.operator.acts_on_files() && self.operator != Operator::List { " [count=N] [from=N]" } else { "" };
        let form = format!("{} {}{batch}", self.operator, self.operator.operands());
        format!("{problem}; the form is `{}`", form.trim_end())
    }

    fn next<T: FromStr<Err = String>>(&mut self) -> Result<T, String> {
        self.positional.pop_front().ok_or_else(|| self.usage("an operand is missing"))?.parse()
    }

    fn optional_size(&mut self) -> Result<Option<Bytes>, String> {
        self.positional.pop_front().map(|word| word.parse()).transpose()
    }

    fn node(&mut self, role: Role) -> Result<NodeId, String> {
        let node: NodeId = self.next()?;
        if node.role != role {
            let example = NodeId { role, ..node };
            return Err(format!("{} takes a {role} node, such as {example}, not {node}", self.operator));
        }
        Ok(node)
    }

    /// At least one, and each once.
    fn storage_nodes(&mut self) -> Result<Vec<NodeId>, String> {
        let mut nodes = vec![self.node(Role::Storage)?];
        while !self.positional.is_empty() {
            match self.node(Role::Storage)? {
                node if nodes.contains(&node) => return Err(format!("{node} is named twice")),
                node => nodes.push(node),
            }
        }
        Ok(nodes)
    }

    fn offset(&mut self) -> Result<Bytes, String> {
        self.named.remove("offset").map_or(Ok(Bytes::ZERO), |text| text.parse())
    }

    /// Permission bits only: some systems use the sticky and setgid bits as migration markers.
    fn mode(&mut self) -> Result<u32, String> {
        let text = self.named.remove("mode").ok_or_else(|| self.usage("`mode=` is missing"))?;
        u32::from_str_radix(&text, 8)
            .ok()
            .filter(|mode| *mode <= 0o777)
            .ok_or_else(|| format!("mode must be an octal number from 0 to 777, not `{text}`"))
    }

    fn number(&mut self, key: &str, least: u32) -> Result<Option<u32>, String> {
        let Some(text) = self.named.remove(key) else { return Ok(None) };
        if text.contains([',', '.']) {
            return Err(format!("{key} is a whole number with no comma or dot, such as 1000, not `{text}`"));
        }
        let number = text.parse().ok().filter(|n| (least..=limits::BATCH).contains(n));
        number
            .map(Some)
            .ok_or_else(|| format!("{key} must be a whole number from {least} to {}, not `{text}`", limits::BATCH))
    }

    fn batch(&mut self) -> Result<Option<Batch>, String> {
        match (self.number("count", 1)?, self.number("from", 0)?) {
            (Some(count), from) => Ok(Some(Batch { from: from.unwrap_or(0), count })),
            (None, Some(_)) => Err("`from=` needs `count=`".to_owned()),
            (None, None) => Ok(None),
        }
    }

    fn duration(&mut self) -> Result<Duration, String> {
        duration(&self.positional.pop_front().ok_or_else(|| self.usage("an operand is missing"))?)
    }

    fn caller(&mut self) -> Result<Caller, String> {
        let number = |text: String| {
            let client = text.parse().ok().filter(|client| (1..=limits::CLIENTS).contains(client));
            client.ok_or_else(|| format!("client must be a whole number from 1 to {}, not `{text}`", limits::CLIENTS))
        };
        let client = self.named.remove("client").map(number).transpose()?.map(ClientId).unwrap_or_default();
        Ok(Caller { client, is_background: self.positional.pop_back_if(|word| word == BACKGROUND).is_some() })
    }

    fn file(&mut self, action: impl FnOnce(&mut Self) -> Result<Action, String>) -> Result<Op, String> {
        let path = self.next()?;
        Ok(Op::File(FileOp::new(action(self)?, path, self.batch()?)))
    }

    /// For the operators that take the top of the mount too.
    fn file_or_top(&mut self, action: impl FnOnce(&mut Self) -> Result<Action, String>) -> Result<Op, String> {
        if self.positional.pop_front_if(|word| word == "/").is_none() {
            return self.file(action);
        }
        match self.batch()? {
            Some(_) => Err(format!("`{} /` takes no `count=`", self.operator)),
            None => Ok(Op::File(FileOp::new(action(self)?, FsPath::root(), None))),
        }
    }

    fn timing(&mut self) -> Result<Timing, String> {
        let Some(text) = self.named.remove("when") else { return Ok(Timing::Before) };
        text.parse().map_err(|_| format!("when must be before or after, not `{}`", text.escape_debug()))
    }

    /// Sorted, and each once.
    fn persist(&mut self, most: u32) -> Result<Vec<u32>, String> {
        let text = self.named.remove("persist").ok_or_else(|| self.usage("`persist=` is missing"))?;
        let numbers = text.split(',').map(|nth| nth.trim().parse().ok().filter(|nth| (1..=most).contains(nth)));
        let wrong =
            || format!("persist must be numbers from 1 to {most} with commas between, not `{}`", text.escape_debug());
        Ok(numbers.collect::<Option<BTreeSet<u32>>>().ok_or_else(wrong)?.into_iter().collect())
    }

    /// A torn fault names no call: it is a write.
    fn trap(
        &mut self,
        call: Option<Syscall>,
        effect: impl FnOnce(&mut Self) -> Result<TrapEffect, String>,
    ) -> Result<Op, String> {
        let (host, call) = (self.next()?, call.map_or_else(|| self.next(), Ok)?);
        let scope = self.positional.pop_front().map_or(Ok(Scope::Any), |word| word.parse())?;
        let trap = Trap { effect: effect(self)?, call, scope, nth: self.number("nth", 1)?.unwrap_or(1) };
        Ok(Op::Fault(FaultOp::Trap(host, trap)))
    }

    fn finish(self) -> Result<(), String> {
        let extra = self.positional.front().cloned().or_else(|| self.named.keys().next().map(|key| format!("{key}=")));
        extra.map_or(Ok(()), |word| Err(self.usage(&format!("unexpected `{}`", word.escape_debug()))))
    }
}

/// A bare number means seconds, as it does to `sleep`.
fn duration(text: &str) -> Result<Duration, String> {
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    duration
        .filter(|duration| *duration <= limits::WAIT)
        .map(|duration| Duration::from_millis(duration.as_millis() as u64))
        .ok_or_else(|| format!("`{text}` is not a duration of up to 7 days, such as 500ms or 2s"))
}

/// Joins what spaces have parted, so that `10 MB` reads as `10MB`, and `count = 3` as `count=3`.
fn glue(words: &[String]) -> Vec<String> {
    let mut glued: Vec<String> = Vec::new();
    for (nth, word) in words.iter().enumerate() {
        let is_key = words.get(nth + 1).is_some_and(|next| next.starts_with('='));
        let is_unit = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphabetic()) && !is_key;
        let goes_on = |last: &&mut String| {
            let is_number = last.rsplit('=').next().is_some_and(|n| n.replace(',', "").parse::<f64>().is_ok());
            !last.starts_with('/') && ((is_number && is_unit) || last.ends_with(['=', ',']) || word.starts_with('='))
        };
        match glued.last_mut().filter(goes_on) {
            Some(last) => last.push_str(word),
            None => glued.push(word.clone()),
        }
    }
    glued
}

impl Op {
    /// Splits a line into words. A `#` at the start of a word begins a comment.
    pub fn words(line: &str) -> Result<Vec<String>, String> {
        let cause =
            if line.ends_with('\\') { "a line cannot go on after a backslash" } else { "a quote is not closed" };
        shlex::split(line).ok_or_else(|| cause.to_owned())
    }

    /// A word as [`Self::words`] and a shell will read it back.
    pub fn quote(word: &str) -> String {
        shlex::try_quote(word).map_or_else(|_| word.escape_debug().to_string(), Into::into)
    }

    pub fn from_words(words: &[String]) -> Result<Self, String> {
        let (name, rest) = words.split_first().ok_or("an operation is missing")?;
        let operator = name.parse()?;
        // An option is in the system's own words, which are not taken apart.
        let mut o = Operands::new(operator, if operator == Operator::SetOption { &[] } else { rest })?;
        let caller = if operator.acts_on_files() { o.caller()? } else { Caller::default() };
        let op = match operator {
            Operator::Create => o.file(|o| Ok(Action::Create { size: o.next()? }))?,
            Operator::Delete => o.file(|_| Ok(Action::Delete))?,
            Operator::Append => o.file(|o| Ok(Action::Append { size: o.next()? }))?,
            Operator::Overwrite => o.file(|o| Ok(Action::Overwrite { size: o.next()? }))?,
            Operator::Open => o.file(|_| Ok(Action::Open))?,
            Operator::TruncateOverwrite => o.file(|o| Ok(Action::TruncateOverwrite { size: o.next()? }))?,
            Operator::Mkdir => o.file(|_| Ok(Action::Mkdir))?,
            Operator::Rmdir => o.file(|_| Ok(Action::Rmdir))?,
            Operator::Rename => o.file(|o| Ok(Action::Rename { to: o.next()? }))?,
            Operator::Write => o.file(|o| Ok(Action::Write { size: o.next()?, offset: o.offset()? }))?,
            Operator::Truncate => o.file(|o| Ok(Action::Truncate { size: o.next()? }))?,
            Operator::Fallocate => o.file(|o| Ok(Action::Fallocate { size: o.next()?, offset: o.offset()? }))?,
            Operator::Link => o.file(|o| Ok(Action::Link { to: o.next()? }))?,
            Operator::Symlink => o.file(|o| Ok(Action::Symlink { to: o.next()? }))?,
            Operator::Setattr => o.file(|o| Ok(Action::Setattr { mode: o.mode()? }))?,
            Operator::AddManagement => Self::Topology(TopologyOp::AddManagement(o.node(Role::Management)?)),
            Operator::RemoveManagement => Self::Topology(TopologyOp::RemoveManagement(o.node(Role::Management)?)),
            Operator::AddStorage => Self::Topology(TopologyOp::AddStorage(o.node(Role::Storage)?, o.optional_size()?)),
            Operator::RemoveStorage => Self::Topology(TopologyOp::RemoveStorage(o.node(Role::Storage)?)),
            Operator::AddVolume => Self::Topology(TopologyOp::AddVolume(o.next()?, o.optional_size()?)),
            Operator::RemoveVolume => Self::Topology(TopologyOp::RemoveVolume(o.next()?)),
            Operator::ExpandVolume => Self::Topology(TopologyOp::ExpandVolume(o.next()?, o.next()?)),
            Operator::ReduceVolume => Self::Topology(TopologyOp::ReduceVolume(o.next()?, o.next()?)),
            Operator::Rebalance => Self::Rebalance,
            Operator::Wait => Self::Wait,
            Operator::Sleep => Self::Sleep(o.duration()?),
            Operator::Fsync => o.file_or_top(|_| Ok(Action::Fsync))?,
            Operator::Seek => o.file(|_| Ok(Action::Seek))?,
            Operator::Punch => o.file(|o| Ok(Action::Punch { size: o.next()?, offset: o.offset()? }))?,
            Operator::Setxattr => o.file(|o| Ok(Action::Setxattr { size: o.next()? }))?,
            Operator::Removexattr => o.file(|_| Ok(Action::Removexattr))?,
            Operator::List if o.named.contains_key("count") => return Err(o.usage("unexpected `count=`")),
            Operator::List => o.file_or_top(|_| Ok(Action::List(Vec::new())))?,
            Operator::Hold => o.file(|_| Ok(Action::Hold))?,
            Operator::Release => o.file(|_| Ok(Action::Release))?,
            Operator::SetPolicy => o.file_or_top(|o| Ok(Action::SetPolicy { policy: o.next()? }))?,
            Operator::SetOption => match rest {
                [key, value] => Self::Admin(AdminOp::SetOption { key: key.clone(), value: value.clone() }),
                _ => return Err(o.usage("it takes two words")),
            },
            Operator::Decommission => Self::Admin(AdminOp::Decommission(o.storage_nodes()?)),
            Operator::StopMigration => Self::Admin(AdminOp::StopMigration),
            Operator::FixLayout => Self::Admin(AdminOp::FixLayout),
            Operator::SoftRebalance => Self::Admin(AdminOp::SoftRebalance),
            Operator::Mover => Self::Admin(AdminOp::Mover),
            Operator::BalanceVolumes => Self::Admin(AdminOp::BalanceVolumes(o.node(Role::Storage)?)),
            Operator::EnterMaintenance => Self::Admin(AdminOp::EnterMaintenance {
                nodes: o.storage_nodes()?,
                lasts: o.named.remove("for").map(|text| duration(&text)).transpose()?,
            }),
            Operator::ExitMaintenance => Self::Admin(AdminOp::ExitMaintenance),
            Operator::ReplaceVolume => Self::Admin(AdminOp::ReplaceVolume(o.next()?)),
            Operator::ReattachVolume => Self::Admin(AdminOp::ReattachVolume(o.next()?)),
            Operator::Failover => Self::Admin(AdminOp::Failover),
            Operator::RestartManagement => Self::Admin(AdminOp::RestartManagement(o.node(Role::Management)?)),
            Operator::RestartService => Self::Admin(AdminOp::RestartService),
            Operator::Kill => Self::Fault(FaultOp::Impair(o.next()?, Impairment::Killed)),
            Operator::Restart => Self::Fault(FaultOp::Restore(o.next()?, Impairment::Killed)),
            Operator::Pause => Self::Fault(FaultOp::Impair(o.next()?, Impairment::Paused)),
            Operator::Resume => Self::Fault(FaultOp::Restore(o.next()?, Impairment::Paused)),
            Operator::Partition => Self::Fault(FaultOp::Impair(o.next()?, Impairment::Partitioned)),
            Operator::Heal => Self::Fault(FaultOp::Restore(o.next()?, Impairment::Partitioned)),
            Operator::Lose => Self::Fault(FaultOp::Lose(o.next()?)),
            Operator::Throttle => Self::Fault(FaultOp::Impair(o.next()?, Impairment::Throttled)),
            Operator::Unthrottle => Self::Fault(FaultOp::Restore(o.next()?, Impairment::Throttled)),
            Operator::PowerLoss => Self::Fault(FaultOp::PowerLoss(o.next()?)),
            Operator::Crash => o.trap(None, |o| o.timing().map(TrapEffect::Crash))?,
            Operator::IoError => o.trap(None, |_| Ok(TrapEffect::IoError))?,
            Operator::TornWrite => o.trap(Some(Syscall::Write), |o| {
                let parts = o.number("parts", 2)?.ok_or_else(|| o.usage("`parts=` is missing"))?;
                Ok(TrapEffect::TornWrite { parts, persist: o.persist(parts)? })
            })?,
            Operator::TornSequence => {
                o.trap(Some(Syscall::Write), |o| Ok(TrapEffect::TornSequence { persist: o.persist(limits::BATCH)? }))?
            }
        };
        o.finish()?;
        Ok(if let Self::File(op) = op { Self::File(FileOp { caller, ..op }) } else { op })
    }
}

impl FromStr for Op {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        Self::from_words(&Self::words(line)?)
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.operator())?;
        match self {
            Self::File(op) => write_file_operands(op, f),
            Self::Topology(op) => write_topology_operands(*op, f),
            Self::Admin(op) => write_admin_operands(op, f),
            Self::Fault(op) => write_fault_operands(op, f),
            Self::Rebalance | Self::Wait => Ok(()),
            Self::Sleep(duration) => write!(f, " {}", duration_text(*duration)),
        }
    }
}

fn duration_text(duration: Duration) -> String {
    if duration.subsec_millis() == 0 {
        format!("{}s", duration.as_secs())
    } else {
        format!("{}ms", duration.as_millis())
    }
}

fn write_admin_operands(op: &AdminOp, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match op {
        AdminOp::SetOption { key, value } => write!(f, " {} {}", Op::quote(key), Op::quote(value)),
        AdminOp::Decommission(nodes) => nodes.iter().try_for_each(|node| write!(f, " {node}")),
        AdminOp::EnterMaintenance { nodes, lasts } => {
            nodes.iter().try_for_each(|node| write!(f, " {node}"))?;
            lasts.map_or(Ok(()), |lasts| write!(f, " for={}", duration_text(lasts)))
        }
        AdminOp::ReplaceVolume(volume) | AdminOp::ReattachVolume(volume) => write!(f, " {volume}"),
        AdminOp::RestartManagement(node) | AdminOp::BalanceVolumes(node) => write!(f, " {node}"),
        _ => Ok(()),
    }
}

fn write_file_operands(op: &FileOp, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let quoted = |path: &FsPath| Op::quote(path.as_str());
    write!(f, " {}", quoted(&op.path))?;
    match &op.action {
        Action::Delete | Action::Open | Action::Mkdir | Action::Rmdir | Action::Fsync => {}
        Action::Seek | Action::Removexattr | Action::List(_) | Action::Hold | Action::Release => {}
        Action::SetPolicy { policy } => write!(f, " {policy}")?,
        Action::Create { size }
        | Action::Append { size }
        | Action::Overwrite { size }
        | Action::TruncateOverwrite { size }
        | Action::Setxattr { size }
        | Action::Truncate { size } => write!(f, " {size}")?,
        Action::Write { size, offset } | Action::Fallocate { size, offset } | Action::Punch { size, offset } => {
            write!(f, " {size} offset={offset}")?
        }
        Action::Rename { to } | Action::Link { to } | Action::Symlink { to } => write!(f, " {}", quoted(to))?,
        Action::Setattr { mode } => write!(f, " mode={mode:04o}")?,
    }
    match op.batch {
        Some(Batch { from: 0, count }) => write!(f, " count={count}")?,
        Some(Batch { from, count }) => write!(f, " count={count} from={from}")?,
        None => {}
    }
    if op.caller.client != ClientId::FIRST {
        write!(f, " client={}", op.caller.client.0)?;
    }
    if op.caller.is_background { write!(f, " {BACKGROUND}") } else { Ok(()) }
}

fn write_fault_operands(op: &FaultOp, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    write!(f, " {}", op.host())?;
    let FaultOp::Trap(_, Trap { effect, call, scope, nth }) = op else { return Ok(()) };
    if matches!(effect, TrapEffect::Crash(_) | TrapEffect::IoError) {
        write!(f, " {call}")?;
    }
    if *scope != Scope::Any {
        write!(f, " {}", Op::quote(&scope.to_string()))?;
    }
    let list = |numbers: &[u32]| numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
    match effect {
        TrapEffect::Crash(timing) => write!(f, " when={timing}")?,
        TrapEffect::IoError => {}
        TrapEffect::TornWrite { parts, persist } => write!(f, " parts={parts} persist={}", list(persist))?,
        TrapEffect::TornSequence { persist } => write!(f, " persist={}", list(persist))?,
    }
    if *nth > 1 { write!(f, " nth={nth}") } else { Ok(()) }
}

fn write_topology_operands(op: TopologyOp, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match op {
        TopologyOp::AddManagement(node)
        | TopologyOp::RemoveManagement(node)
        | TopologyOp::AddStorage(node, None)
        | TopologyOp::RemoveStorage(node) => write!(f, " {node}"),
        TopologyOp::AddStorage(node, Some(size)) => write!(f, " {node} {size}"),
        TopologyOp::AddVolume(volume, None) | TopologyOp::RemoveVolume(volume) => write!(f, " {volume}"),
        TopologyOp::AddVolume(volume, Some(size))
        | TopologyOp::ExpandVolume(volume, size)
        | TopologyOp::ReduceVolume(volume, size) => write!(f, " {volume} {size}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loose_spellings_read_as_the_canonical_line() {
        for (loose, canonical) in [
            ("CREATE\t/d//f  10 MB   Count = 3 # note", "create /d/f 10000000 count=3"),
            ("truncate_overwrite /f 1KiB", "truncate-overwrite /f 1KiB"),
            ("add_mn M2", "add_MN m2"),
            ("write /f 4 KiB offset=64 KiB", "write /f 4KiB offset=64KiB"),
            ("rename \"/a b\" /x=1 from=2 count=1", "rename '/a b' '/x=1' count=1 from=2"),
            ("open /f client = 2 count=3 &", "open /f count=3 client=2 &"),
            ("list / client=1 &", "list / &"),
            ("sleep 1.5", "sleep 1500ms"),
            ("add_storage s3 1 GiB", "add_storage s3 1GiB"),
            ("set-option cluster.min-free-disk 5%", "set_option cluster.min-free-disk '5%'"),
            ("enter_maintenance S2 s1 for = 1.5", "enter_maintenance s2 s1 for=1500ms"),
            ("set_policy / ALL-SSD", "set_policy / all_ssd"),
        ] {
            assert_eq!(loose.parse::<Op>().unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (line, cause) in [
            ("craete /f 1", "did you mean `create`?"),
            ("create /f", "the form is `create PATH SIZE [count=N] [from=N]`"),
            ("create /f 1 offset=2", "unexpected `offset=`"),
            ("create /f 1 count=0", "count must be a whole number from 1"),
            ("create /f 1 count=1 count=2", "given twice"),
            ("add_storage m2", "takes a storage node, such as s2"),
            ("add_storage example.org", "not a node name"),
            ("setattr /f mode=1777", "from 0 to 777"),
            ("rebalance now", "unexpected `now`"),
            ("rebalance &", "unexpected `&`"),
            ("open /f client=0", "client must be a whole number from 1 to 8"),
            ("sleep -1", "not a duration"),
            ("mkdir '/a", "quote is not closed"),
            ("decommission s1 s2 s1", "s1 is named twice"),
            ("list /d count=2", "the form is `list PATH`"),
            ("set_option a", "the form is `set_option KEY VALUE`"),
            ("set_policy /d frozen", "choose one of hot, warm, cold, one_ssd, all_ssd"),
        ] {
            let error = line.parse::<Op>().unwrap_err();
            assert!(error.contains(cause), "{line}: {error}");
        }
    }
}
