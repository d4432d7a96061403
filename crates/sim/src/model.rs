//! The paper's three variants, by the paper's accounting: bytes are counted and never produced.

use rand::RngExt;

use crate::bits::Bits;
use crate::layout::Layout;
use crate::network::{Network, Random, Tally};
use crate::{Error, Settings, Variant};

const FILTER_BITS: usize = 512;
const FILTER_SEEDS: [u32; 3] = [0, 1, 2];
const ENTRY_BYTES: usize = 128;

/// The bits of the filter that a name sets.
fn probes(name: u64) -> [usize; 3] {
    let name = format!("{name:016x}");
    FILTER_SEEDS
        .map(|seed| murmur3::murmur3_32_of_slice(name.as_bytes(), seed) as usize % FILTER_BITS)
}

struct Node {
    probes: [usize; 3],
    trusted: Bits,
    filter: Bits,
}

pub(crate) struct Model<'a> {
    settings: &'a Settings,
    layout: &'a Layout,
    random: Random,
    nodes: Vec<Node>,
    tally: Tally,
}

impl<'a> Model<'a> {
    pub(crate) fn new(settings: &'a Settings, layout: &'a Layout, mut random: Random) -> Self {
        let node = |_| Node {
            probes: probes(random.random()),
            trusted: Bits::new(layout.graph.nodes),
            filter: Bits::new(FILTER_BITS),
        };
        let nodes = (0..layout.graph.nodes).map(node).collect();
        Self { settings, layout, random, nodes, tally: Tally::default() }
    }

    fn trust(&mut self, verifier: usize, subject: usize) {
        for bit in self.nodes[subject].probes {
            self.nodes[verifier].filter.insert(bit);
        }
        self.tally.trusted += u64::from(self.nodes[verifier].trusted.insert(subject));
    }

    fn attest(&mut self, verifier: usize, prover: usize) -> bool {
        if !self.layout.can_check(verifier, prover) {
            return false;
        }
        self.tally.attestations += 1;
        let passes = self.random.random_bool(self.settings.success_rate);
        if passes {
            self.trust(verifier, prover);
        }
        passes
    }

    /// Gives the verifier what the prover knows, and returns the bytes that the paper charges.
    fn sync(&mut self, verifier: usize, prover: usize) -> usize {
        let ours = &self.nodes[verifier];
        let theirs = &self.nodes[prover];
        let missing = theirs.trusted.without(&ours.trusted).filter(|&node| node != verifier);
        let (news, bytes): (Vec<usize>, _) = match self.settings.variant {
            Variant::Bloom => {
                let shows = |&node: &usize| {
                    !self.nodes[node].probes.iter().all(|&bit| ours.filter.contains(bit))
                };
                let news: Vec<usize> = missing.filter(shows).collect();
                let bytes = FILTER_BITS / 8 + ENTRY_BYTES * news.len();
                (news, bytes)
            }
            Variant::FullList => {
                let sent = theirs.trusted.len() - usize::from(theirs.trusted.contains(verifier));
                (missing.collect(), ENTRY_BYTES * sent)
            }
            _ => return 0,
        };
        news.into_iter().for_each(|node| self.trust(verifier, node));
        bytes
    }
}

impl Network for Model<'_> {
    fn begin_round(&mut self, _: usize) -> Result<(), Error> {
        Ok(())
    }

    /// A failed attestation ends the meeting.
    fn meet(&mut self, [a, b]: [usize; 2]) -> Result<(), Error> {
        for (verifier, prover) in [(a, b), (b, a)] {
            if !self.nodes[verifier].trusted.contains(prover) && !self.attest(verifier, prover) {
                break;
            }
            self.tally.sync_bytes += self.sync(verifier, prover) as u64;
        }
        Ok(())
    }

    fn tally(&mut self) -> Tally {
        self.tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_sets_the_bits_that_pythons_mmh3_gives() {
        assert_eq!(probes(0x0123_4567_89ab_cdef), [223, 482, 142]);
        assert_eq!(probes(u64::MAX), [509, 328, 176]);
    }
}
