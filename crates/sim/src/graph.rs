//! The paper's four topologies, defined as networkx defines them, and given graphs.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::RngExt;

use crate::edges::Edge;
use crate::network::Random;
use crate::{Settings, Topology};

pub(crate) const EDGE_PROBABILITY: f64 = 0.05;
const RING_DEGREE: u32 = 4;
const REWIRING_PROBABILITY: f64 = 0.1;
const EDGES_OF_NEW_NODE: u32 = 2;

#[derive(Debug)]
pub(crate) struct Graph {
    pub(crate) nodes: usize,
    /// `None` for a complete graph, whose edges would not fit in memory.
    edges: Option<Arc<Vec<Edge>>>,
}

impl Graph {
    pub(crate) fn new(settings: &Settings, random: &mut Random) -> Self {
        let nodes = settings.node_count();
        let edges = match &settings.topology {
            Topology::Complete => None,
            Topology::ErdosRenyi => Some(erdos_renyi(nodes as u32, random).into()),
            Topology::WattsStrogatz => Some(watts_strogatz(nodes as u32, random).into()),
            Topology::BarabasiAlbert => Some(barabasi_albert(nodes as u32, random).into()),
            Topology::Edges(list) => Some(list.edges.clone()),
        };
        Self { nodes, edges }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.edges.is_none()
    }

    /// A random edge in a random direction, if there is any.
    pub(crate) fn pick(&self, random: &mut Random) -> Option<[usize; 2]> {
        match &self.edges {
            None => {
                let a = random.random_range(0..self.nodes);
                Some([a, (a + random.random_range(1..self.nodes)) % self.nodes])
            }
            Some(edges) if edges.is_empty() => None,
            Some(edges) => {
                let [a, b] = edges[random.random_range(0..edges.len())].map(|node| node as usize);
                Some(if random.random() { [a, b] } else { [b, a] })
            }
        }
    }

    pub(crate) fn for_each_edge(&self, mut visit: impl FnMut(usize, usize)) {
        match &self.edges {
            None => (0..self.nodes).for_each(|b| (0..b).for_each(|a| visit(a, b))),
            Some(edges) => edges.iter().for_each(|&[a, b]| visit(a as usize, b as usize)),
        }
    }

    pub(crate) fn neighbours(&self) -> Vec<Vec<u32>> {
        let mut lists = vec![Vec::new(); self.nodes];
        self.for_each_edge(|a, b| {
            lists[a].push(b as u32);
            lists[b].push(a as u32);
        });
        lists
    }
}

fn erdos_renyi(nodes: u32, random: &mut Random) -> Vec<Edge> {
    let pairs = (0..nodes).flat_map(|b| (0..b).map(move |a| [a, b]));
    pairs.filter(|_| random.random_bool(EDGE_PROBABILITY)).collect()
}

fn watts_strogatz(nodes: u32, random: &mut Random) -> Vec<Edge> {
    let edge = |a: u32, b: u32| [a.min(b), a.max(b)];
    let ring =
        || (1..=RING_DEGREE / 2).flat_map(|step| (0..nodes).map(move |a| (a, (a + step) % nodes)));
    let mut edges: BTreeSet<Edge> = ring().map(|(a, b)| edge(a, b)).collect();
    let mut degrees = vec![RING_DEGREE.min(nodes - 1); nodes as usize];
    for (a, b) in ring() {
        if !random.random_bool(REWIRING_PROBABILITY) || degrees[a as usize] == nodes - 1 {
            continue;
        }
        let other = loop {
            let other = random.random_range(0..nodes);
            if other != a && edges.insert(edge(a, other)) {
                break other;
            }
        };
        edges.remove(&edge(a, b));
        degrees[b as usize] -= 1;
        degrees[other as usize] += 1;
    }
    edges.into_iter().collect()
}

/// Grows from a star. A random end of a random edge is a node chosen by its degree.
fn barabasi_albert(nodes: u32, random: &mut Random) -> Vec<Edge> {
    let mut edges: Vec<Edge> = (1..=EDGES_OF_NEW_NODE).map(|leaf| [0, leaf]).collect();
    for node in EDGES_OF_NEW_NODE + 1..nodes {
        let ends = edges.as_flattened();
        let mut targets = BTreeSet::new();
        while targets.len() < EDGES_OF_NEW_NODE as usize {
            targets.insert(ends[random.random_range(0..ends.len())]);
        }
        edges.extend(targets.into_iter().map(|target| [target, node]));
    }
    edges
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn simple_size(edges: &[Edge]) -> usize {
        assert!(edges.iter().all(|[a, b]| a < b));
        assert_eq!(BTreeSet::from_iter(edges).len(), edges.len());
        edges.len()
    }

    #[test]
    fn each_generator_makes_a_simple_graph_of_the_size_that_its_definition_gives() {
        let random = &mut Random::seed_from_u64(1);
        for nodes in (5..40).chain([200]) {
            assert_eq!(simple_size(&watts_strogatz(nodes, random)), 2 * nodes as usize);
            assert_eq!(simple_size(&barabasi_albert(nodes, random)), 2 * (nodes as usize - 2));
        }
        assert_eq!(simple_size(&watts_strogatz(4, random)), 6);
        assert!((900..1090).contains(&simple_size(&erdos_renyi(200, random))));
    }

    #[test]
    fn a_tenth_of_the_ring_is_rewired_and_attachment_makes_hubs() {
        let random = &mut Random::seed_from_u64(1);
        let ring = watts_strogatz(1000, random);
        let shortcuts = ring.iter().filter(|[a, b]| (3..998).contains(&(b - a))).count();
        assert!((160..240).contains(&shortcuts), "{shortcuts}");
        let graph = Graph { nodes: 1000, edges: Some(barabasi_albert(1000, random).into()) };
        assert!(graph.neighbours().iter().any(|list| list.len() > 40));
    }
}
