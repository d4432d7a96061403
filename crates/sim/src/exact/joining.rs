//! Sequential joining: who joins next, and the kept links over which the news then travels.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::RngExt;

use super::link::{Link, Wire};
use super::node::Node;
use crate::Error;
use crate::bits::Bits;
use crate::layout::Layout;

/// A joiner that fails this often is left to the random meetings.
const MAX_DIALS: usize = 256;

pub(super) struct Joining<'a> {
    layout: &'a Layout,
    /// `None` for a complete graph.
    neighbours: Option<Vec<Vec<u32>>>,
    /// Breadth first, so that each but the first of its component has a neighbour before it.
    order: Vec<usize>,
    joined: Bits,
    count: usize,
    /// By the dialler's place, as each node dials one link.
    links: BTreeMap<usize, Link>,
    /// For each place, the diallers of the links that end there.
    links_at: Vec<BTreeSet<usize>>,
}

fn breadth_first(neighbours: &[Vec<u32>]) -> Vec<usize> {
    let mut order = Vec::new();
    let mut seen = Bits::new(neighbours.len());
    let mut next = 0;
    for root in 0..neighbours.len() {
        order.extend(seen.insert(root).then_some(root));
        while let Some(&node) = order.get(next) {
            let others = neighbours[node].iter().map(|&other| other as usize);
            order.extend(others.filter(|&other| seen.insert(other)));
            next += 1;
        }
    }
    order
}

impl<'a> Joining<'a> {
    pub(super) fn new(layout: &'a Layout) -> Self {
        let nodes = layout.graph.nodes;
        let neighbours = (!layout.graph.is_complete()).then(|| layout.graph.neighbours());
        Self {
            layout,
            order: neighbours.as_deref().map_or_else(|| (0..nodes).collect(), breadth_first),
            neighbours,
            joined: Bits::new(nodes),
            count: 0,
            links: BTreeMap::new(),
            links_at: vec![BTreeSet::new(); nodes],
        }
    }

    pub(super) fn has_joined(&self, place: usize) -> bool {
        self.joined.contains(place)
    }

    /// The next to join, unless `most` have.
    pub(super) fn admit(&mut self, most: usize) -> Option<usize> {
        let place = *self.order.get(self.count).filter(|_| self.count < most)?;
        self.joined.insert(place);
        self.count += 1;
        Some(place)
    }

    /// Has the node at `place` dial neighbours until one keeps the link.
    pub(super) fn dial(
        &mut self,
        place: usize,
        round: usize,
        nodes: &mut [Node],
        wire: &mut Wire,
    ) -> Result<(), Error> {
        let mut contacts: Vec<usize> = match &self.neighbours {
            Some(lists) => lists[place].iter().map(|&other| other as usize).collect(),
            None => self.order[..self.count].to_vec(),
        };
        contacts.retain(|&other| {
            other != place && self.has_joined(other) && !self.layout.is_cut([place, other], round)
        });
        let is_mutual = |&other: &usize| {
            self.layout.can_check(place, other) && self.layout.can_check(other, place)
        };
        let dials = if contacts.iter().any(is_mutual) {
            contacts.retain(is_mutual);
            MAX_DIALS
        } else {
            contacts.len().min(1)
        };
        for _ in 0..dials {
            let places = [place, contacts[wire.random.random_range(0..contacts.len())]];
            let mut link = Link::open(places, true, nodes, wire);
            link.drive(nodes, wire)?;
            let is_kept = link.is_kept();
            if is_kept {
                places.iter().for_each(|&end| _ = self.links_at[end].insert(place));
                self.links.insert(place, link);
            }
            self.spread(places, round, nodes, wire)?;
            if is_kept {
                break;
            }
        }
        Ok(())
    }

    fn close(&mut self, dialler: usize) {
        for end in self.links.remove(&dialler).into_iter().flat_map(|link| link.places) {
            self.links_at[end].remove(&dialler);
        }
    }

    pub(super) fn close_links_of(&mut self, place: usize) {
        self.links_at[place].clone().into_iter().for_each(|dialler| self.close(dialler));
    }

    /// Polls the links of the nodes at `from`, then those of each node that this changes.
    pub(super) fn spread(
        &mut self,
        from: impl IntoIterator<Item = usize>,
        round: usize,
        nodes: &mut [Node],
        wire: &mut Wire,
    ) -> Result<(), Error> {
        let mut changed = VecDeque::from_iter(from);
        while let Some(place) = changed.pop_front() {
            for dialler in Vec::from_iter(self.links_at[place].iter().copied()) {
                let Some(link) = self.links.get_mut(&dialler) else { continue };
                if self.layout.is_cut(link.places, round) {
                    continue;
                }
                let before = link.places.map(|end| (end, nodes[end].endpoint.revision()));
                link.drive(nodes, wire)?;
                let moved =
                    before.into_iter().filter(|&(end, was)| nodes[end].endpoint.revision() != was);
                changed.extend(moved.map(|(end, _)| end));
                if !link.is_kept() {
                    self.close(dialler);
                }
            }
        }
        Ok(())
    }
}
