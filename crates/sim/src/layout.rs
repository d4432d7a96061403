//! One trial's graph, the part that each node plays, and the trust that those allow at best.

use rand::seq::SliceRandom;

use crate::bits::Bits;
use crate::graph::Graph;
use crate::network::Random;
use crate::{Partition, Settings};

#[derive(Debug)]
pub(crate) struct Layout {
    pub(crate) graph: Graph,
    pub(crate) bridges: Bits,
    pub(crate) compromised: Bits,
    /// Each node's place in the settings' platforms.
    platforms: Vec<usize>,
    partition: Option<Partition>,
}

impl Layout {
    pub(crate) fn new(settings: &Settings, random: &mut Random) -> Self {
        let graph = Graph::new(settings, random);
        let nodes = graph.nodes;
        let kinds = settings.platforms.len();
        let mut platforms: Vec<usize> = (0..nodes).map(|node| node % kinds).collect();
        platforms.shuffle(random);
        let mut choose = |mut among: Vec<usize>, count: usize, chosen: &mut Bits| {
            among.shuffle(random);
            for &node in among.iter().take(count) {
                chosen.insert(node);
            }
        };
        let mut bridges = Bits::new(nodes);
        let mut compromised = Bits::new(nodes);
        choose((0..nodes).collect(), settings.compromised_count(), &mut compromised);
        for platform in 0..kinds {
            let members: Vec<usize> =
                (0..nodes).filter(|&node| platforms[node] == platform).collect();
            let count = (settings.bridges * members.len() as f64).round() as usize;
            choose(members, count.max(usize::from(settings.bridges > 0.0)), &mut bridges);
        }
        Self { graph, bridges, compromised, platforms, partition: settings.partition }
    }

    pub(crate) fn platform(&self, node: usize) -> usize {
        self.platforms[node]
    }

    pub(crate) fn can_check(&self, verifier: usize, prover: usize) -> bool {
        self.bridges.contains(verifier) || self.platform(verifier) == self.platform(prover)
    }

    pub(crate) fn is_cut(&self, [a, b]: [usize; 2], round: usize) -> bool {
        let half = self.graph.nodes / 2;
        self.partition.is_some_and(|partition| partition.covers(round)) && (a < half) != (b < half)
    }

    /// The ordered pairs of honest nodes.
    pub(crate) fn pairs(&self) -> u64 {
        let honest = (self.graph.nodes - self.compromised.len()) as u64;
        honest * (honest - 1)
    }

    /// How many of those would end in trust if meetings went on for ever, with no partition.
    ///
    /// Neighbours that trust each other share all they know, so they form a group. A group knows
    /// its members and every neighbour that one of them can check, and that can join it to another.
    pub(crate) fn reachable_pairs(&self) -> u64 {
        if self.graph.is_complete() && self.platforms.iter().all(|&platform| platform == 0) {
            return self.pairs();
        }
        let nodes = self.graph.nodes;
        let mut groups = Groups { parents: (0..nodes).collect(), known: Vec::new() };
        groups.known.resize(nodes, Bits::new(nodes));
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            self.graph.for_each_edge(|a, b| {
                let ours = groups.root(a);
                let theirs = groups.root(b);
                has_grown |= self.can_check(a, b) && groups.known[ours].insert(b);
                has_grown |= self.can_check(b, a) && groups.known[theirs].insert(a);
                if ours != theirs
                    && groups.known[ours].contains(b)
                    && groups.known[theirs].contains(a)
                {
                    groups.merge(ours, theirs);
                    has_grown = true;
                }
            });
        }
        let honest_known: Vec<usize> =
            groups.known.iter().map(|known| known.without(&self.compromised).count()).collect();
        let honest = (0..nodes).filter(|&node| !self.compromised.contains(node));
        let trusted_by = |node| {
            let root = groups.root(node);
            (honest_known[root] - usize::from(groups.known[root].contains(node))) as u64
        };
        honest.map(trusted_by).sum()
    }
}

/// A union-find forest, with the nodes that each tree knows at its root.
struct Groups {
    parents: Vec<usize>,
    known: Vec<Bits>,
}

impl Groups {
    fn root(&mut self, mut node: usize) -> usize {
        while self.parents[node] != node {
            self.parents[node] = self.parents[self.parents[node]];
            node = self.parents[node];
        }
        node
    }

    fn merge(&mut self, kept: usize, other: usize) {
        self.parents[other] = kept;
        let known = std::mem::take(&mut self.known[other]);
        self.known[kept].add(&known);
    }
}
