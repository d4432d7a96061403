//! One trial: the rounds of meetings, whichever variant holds them.

use std::time::Duration;

use rand::SeedableRng;
use rustix::time::{ClockId, clock_gettime};

use crate::exact::Exact;
use crate::layout::Layout;
use crate::model::Model;
use crate::network::{Network, Random, Tally};
use crate::{Error, Settings, Variant};

#[derive(Debug)]
pub(crate) struct Trial {
    pub(crate) rounds: Vec<Tally>,
    pub(crate) pairs: u64,
    pub(crate) reachable: u64,
    pub(crate) elapsed: Duration,
}

/// Unlike the wall clock, it does not count the time that other trials and programs take.
fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

pub(crate) fn run(settings: &Settings, index: usize, progress: &dyn Fn()) -> Result<Trial, Error> {
    // The network has a stream of its own, so that every variant sees the same meetings.
    let mut schedule = Random::seed_from_u64(settings.seed.wrapping_add(index as u64));
    let random = Random::from_rng(&mut schedule);
    let layout = Layout::new(settings, &mut schedule);
    let pairs = layout.pairs();
    let reachable = layout.reachable_pairs();
    let mut network: Box<dyn Network> = match settings.variant {
        Variant::Exact => Box::new(Exact::new(settings, &layout, random)?),
        _ => Box::new(Model::new(settings, &layout, random)),
    };
    let started = thread_time();
    let mut rounds = Vec::with_capacity(settings.rounds);
    for round in 1..=settings.rounds {
        network.begin_round(round)?;
        for _ in 0..settings.pairs {
            match layout.graph.pick(&mut schedule) {
                Some(pair) if !layout.is_cut(pair, round) => network.meet(pair)?,
                _ => {}
            }
        }
        rounds.push(network.tally());
        progress();
    }
    Ok(Trial { rounds, pairs, reachable, elapsed: thread_time().saturating_sub(started) })
}
