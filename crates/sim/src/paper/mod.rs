//! The paper's whole evaluation, with `exact` beside its three variants.

mod figures;
mod page;

use crate::runner::run_all;
use crate::{Error, Report, Resources, Settings, Topology, Variant};

const SIZES: [usize; 4] = [20, 50, 100, 200];
const LARGEST: usize = SIZES[3];
const SUCCESS_RATES: [f64; 4] = [1.0, 0.75, 0.5, 0.25];

/// The experiments to run. The default is the paper's; fewer rounds or trials give a preview.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plan {
    /// The rounds in a trial.
    pub rounds: usize,
    /// The trials of each experiment.
    pub trials: usize,
    /// The seed of each.
    pub seed: u64,
}

impl Default for Plan {
    fn default() -> Self {
        let Settings { rounds, trials, seed, .. } = Settings::default();
        Self { rounds, trials, seed }
    }
}

impl Plan {
    fn experiments(self) -> Vec<Settings> {
        let Self { rounds, trials, seed } = self;
        let mut experiments = Vec::new();
        for variant in Variant::ALL {
            let base = Settings { variant, rounds, trials, seed, ..Settings::default() };
            for topology in Topology::GENERATED {
                let sized = |nodes| Settings { nodes, topology: topology.clone(), ..base.clone() };
                experiments.extend(SIZES.map(sized));
            }
            let failing = |&success_rate| Settings { success_rate, nodes: LARGEST, ..base.clone() };
            experiments.extend(SUCCESS_RATES[1..].iter().map(failing));
        }
        experiments
    }

    /// How often [`Self::run`] reports progress.
    pub fn steps(self) -> u64 {
        self.experiments().iter().map(Settings::steps).fold(0, u64::saturating_add)
    }

    /// Runs every experiment. `progress` is called after each round.
    pub fn run(
        self,
        resources: Resources,
        progress: &(dyn Fn() + Sync),
    ) -> Result<Evaluation, Error> {
        Ok(Evaluation { plan: self, reports: run_all(&self.experiments(), resources, progress)? })
    }
}

/// The results of a [`Plan`].
#[derive(Debug, Clone)]
pub struct Evaluation {
    plan: Plan,
    reports: Vec<Report>,
}

impl Evaluation {
    /// One for each experiment.
    pub fn reports(&self) -> &[Report] {
        &self.reports
    }

    /// The name and the text of each plot, of `results.csv`, and of `index.html`, which holds the
    /// plots itself and needs no other file.
    pub fn files(&self) -> Vec<(&'static str, String)> {
        let sections = figures::sections(self);
        let (page, csv) = (page::html(self, &sections), page::csv(self));
        let plots = sections.into_iter().map(|section| (section.file, section.svg));
        plots.chain([("results.csv", csv), ("index.html", page)]).collect()
    }

    /// One variant's experiments on one topology in which every attestation succeeds, by size.
    fn by_size(&self, variant: Variant, topology: &Topology) -> impl Iterator<Item = &Report> {
        self.of(variant, topology).filter(|report| report.success_rate == 1.0)
    }

    /// One variant's experiments on the largest complete graph, by falling success rate.
    fn by_success_rate(&self, variant: Variant) -> impl Iterator<Item = &Report> {
        self.of(variant, &Topology::Complete).filter(|report| report.nodes == LARGEST)
    }

    fn of(&self, variant: Variant, topology: &Topology) -> impl Iterator<Item = &Report> + use<'_> {
        let wanted = (variant.to_string(), topology.to_string());
        self.reports.iter().filter(move |it| it.variant == wanted.0 && it.topology == wanted.1)
    }
}
