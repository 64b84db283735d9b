//! Steps 1 and 3 of the ladder: who is suspect, and whether the promise or chance excuses them.

use std::fmt;

use super::chance::Sizes;
use super::{DetectorConfig, Rule};
use crate::load::{Promise, Reading, Resource, Sample, Spread, Unit};
use crate::ops::{Mark, Role, Tree};

#[derive(Clone, Debug, PartialEq)]
pub struct Suspect {
    pub reading: Reading,
    /// Load over fair share: above 1 if overloaded, below if starved.
    pub ratio: f64,
    load_text: String,
}

impl Suspect {
    pub fn is_overloaded(&self) -> bool {
        self.ratio > 1.0
    }

    /// The same member, off in the same direction.
    pub fn persists_in(&self, others: &[Self]) -> bool {
        others
            .iter()
            .any(|other| other.reading.member == self.reading.member && other.is_overloaded() == self.is_overloaded())
    }
}

impl fmt::Display for Suspect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} has {}, {:.2} times its fair share", self.reading.member, self.load_text, self.ratio)
    }
}

#[derive(Clone, Debug)]
pub struct Judge {
    pub config: DetectorConfig,
    pub promise: Promise,
    /// How many states have been tested against chance so far.
    pub looks: u64,
}

impl Judge {
    pub fn new(config: &DetectorConfig, promise: Promise) -> Self {
        Self { config: config.clone(), promise, looks: 0 }
    }

    pub fn is_calibrated(&self) -> bool {
        self.config.rule == Rule::Calibrated
    }

    pub fn storage(&self, sample: &Sample) -> Spread {
        if self.is_calibrated() { Spread::storage(sample) } else { Spread::unweighted(sample, Resource::Storage) }
    }

    /// The roles whose CPU and requests are judged.
    pub fn working_roles(&self) -> &'static [Role] {
        if self.is_calibrated() { self.promise.shares_work } else { &[Role::Management] }
    }

    pub fn work(&self, window: &Sample) -> Vec<Spread> {
        let both =
            |role: &Role| [Resource::Network, Resource::Cpu].map(|resource| Spread::work(window, *role, resource));
        self.working_roles().iter().flat_map(both).collect()
    }

    /// Step 1. The most overloaded member comes first, and starved ones last.
    pub fn suspects(&self, spread: &Spread) -> Vec<Suspect> {
        let calibrated = self.is_calibrated();
        if calibrated && spread.total() < self.floor(spread.resource) * spread.readings.len() as f64 {
            return Vec::new();
        }
        let mut suspects: Vec<_> = spread
            .ratios()
            .filter(|(_, ratio)| *ratio > 1.0 + self.config.threshold || (calibrated && *ratio < self.config.starved))
            .map(|(reading, ratio)| Suspect { reading: reading.clone(), ratio, load_text: spread.show(reading.load) })
            .collect();
        suspects.sort_by(|a, b| b.ratio.total_cmp(&a.ratio));
        suspects
    }

    /// Step 3 for storage: the first suspect with no excuse and why not, or else the first excuse.
    pub fn beyond_promise(
        &self,
        spread: &Spread,
        suspects: &[Suspect],
        units: &[Unit],
        tree: &Tree,
    ) -> Result<(Suspect, String), String> {
        let verdict = self.test_storage(spread, suspects, units.iter().map(|unit| unit.size.0))?;
        // A move may drop space that was only reserved. Size then depends on place, which chance
        // knows nothing of. So the suspect must also stand with such files at their full length.
        let steady = |unit: &Unit| {
            let file = unit.path.as_ref().and_then(|path| tree.file(path));
            let reserved = file.is_some_and(|file| file.marks().contains(&Mark::Preallocated));
            if reserved { unit.length.max(unit.size) } else { unit.size }
        };
        let mut full = spread.clone();
        for unit in units.iter().filter(|unit| steady(unit) > unit.size) {
            let reading = full.readings.iter_mut().find(|reading| reading.member == unit.volume.to_string());
            reading.into_iter().for_each(|reading| reading.load += (steady(unit) - unit.size).0 as f64);
        }
        if full != *spread {
            self.test_storage(&full, &self.suspects(&full), units.iter().map(|unit| steady(unit).0))
                .map_err(|_| "it is within chance once preallocated files count at their length".to_owned())?;
        }
        Ok(verdict)
    }

    fn test_storage(
        &self,
        spread: &Spread,
        suspects: &[Suspect],
        sizes: impl Iterator<Item = u64>,
    ) -> Result<(Suspect, String), String> {
        let sizes = Sizes::of(sizes);
        let what = format!("these {} {}s", sizes.count(), self.promise.unit);
        // A volume holds a little that is in no unit, and the floor covers that.
        self.test(spread, suspects, &sizes, &what, self.floor(Resource::Storage), 1.0)
    }

    /// Step 3 for work that was measured while a probe used `files` files.
    pub fn work_beyond_promise(
        &self,
        spread: &Spread,
        suspects: &[Suspect],
        files: u32,
    ) -> Result<(Suspect, String), String> {
        let sizes = Sizes::of((0..files).map(|_| 1));
        self.test(
            spread,
            suspects,
            &sizes,
            &format!("the probe's {files} files"),
            0.0,
            f64::from(files) / spread.total(),
        )
    }

    fn test(
        &self,
        spread: &Spread,
        suspects: &[Suspect],
        sizes: &Sizes,
        what: &str,
        slack: f64,
        scale: f64,
    ) -> Result<(Suspect, String), String> {
        let allowed = self.allowance();
        let tolerance = if spread.resource == Resource::Storage { self.promise.tolerance } else { 0.0 };
        let mut excuses = Vec::new();
        for suspect in suspects {
            let Reading { member, load, least_share, most_share } = &suspect.reading;
            if (suspect.ratio - 1.0).abs() <= tolerance {
                excuses.push(format!("{member} is within the {:.0}% that the balancer tolerates", tolerance * 100.0));
                continue;
            }
            let one_member = if suspect.is_overloaded() {
                sizes.chance_of_at_least((load - slack) * scale, (most_share * (1.0 + tolerance)).min(1.0))
            } else {
                sizes.chance_of_at_most(load * scale, least_share * (1.0 - tolerance))
            };
            // Any member could have been the extreme one, in either direction.
            let chance = (one_member * 2.0 * spread.readings.len() as f64).min(1.0);
            if chance < allowed {
                let chance = chance.max(1e-300);
                let why = format!(
                    "Chance placement of {what} does that with probability under {chance:.1e}; the limit was {allowed:.1e}."
                );
                return Ok((suspect.clone(), why));
            }
            excuses.push(format!(
                "chance placement of {what} could do that (probability up to {chance:.1e}; the limit is {allowed:.1e})"
            ));
        }
        Err(excuses.into_iter().next().unwrap_or_default())
    }

    /// A search tests state after state, and keeps the extremes. Look k may spend 1/(k(k+1)) of the
    /// false alarm rate, and those parts add up to 1 however long the campaign runs.
    fn allowance(&self) -> f64 {
        let k = self.looks.max(1) as f64;
        self.config.false_alarm_rate / (k * (k + 1.0))
    }

    /// Below this mean load per member, nothing counts.
    fn floor(&self, resource: Resource) -> f64 {
        match resource {
            Resource::Storage => self.config.storage_floor.0 as f64,
            Resource::Cpu => self.config.cpu_floor.as_micros() as f64,
            Resource::Network => self.config.request_floor.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::{NodeLoad, VolumeLoad, Work};
    use crate::ops::{Bytes, NodeId, Op, Outcome, Stamp, VolumeId};

    const PROMISE: Promise = Promise { statement: "", unit: "file", tolerance: 0.0, shares_work: &[Role::Storage] };

    fn judge() -> Judge {
        Judge::new(&DetectorConfig::default(), PROMISE)
    }

    /// Volumes as (capacity in GiB, files, KiB per file).
    fn cluster(volumes: &[(u64, u64, u64)]) -> (Sample, Vec<Unit>) {
        let (mut sample, mut units) = (Sample::default(), Vec::new());
        for (&(capacity, files, size), number) in volumes.iter().zip(1..) {
            let volume = VolumeId { node: NodeId::storage(number), number: 1 };
            let load = VolumeLoad { volume, used: Bytes::kib(files * size + 4), capacity: Bytes::gib(capacity) };
            sample.nodes.push(NodeLoad { node: volume.node, work: Work::default(), volumes: vec![load] });
            units.extend((0..files).map(|_| Unit {
                volume,
                size: Bytes::kib(size),
                length: Bytes::kib(size),
                path: None,
                home: None,
            }));
        }
        (sample, units)
    }

    fn suspects(judge: &Judge, volumes: &[(u64, u64, u64)]) -> Vec<String> {
        judge.suspects(&judge.storage(&cluster(volumes).0)).into_iter().map(|suspect| suspect.reading.member).collect()
    }

    fn verdict(judge: &Judge, volumes: &[(u64, u64, u64)]) -> Result<String, String> {
        let (sample, units) = cluster(volumes);
        let spread = judge.storage(&sample);
        let suspects = judge.suspects(&spread);
        assert!(!suspects.is_empty());
        judge.beyond_promise(&spread, &suspects, &units, &Tree::default()).map(|(suspect, _)| suspect.reading.member)
    }

    #[test]
    fn a_larger_volume_may_hold_more_except_to_the_paper() {
        let volumes = [(2, 200, 256), (1, 100, 256), (1, 100, 256)];
        let paper = Judge::new(&DetectorConfig { rule: Rule::Paper, ..DetectorConfig::default() }, PROMISE);
        assert!(suspects(&judge(), &volumes).is_empty());
        assert_eq!(suspects(&paper, &volumes), ["s1"]);
    }

    #[test]
    fn one_empty_volume_in_ten_is_starved() {
        let mut volumes = [(1, 100, 256); 10];
        volumes[9].1 = 0;
        assert_eq!(verdict(&judge(), &volumes), Ok("s10:v1".to_owned()));
    }

    #[test]
    fn load_under_the_floor_counts_for_nothing() {
        assert!(suspects(&judge(), &[(1, 400, 4), (1, 0, 4)]).is_empty());
    }

    #[test]
    fn the_same_ratio_is_luck_with_few_files_and_a_failure_with_many() {
        assert!(
            verdict(&judge(), &[(1, 6, 20_000), (1, 2, 20_000), (1, 2, 20_000), (1, 2, 20_000)])
                .unwrap_err()
                .contains("chance")
        );
        assert_eq!(
            verdict(&judge(), &[(1, 600, 200), (1, 200, 200), (1, 200, 200), (1, 200, 200)]),
            Ok("s1:v1".to_owned())
        );
    }

    #[test]
    fn a_single_file_and_a_little_overhead_are_no_failure() {
        assert!(verdict(&judge(), &[(1, 1, 100_000), (1, 0, 0), (1, 0, 0)]).is_err());
    }

    #[test]
    fn a_long_search_needs_stronger_evidence() {
        let volumes = [(1, 140, 1024), (1, 60, 1024)];
        assert!(verdict(&judge(), &volumes).is_ok());
        assert!(verdict(&Judge { looks: 500, ..judge() }, &volumes).is_err());
    }

    #[test]
    fn reserved_space_that_a_move_dropped_is_no_failure_of_placement() {
        let verdict = |on_new_volume: u64, lines: &[&str]| {
            let mut tree = Tree::default();
            for line in lines {
                let Ok(Op::File(op)) = line.parse() else { panic!("{line}") };
                tree.apply(&op, Stamp(0), &Outcome::Done);
            }
            let (sample, mut units) = cluster(&[(1, 400 - on_new_volume, 260), (1, on_new_volume, 4)]);
            for (nth, unit) in units.iter_mut().enumerate() {
                (unit.path, unit.length) = (format!("/f{nth}").parse().ok(), Bytes::kib(768));
            }
            let spread = Spread::storage(&sample);
            judge().beyond_promise(&spread, &judge().suspects(&spread), &units, &tree)
        };
        let lines = ["create /f 4KiB count=400", "fallocate /f 256KiB offset=512KiB count=400"];
        assert!(verdict(200, &lines).unwrap_err().contains("preallocated"));
        assert!(verdict(0, &lines).is_ok(), "none of them moved");
        assert!(verdict(200, &lines[..1]).is_ok(), "nothing was reserved");
    }

    #[test]
    fn what_the_balancer_tolerates_is_dismissed() {
        let tolerant = Judge { promise: Promise { tolerance: 0.5, ..PROMISE }, ..judge() };
        assert!(verdict(&tolerant, &[(1, 1400, 64), (1, 600, 64)]).unwrap_err().contains("tolerates"));
        assert!(verdict(&tolerant, &[(1, 1900, 64), (1, 100, 64)]).is_ok());
    }
}
