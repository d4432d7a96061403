//! What a trial asks of a simulated network, whichever variant of the protocol it runs.

use crate::Error;

/// Unlike rand's `StdRng`, it gives the same stream on every machine and in every release.
pub(crate) type Random = rand::rngs::Xoshiro256PlusPlus;

/// The state of trust after a round, and all that has been spent up to then.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    /// Pairs of an honest node and a live honest node that it trusts.
    pub(crate) trusted: u64,
    /// Pairs of an honest node and a departed one that it still trusts.
    pub(crate) stale: u64,
    /// Pairs of an honest node and an invented one that it trusts.
    pub(crate) wrong: u64,
    pub(crate) attestations: u64,
    pub(crate) handshakes: u64,
    pub(crate) greeting_bytes: u64,
    pub(crate) sync_bytes: u64,
    pub(crate) attest_bytes: u64,
}

pub(crate) trait Network {
    /// Whatever happens between rounds. They count from 1.
    fn begin_round(&mut self, round: usize) -> Result<(), Error>;
    fn meet(&mut self, pair: [usize; 2]) -> Result<(), Error>;
    fn tally(&mut self) -> Tally;
}
