//! Properties of the log format and of the search, on seeded random input.

use clap::ValueEnum;
use proptest::prelude::{ProptestConfig, TestCaseError, prop_assert, prop_assert_eq, proptest};
use proptest::test_runner::RngSeed;
use themis::program::{ClusterConfig, FsPath, Model, Op, Operator, Outcome, Role, Setup, Stamp};
use themis::search::{SearchConfig, Searcher, Strategy};
use themis::store::{Log, LogFile};

fn search_config() -> SearchConfig {
    SearchConfig { max_files: 60, byte_budget: "2MiB".parse().unwrap(), ..SearchConfig::default() }
}

/// Twenty sequences on one model, which `check` sees after each operation.
fn search(seed: u64, strategy: Strategy, operators: &[Operator], check: impl Fn(&Model)) -> Result<Vec<Op>, String> {
    let mut model = Model::new(&ClusterConfig::default());
    let config = SearchConfig { strategy, round_iterations: Some(4), ..search_config() };
    let mut searcher = Searcher::new(seed, &config, &ClusterConfig::default(), operators.to_vec())?;
    let streams = if matches!(strategy, Strategy::FixRequests | Strategy::Concurrent) { 2 } else { 1 };
    let mut ops = Vec::new();
    for nth in 0..20 {
        if nth % 4 == 0 {
            assert_eq!(searcher.propose(&model), None);
            searcher.begin_round(&model);
        }
        let (genes, first) = (searcher.propose(&model).unwrap(), ops.len());
        assert!((1..=8 * streams).contains(&genes.len()));
        for gene in genes {
            let Some(op) = searcher.express(&gene, &model) else { continue };
            assert_eq!(model.check(&op), Ok(()), "{op}");
            model.apply(&op, Stamp(0), &Outcome::Done);
            searcher.ran(&op, true, &model);
            check(&model);
            ops.push(op);
        }
        searcher.learn(&ops[first..], f64::from(nth));
    }
    Ok(ops)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn the_search_stays_legal_and_inside_its_budgets(
        seed: u64,
        strategy in proptest::sample::select(Strategy::value_variants()),
        operators in proptest::sample::subsequence(Operator::USUAL, 1..=Operator::USUAL.len()),
    ) {
        let ops = search(seed, strategy, &operators, |model| {
            assert!(model.tree.bytes() <= search_config().byte_budget && model.tree.entries().count() <= 60);
            assert!((1..=6).contains(&model.topology.nodes(Role::Storage).count()));
            assert!((1..=3).contains(&model.topology.nodes(Role::Management).count()));
        });
        let is_one_sided = operators.iter().all(|operator| operator.acts_on_files() == operators[0].acts_on_files());
        prop_assert!(ops.is_ok() || is_one_sided);
        prop_assert!(ops.unwrap_or_default().iter().all(|op| operators.contains(&op.operator())));
    }

    #[test]
    fn a_log_reads_back_as_it_was_written(seed: u64) {
        let steps = search(seed, Strategy::Default, Operator::USUAL, |_| ()).unwrap().into_iter().map(Into::into).collect();
        let log = Log { steps, ..Log::new("sim", seed, Setup::default()) };
        let file = LogFile::parse(&log.to_string(), "a.log").unwrap();
        prop_assert_eq!(file.resolve(themis::adapter::find("sim").unwrap(), &[]).unwrap(), log);
    }

    #[test]
    fn any_name_survives_the_text_form(name in r##"[ #='"\\$*a-cé字\u{a0}]{1,12}"##) {
        let Ok(path) = format!("/{name}").parse::<FsPath>() else { return Err(TestCaseError::reject("no path")) };
        let mut op: Op = "rename /a /b count=2".parse().unwrap();
        op.map_paths(|_| path.clone());
        prop_assert_eq!(op.to_string().parse(), Ok(op));
    }

    #[test]
    fn a_damaged_log_is_read_or_refused_with_its_line(at in 0..600usize, length in 0..9usize, junk in "\\PC{0,6}") {
        let mut text: Vec<char> = include_str!("../logs/every-operator.log").chars().collect();
        text.splice(at..at + length, junk.chars());
        let read = LogFile::parse(&String::from_iter(text), "a.log");
        if let Err(error) = read.and_then(|file| file.resolve(themis::adapter::find("sim")?, &[])) {
            prop_assert!(error.is::<themis::error::BadInput>() && error.to_string().starts_with("a.log:"), "{error}");
        }
    }
}
