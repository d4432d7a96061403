//! Rolling upgrades: allow both measurements, replace the nodes, then drop the old one.

use std::time::Duration;

use super::net::*;

const SIZE: usize = 12;
/// How often the nodes compare tables, as a daemon does to repair what pushes miss.
const TICK: Duration = Duration::from_secs(120);

struct Fleet {
    net: Net,
    live: Vec<usize>,
    links: Vec<Link>,
}

impl Fleet {
    fn new() -> Self {
        let (net, live) = Net::of([1; SIZE], &policy(&[1], &[], ""));
        let mut fleet = Self { net, live: live.to_vec(), links: Vec::new() };
        (0..SIZE).for_each(|place| fleet.dial(place, &[1, 3]));
        fleet
    }

    fn dial(&mut self, place: usize, steps: &[usize]) {
        for step in steps {
            let peer = self.live[(place + step) % SIZE];
            self.links.push(self.net.connect(self.live[place], peer, true));
            self.net.settle(&mut self.links);
        }
    }

    fn reload(&mut self, codes: &[u8]) {
        let policy = policy(codes, &[], "");
        self.live.iter().for_each(|&node| self.net.reload(node, &policy));
    }

    fn tick(&mut self) {
        self.links.iter_mut().flat_map(|link| &mut link.ends).for_each(|end| end.resync());
        self.net.wait(&mut self.links, TICK);
        for &node in &self.live {
            let lost = self.net.lost(node);
            for &other in self.live.iter().filter(|&&other| other != node) {
                let holds = self.net.trusts(node, other) && !lost.contains(&self.net.id(other));
                assert!(holds, "a gap at {node} for {other}: {}", self.net.why(node, other));
            }
        }
    }

    fn replace_all(&mut self, old: u8, new: u8) {
        self.reload(&[old, new]);
        for place in 0..SIZE {
            self.links.retain(|link| !link.nodes.contains(&self.live[place]));
            self.live[place] = self.net.add(new, &policy(&[old, new], &[], ""));
            self.dial(place, &[1, 3, SIZE - 1, SIZE - 3]);
            self.tick();
        }
    }

    fn relies_on(&self, code: u8) -> bool {
        let mut all = self.live.iter().flat_map(|&node| self.net.at(node).reliance(self.net.now));
        all.any(|reliance| reliance.profile == profile(code))
    }
}

#[test]
fn three_upgrades_in_a_row_each_end_with_the_old_measurement_dropped_and_no_gap() {
    let mut fleet = Fleet::new();
    for old in 1..=3 {
        fleet.replace_all(old, old + 1);
        let replaced_at = fleet.net.now;
        while fleet.relies_on(old) {
            fleet.tick();
            assert!(fleet.net.now.since(replaced_at) <= HOUR + 2 * TICK);
        }
        println!("safe to drop {old} after {:?}", fleet.net.now.since(replaced_at));
        fleet.reload(&[old + 1]);
        fleet.tick();
    }
    (0..35).for_each(|_| fleet.tick());
}

#[test]
fn dropping_a_measurement_that_is_still_relied_on_costs_what_reliance_said() {
    let mut fleet = Fleet::new();
    fleet.replace_all(1, 2);
    let node = fleet.live[0];
    let (endpoint, now) = (fleet.net.at(node), fleet.net.now);
    let relied = endpoint.reliance(now).into_iter().find(|one| one.profile == profile(1)).unwrap();
    let peers = endpoint.peers(now);
    let old_and_direct = peers
        .iter()
        .filter(|peer| peer.profile == profile(1) && !peer.custody.contains(&profile(1).id()));
    let expected = relied.nodes + old_and_direct.count();
    fleet.reload(&[2]);
    assert_eq!(fleet.net.lost(node).len(), expected);
}
