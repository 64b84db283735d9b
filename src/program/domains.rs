//! What follows from keeping the copies of a unit apart: how few nodes will do, how much fits, and
//! how far the load cannot follow capacity.

use std::collections::BTreeMap;

use super::{Bytes, FailureDomain, Topology, VolumeId, VolumeType, counted};

impl Topology {
    /// Refuses a cluster with fewer failure domains than a unit has copies.
    pub fn check_domains(&self) -> Result<(), String> {
        let (redundancy, domain) = (self.config.redundancy, self.config.failure_domain);
        for &kind in self.needed_types.iter().filter(|_| domain != FailureDomain::Group) {
            let (needed, found) = (u64::from(redundancy.width()), self.domains(kind).len() as u64);
            if found < needed {
                let is_plain = kind == VolumeType::Disk && self.config.volume_types.is_empty();
                let with = if is_plain { String::new() } else { format!(" with a volume of type {kind}") };
                let domains = counted(needed, &format!("storage {domain}"));
                return Err(format!("{redundancy} needs {domains}{with}, not {found}"));
            }
        }
        Ok(())
    }

    /// How many bytes of files the cluster may hold. Balancers need room to move them.
    pub fn usable(&self) -> Bytes {
        Bytes(self.room().0 / 5 * 4)
    }

    /// The bytes of files that would fill the cluster. A domain holds one copy at most, so the
    /// largest few may have space that nothing can use.
    pub(super) fn room(&self) -> Bytes {
        if self.config.failure_domain == FailureDomain::Group {
            return self.capacity();
        }
        self.needed_types.iter().map(|kind| self.room_on(*kind)).min().unwrap_or_default()
    }

    fn room_on(&self, kind: VolumeType) -> Bytes {
        let mut sizes = self.domains(kind);
        sizes.sort_by(|a, b| b.cmp(a));
        let width = u64::from(self.config.redundancy.width());
        let without = |largest: u64| sizes.iter().skip(largest as usize).copied().sum::<Bytes>().0 / (width - largest);
        let per_domain = (0..width).map(without).min().unwrap_or(0);
        Bytes(per_domain.saturating_mul(width) / u64::from(self.config.redundancy.most_copies()))
    }

    /// The share of all bytes that cannot lie where the capacity is, because a domain or a rack is larger than the
    /// copies that it may hold. No balancer says which other volumes then take them. With it, for each volume in such a
    /// domain or rack, the part of that share which is theirs.
    pub fn displaced_share(&self) -> (f64, BTreeMap<VolumeId, f64>) {
        let (mut displaced, mut oversized) = (0.0, BTreeMap::new());
        if self.config.failure_domain == FailureDomain::Group {
            return (displaced, oversized);
        }
        let by_rack = |volume: &VolumeId| (self.config.rack_of(volume.node), None);
        for key in [&(|volume: &VolumeId| self.domain_of(volume)) as &dyn Fn(&VolumeId) -> _, &by_rack] {
            let sizes = self.sizes_by(|volume| Some(key(volume)));
            // Copies are spread as evenly as they go, and a small striped file has fewer.
            let part = |copies: u8| usize::from(copies).div_ceil(sizes.len()) as f64 / f64::from(copies);
            let most = part(self.config.redundancy.width()).min(part(self.config.redundancy.most_copies()));
            let capacity = self.capacity().0 as f64;
            let excess = |size: &Bytes| (size.0 as f64 / capacity - most).max(0.0);
            displaced += sizes.values().map(excess).sum::<f64>();
            for volume in self.volumes().keys().filter(|volume| excess(&sizes[&key(volume)]) > 0.0) {
                *oversized.entry(*volume).or_default() += excess(&sizes[&key(volume)]);
            }
        }
        (displaced, oversized)
    }

    fn domain_of(&self, volume: &VolumeId) -> (u32, Option<u32>) {
        (volume.node.number, (self.config.failure_domain == FailureDomain::Volume).then_some(volume.number))
    }

    /// The size of the volumes of this type, in each domain that has any.
    fn domains(&self, kind: VolumeType) -> Vec<Bytes> {
        let domain = |volume: &VolumeId| (self.config.type_of(*volume) == kind).then(|| self.domain_of(volume));
        self.sizes_by(domain).into_values().collect()
    }

    fn sizes_by<K: Ord>(&self, key: impl Fn(&VolumeId) -> Option<K>) -> BTreeMap<K, Bytes> {
        let mut sizes: BTreeMap<K, Bytes> = BTreeMap::new();
        for (key, size) in self.volumes().iter().filter_map(|(volume, size)| Some((key(volume)?, size))) {
            let sum = sizes.entry(key).or_default();
            *sum = *sum + *size;
        }
        sizes
    }
}

#[cfg(test)]
mod tests {
    use crate::program::{Bytes, ClusterConfig, FailureDomain, Model, Outcome, Stamp, VolumeType};

    /// Two nodes of 1 GiB, with two copies, after these lines.
    fn model(failure_domain: FailureDomain, racks: u32, lines: &[&str]) -> Model {
        let redundancy = "replica-2".parse().unwrap();
        let config = ClusterConfig { storage_nodes: 2, redundancy, failure_domain, racks, ..ClusterConfig::default() };
        let mut model = Model::new(&config);
        lines.iter().for_each(|line| model.apply(&line.parse().unwrap(), Stamp(0), &Outcome::Done));
        model
    }

    #[test]
    fn a_cluster_keeps_a_domain_for_each_copy() {
        let removal = |domain| model(domain, 1, &["add_volume s1"]).check(&"remove_storage s2".parse().unwrap());
        assert_eq!(removal(FailureDomain::Node).unwrap_err(), "replica-2 needs 2 storage nodes, not 1");
        assert_eq!((removal(FailureDomain::Volume), removal(FailureDomain::Group)), (Ok(()), Ok(())));
    }

    #[test]
    fn a_domain_holds_one_copy_however_large_it_is() {
        let lopsided = model(FailureDomain::Node, 1, &["expand_volume s1 2GiB"]).topology;
        assert_eq!(
            (lopsided.room(), lopsided.displaced_share()),
            (Bytes::gib(1), (0.25, [("s1:v1".parse().unwrap(), 0.25)].into()))
        );
        let level = model(FailureDomain::Node, 1, &["expand_volume s1 1GiB", "add_storage s3"]).topology;
        assert_eq!((level.room(), level.displaced_share().0), (Bytes::gib(2), 0.0));
    }

    #[test]
    fn cold_files_need_their_own_type_of_volume_for_each_copy() {
        let config = ClusterConfig {
            storage_nodes: 3,
            volumes_per_node: 2,
            volume_types: [VolumeType::Disk, VolumeType::Archive]
                .repeat(2)
                .into_iter()
                .chain([VolumeType::Disk; 2])
                .collect(),
            ..model(FailureDomain::Node, 1, &[]).topology.config
        };
        let (mut model, op) = (Model::new(&config), |line: &str| line.parse().unwrap());
        model.apply(&op("mkdir /d"), Stamp(0), &Outcome::Done);
        assert_eq!((model.check(&op("remove_storage s1")), model.topology.room()), (Ok(()), Bytes::gib(2)));
        model.apply(&op("set_policy /d cold"), Stamp(0), &Outcome::Done);
        let refusal = "replica-2 needs 2 storage nodes with a volume of type archive, not 1".to_owned();
        assert_eq!((model.check(&op("remove_storage s1")), model.topology.room()), (Err(refusal), Bytes::gib(1)));
        let plain = self::model(FailureDomain::Node, 1, &["mkdir /d"]);
        assert!(plain.check(&op("set_policy /d cold")).is_err() && plain.check(&op("set_policy /d all_ssd")).is_ok());
    }

    #[test]
    fn so_does_a_rack() {
        let displaced = |racks| model(FailureDomain::Node, racks, &["add_storage s3"]).topology.displaced_share().0;
        assert_eq!((displaced(1), displaced(3)), (0.0, 0.0));
        assert!((displaced(2) - 1.0 / 6.0).abs() < 1e-9);
    }
}
