//! What the checkers of imbalance share: who is suspect, and whether the promise or chance explains them.

use std::collections::BTreeMap;
use std::fmt;

use super::Waived;
use super::chance::Sizes;
use crate::history::{Census, Head, Reading, RecordedPromise, Resource, Sample, Spread, Tolerance, Unit};
use crate::program::{Bytes, DetectorConfig, Mark, Role, Rule, Tree};
use crate::waivers::Waiver;

/// A suspect that neither the promise nor chance explains.
#[derive(Clone, Debug, PartialEq)]
pub struct Significant {
    pub suspect: Suspect,
    pub why: String,
}

/// The first significant suspect, or else why the first of all is let go. `None` if there is no suspect.
type Tested = Option<Result<Significant, Waived>>;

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
pub struct Criteria<'a> {
    pub config: DetectorConfig,
    promise: &'a RecordedPromise,
    /// How many states have been tested against chance so far.
    tests: u64,
    /// Whether the work of storage nodes is judged.
    judges_storage_work: bool,
}

impl<'a> Criteria<'a> {
    pub fn new(head: &'a Head, tests: u64) -> Self {
        Self { config: head.setup.detector.clone(), promise: &head.promise, tests, judges_storage_work: true }
    }

    /// These ask for far less. What they say may steer a search, and is never a verdict.
    pub fn sensitive(head: &'a Head) -> Self {
        let usual = Self::new(head, 0);
        Self {
            config: DetectorConfig { threshold: 0.05, starved: 0.95, false_alarm_rate: 0.1, ..usual.config },
            ..usual
        }
    }

    /// For a cluster in which new files do not go by capacity, for a reason that is known.
    pub fn without_storage_work(&self) -> Self {
        Self { judges_storage_work: false, ..self.clone() }
    }

    pub fn is_calibrated(&self) -> bool {
        self.config.rule == Rule::Calibrated
    }

    /// Bytes first.
    pub fn storage(&self, sample: &Sample) -> Vec<Spread> {
        match self.is_calibrated() {
            true => std::iter::once(Spread::storage(sample)).chain(Spread::placement_groups(sample)).collect(),
            false => vec![Spread::unweighted(sample, Resource::Storage)],
        }
    }

    /// The roles whose CPU and requests are judged.
    pub fn working_roles(&self) -> &'a [Role] {
        if self.is_calibrated() { &self.promise.shares_work } else { &[Role::Management] }
    }

    pub fn work(&self, window: &Sample) -> Vec<Spread> {
        let measures =
            if self.is_calibrated() { &self.promise.work_measures[..] } else { &[Resource::Network, Resource::Cpu] };
        let of = |role: &'a Role| measures.iter().map(|resource| Spread::work(window, *role, *resource));
        let roles = self.working_roles().iter().filter(|role| self.judges_storage_work || **role != Role::Storage);
        roles.flat_map(of).collect()
    }

    /// The most overloaded member comes first, and starved ones last.
    pub fn suspects(&self, spread: &Spread) -> Vec<Suspect> {
        let is_noise =
            self.is_calibrated() && spread.total() < self.floor(spread.resource) * spread.readings.len() as f64;
        if is_noise { Vec::new() } else { self.outliers(spread) }
    }

    fn outliers(&self, spread: &Spread) -> Vec<Suspect> {
        let starved = if self.is_calibrated() { self.config.starved } else { 0.0 };
        let mut suspects: Vec<_> = spread
            .ratios()
            .filter(|(_, ratio)| *ratio > 1.0 + self.config.threshold || *ratio < starved)
            .map(|(reading, ratio)| Suspect { reading: reading.clone(), ratio, load_text: spread.show(reading.load) })
            .collect();
        suspects.sort_by(|a, b| b.ratio.total_cmp(&a.ratio));
        suspects
    }

    /// For a sample with no suspect among its `spreads`: the waiver without which it would have one.
    pub fn near_miss(&self, sample: &Sample, spreads: fn(&Self, &Sample) -> Vec<Spread>) -> Option<Waived> {
        let first = |sample: &Sample, find: fn(&Self, &Spread) -> Vec<Suspect>| {
            spreads(self, sample).iter().find_map(|spread| find(self, spread).into_iter().next())
        };
        if let Some(suspect) = first(sample, Self::outliers) {
            return Some(Waived::new(Waiver::NoiseFloor, format!("{suspect}, but the load is under the noise floor")));
        }
        let by_capacity = (sample.displaced_share > 0.0).then(|| Sample {
            displaced_share: 0.0,
            oversized: BTreeMap::new(),
            ..sample.clone()
        })?;
        let suspect = first(&by_capacity, Self::suspects)?;
        Some(Waived::new(Waiver::FailureDomains, format!("{suspect}, but copies must lie apart")))
    }

    pub fn beyond_promise(&self, spread: &Spread, suspects: &[Suspect], census: &Census, tree: &Tree) -> Tested {
        let Census { units, tolerance, .. } = census;
        if spread.resource == Resource::PlacementGroups || census.levelled {
            // The balancer counts this very load, so chance has no part in it.
            return first_significant(spread, suspects, tolerance, |_, _| {
                Ok(format!("That is not within {}.", tolerance.text))
            });
        }
        let test = |spread: &Spread, suspects: &[Suspect], size: &dyn Fn(&Unit) -> Bytes| {
            let sizes = Sizes::of(units.iter().map(|unit| size(unit).0));
            let what = format!("these {} {}s", sizes.count(), self.promise.unit);
            // A volume holds a little that is in no unit, and the floor covers that.
            let slack = self.floor(Resource::Storage);
            first_significant(spread, suspects, tolerance, |suspect, share| {
                let load = suspect.reading.load - if suspect.is_overloaded() { slack } else { 0.0 };
                self.against_chance(spread, suspect, &sizes, &what, load, share)
            })
        };
        let verdict = test(spread, suspects, &|unit| unit.size)?;
        // A move may drop space that was only reserved. Size then depends on place, which chance
        // knows nothing of. So the suspect must also stand with such files at their full length.
        let steady = |unit: &Unit| {
            let file = unit.path.as_ref().and_then(|path| tree.file(path));
            let reserved = file.is_some_and(|file| file.marks().contains(&Mark::Preallocated));
            if reserved { unit.length.max(unit.size) } else { unit.size }
        };
        let stands = |size: &dyn Fn(&Unit) -> Bytes| {
            let mut other = spread.clone();
            for unit in units.iter().filter(|unit| size(unit) != unit.size) {
                let reading = other.readings.iter_mut().find(|reading| reading.member == unit.volume.to_string());
                let change = size(unit).0 as f64 - unit.size.0 as f64;
                reading.into_iter().for_each(|reading| reading.load = (reading.load + change).max(0.0));
            }
            other == *spread || matches!(test(&other, &self.suspects(&other), size), Some(Ok(_)))
        };
        // A fault empties unsynced files, or has holes filled, on one host only. Which files those are has nothing
        // to do with where they lie.
        let is_safe =
            |unit: &Unit| unit.path.as_ref().is_none_or(|path| tree.file(path).is_some_and(|file| !file.is_exposed));
        Some(verdict.and_then(|significant| {
            if !stands(&steady) {
                let reason = "it is within chance once preallocated files count at their length";
                return Err(Waived::new(Waiver::Preallocated, reason));
            }
            if tree.inodes().values().any(|inode| inode.is_exposed)
                && !stands(&|unit| if is_safe(unit) { steady(unit) } else { Bytes::ZERO })
            {
                let reason = "it is within chance without the files whose size a fault may have changed";
                return Err(Waived::new(Waiver::ResizedByFault, reason));
            }
            Ok(significant)
        }))
    }

    /// For work over all windows of a probe. Its units are files, or directories if the system divides work by those.
    pub fn work_beyond_chance(&self, spread: &Spread, suspects: &[Suspect]) -> Tested {
        let (directories, files) = self.config.probe_shape();
        let (each, unit) = if self.promise.work_by_directory { (1, "directories") } else { (files, "files") };
        let count = directories * each * self.config.probe_windows;
        let (sizes, what) = (Sizes::of((0..count).map(|_| 1)), format!("the probe's {count} {unit}"));
        first_significant(spread, suspects, &Tolerance::default(), |suspect, share| {
            let load = suspect.reading.load * f64::from(count) / spread.total();
            self.against_chance(spread, suspect, &sizes, &what, load, share)
        })
    }

    /// Why chance does not give `load` to a member with this `share`, or else that it could.
    fn against_chance(
        &self,
        spread: &Spread,
        suspect: &Suspect,
        sizes: &Sizes,
        what: &str,
        load: f64,
        share: f64,
    ) -> Result<String, Waived> {
        let one_member = match suspect.is_overloaded() {
            true => sizes.chance_of_at_least(load, share),
            false => sizes.chance_of_at_most(load, share),
        };
        // Any member could have been the extreme one, in either direction.
        let chance = (one_member * 2.0 * spread.readings.len() as f64).clamp(1e-300, 1.0);
        let allowed = self.allowance();
        if chance < allowed {
            return Ok(format!(
                "Chance placement of {what} does that with probability under {chance:.1e}; the limit was {allowed:.1e}."
            ));
        }
        let odds = format!("probability up to {chance:.1e}; the limit is {allowed:.1e}");
        Err(Waived::new(Waiver::Chance, format!("chance placement of {what} could do that ({odds})")))
    }

    /// A search tests state after state, and keeps the extremes. Test k may spend 1/(k(k+1)) of the
    /// false alarm rate, and those parts add up to 1 however long the campaign runs.
    fn allowance(&self) -> f64 {
        let k = self.tests.max(1) as f64;
        self.config.false_alarm_rate / (k * (k + 1.0))
    }

    /// Below this mean load per member, nothing counts.
    fn floor(&self, resource: Resource) -> f64 {
        match resource {
            Resource::Storage => self.config.storage_floor.0 as f64,
            Resource::PlacementGroups => 0.0,
            Resource::Cpu => self.config.cpu_floor.as_micros() as f64,
            Resource::Network => self.config.request_floor.into(),
        }
    }
}

/// `test` gets each suspect that is outside the tolerance, with the nearest share that is inside.
fn first_significant(
    spread: &Spread,
    suspects: &[Suspect],
    tolerance: &Tolerance,
    test: impl Fn(&Suspect, f64) -> Result<String, Waived>,
) -> Tested {
    let mut first = None;
    for suspect in suspects {
        let Reading { member, load, least_share, most_share } = &suspect.reading;
        let (share, margin) = (load / spread.total(), tolerance.shares.get(member).copied().unwrap_or(0.0));
        let nearest = share.clamp(least_share - margin, most_share + margin);
        let tolerated = || Waived::new(Waiver::BalancerTolerance, format!("{member} is within {}", tolerance.text));
        match if nearest == share { Err(tolerated()) } else { test(suspect, nearest) } {
            Ok(why) => return Some(Ok(Significant { suspect: suspect.clone(), why })),
            Err(waived) => first = first.or(Some(Err(waived))),
        }
    }
    first
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{NodeLoad, VolumeLoad, Work};
    use crate::program::{NodeId, Op, Outcome, Stamp, VolumeId};

    fn criteria() -> Criteria<'static> {
        Criteria::new(Box::leak(Box::default()), 0)
    }

    /// Volumes as (capacity in GiB, files, KiB per file).
    fn cluster(volumes: &[(u64, u64, u64)]) -> (Sample, Vec<Unit>) {
        let (mut sample, mut units) = (Sample::default(), Vec::new());
        for (&(capacity, files, size), number) in volumes.iter().zip(1..) {
            let volume = VolumeId { node: NodeId::storage(number), number: 1 };
            let load = VolumeLoad::new(volume, Bytes::kib(files * size + 4), Bytes::gib(capacity));
            sample.nodes.push(NodeLoad::new(volume.node, Work::default(), vec![load]));
            units.extend((0..files).map(|_| Unit::new(volume, Bytes::kib(size))));
        }
        (sample, units)
    }

    fn suspects(criteria: &Criteria, volumes: &[(u64, u64, u64)]) -> Vec<String> {
        criteria
            .suspects(&criteria.storage(&cluster(volumes).0)[0])
            .into_iter()
            .map(|suspect| suspect.reading.member)
            .collect()
    }

    fn verdict(criteria: &Criteria, volumes: &[(u64, u64, u64)]) -> Result<String, Waived> {
        let (sample, units) = cluster(volumes);
        tolerant_verdict(criteria, &Spread::storage(&sample), units, 0.0)
    }

    fn tolerant_verdict(criteria: &Criteria, spread: &Spread, units: Vec<Unit>, margin: f64) -> Result<String, Waived> {
        let shares = spread.readings.iter().map(|reading| (reading.member.clone(), margin)).collect();
        let census = Census { units, tolerance: Tolerance { text: "the margin".into(), shares }, ..Census::default() };
        let suspects = criteria.suspects(spread);
        assert!(!suspects.is_empty());
        criteria
            .beyond_promise(spread, &suspects, &census, &Tree::default())
            .unwrap()
            .map(|found| found.suspect.reading.member)
    }

    #[test]
    fn a_larger_volume_may_hold_more_except_to_the_paper() {
        let volumes = [(2, 200, 256), (1, 100, 256), (1, 100, 256)];
        let paper =
            Criteria { config: DetectorConfig { rule: Rule::Paper, ..DetectorConfig::default() }, ..criteria() };
        assert!(suspects(&criteria(), &volumes).is_empty());
        assert_eq!(suspects(&paper, &volumes), ["s1"]);
    }

    #[test]
    fn one_empty_volume_in_ten_is_starved() {
        let mut volumes = [(1, 100, 256); 10];
        volumes[9].1 = 0;
        assert_eq!(verdict(&criteria(), &volumes), Ok("s10:v1".to_owned()));
    }

    #[test]
    fn load_under_the_floor_counts_for_nothing() {
        assert!(suspects(&criteria(), &[(1, 400, 4), (1, 0, 4)]).is_empty());
    }

    #[test]
    fn the_same_ratio_is_luck_with_few_files_and_a_failure_with_many() {
        assert!(
            verdict(&criteria(), &[(1, 6, 20_000), (1, 2, 20_000), (1, 2, 20_000), (1, 2, 20_000)])
                .unwrap_err()
                .reason
                .contains("chance")
        );
        assert_eq!(
            verdict(&criteria(), &[(1, 600, 200), (1, 200, 200), (1, 200, 200), (1, 200, 200)]),
            Ok("s1:v1".to_owned())
        );
    }

    #[test]
    fn a_single_file_and_a_little_overhead_are_no_failure() {
        assert!(verdict(&criteria(), &[(1, 1, 100_000), (1, 0, 0), (1, 0, 0)]).is_err());
    }

    #[test]
    fn a_long_search_needs_stronger_evidence() {
        let volumes = [(1, 140, 1024), (1, 60, 1024)];
        assert!(verdict(&criteria(), &volumes).is_ok());
        assert!(verdict(&Criteria { tests: 500, ..criteria() }, &volumes).is_err());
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
            criteria()
                .beyond_promise(&spread, &criteria().suspects(&spread), &Census { units, ..Census::default() }, &tree)
                .unwrap()
        };
        let lines = ["create /f 4KiB count=400", "fallocate /f 256KiB offset=512KiB count=400"];
        assert!(verdict(200, &lines).unwrap_err().reason.contains("preallocated"));
        assert!(verdict(0, &lines).is_ok(), "none of them moved");
        assert!(verdict(200, &lines[..1]).is_ok(), "nothing was reserved");
    }

    #[test]
    fn what_a_power_loss_has_emptied_is_no_failure_of_placement() {
        let verdict = |exposed: u32| {
            let (mut tree, Ok(Op::File(op))) = (Tree::default(), "create /f 256KiB count=400".parse()) else {
                panic!()
            };
            tree.apply(&op, Stamp(0), &Outcome::Done);
            let (sample, mut units) = cluster(&[(1, 200, 256), (1, 200, 0)]);
            units.iter_mut().enumerate().for_each(|(nth, unit)| unit.path = format!("/f{nth}").parse().ok());
            (0..exposed).for_each(|nth| tree.expose(&format!("/f{nth}").parse().unwrap()));
            let spread = Spread::storage(&sample);
            criteria()
                .beyond_promise(&spread, &criteria().suspects(&spread), &Census { units, ..Census::default() }, &tree)
                .unwrap()
        };
        assert!(verdict(400).unwrap_err().reason.contains("a fault may have changed"));
        assert!(verdict(20).is_ok(), "the synced files show it too");
    }

    #[test]
    fn what_the_balancer_tolerates_is_dismissed() {
        let verdict = |on_first: u64| {
            let (sample, units) = cluster(&[(1, on_first, 64), (1, 2000 - on_first, 64)]);
            tolerant_verdict(&criteria(), &Spread::storage(&sample), units, 0.25)
        };
        assert_eq!(verdict(1400).unwrap_err().reason, "s1:v1 is within the margin");
        assert!(verdict(1510).unwrap_err().reason.contains("chance"), "chance starts where the tolerance ends");
        assert!(verdict(1900).is_ok());
    }

    #[test]
    fn chance_explains_nothing_for_a_balancer_that_counts_bytes() {
        let (sample, units) = cluster(&[(1, 9, 1024), (1, 3, 1024)]);
        let (spread, tree) = (Spread::storage(&sample), Tree::default());
        let stands = |levelled| {
            let census = Census { units: units.clone(), levelled, ..Census::default() };
            criteria().beyond_promise(&spread, &criteria().suspects(&spread), &census, &tree).unwrap().is_ok()
        };
        assert_eq!([false, true].map(stands), [false, true]);
    }

    #[test]
    fn two_copies_on_two_unequal_nodes_are_as_fair_as_can_be() {
        let sample = cluster(&[(3, 500, 64), (1, 500, 64)]).0;
        assert_eq!(criteria().suspects(&Spread::storage(&sample)).len(), 1);
        assert_eq!(criteria().suspects(&Spread::storage(&oversized(sample, 0.25))), []);
    }

    fn oversized(sample: Sample, share: f64) -> Sample {
        Sample { displaced_share: share, oversized: [("s1:v1".parse().unwrap(), share)].into(), ..sample }
    }

    #[test]
    fn an_oversized_node_does_not_excuse_an_empty_small_one() {
        let sample = oversized(cluster(&[(6, 500, 64), (1, 500, 64), (1, 0, 64)]).0, 0.25);
        assert!(criteria().suspects(&Spread::storage(&sample)).iter().any(|one| one.reading.member == "s3:v1"));
    }

    #[test]
    fn placement_groups_are_judged_with_no_bytes_and_no_chance() {
        let mut sample = cluster(&[(1, 0, 0), (1, 0, 0)]).0;
        assert_eq!(criteria().storage(&sample).len(), 1);
        sample.nodes.iter_mut().zip([11, 5]).for_each(|(node, count)| node.volumes[0].placement_groups = Some(count));
        let verdict =
            |groups: f64| tolerant_verdict(&criteria(), &criteria().storage(&sample)[1], Vec::new(), groups / 16.0);
        assert_eq!((verdict(2.0), verdict(3.0).is_err()), (Ok("s1:v1".to_owned()), true));
    }
}
