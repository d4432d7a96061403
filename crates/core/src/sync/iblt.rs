//! A rateless invertible Bloom lookup table (arXiv 2402.02668), for small differences.
//!
//! Each name belongs to symbol 0 and to symbol `i` with probability about `2 / (i + 2)`. A peer
//! sends symbols until the difference peels, which takes 1.35 to 1.75 for each differing name.
//! Symbols carry no count: the decoder tells whose a name is by looking in its own table.

use super::Salt;

/// The symbols in one round. A difference that needs more is left to the Bloom filter.
pub(crate) const MAX_SYMBOLS: usize = 8192;
pub(crate) const SYMBOL_BYTES: usize = 12;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Symbol {
    pub(crate) names: u64,
    pub(crate) checks: u32,
}

/// One name, on its way through the symbols that it belongs to.
#[derive(Debug, Clone, Copy)]
struct Walk {
    name: u64,
    state: u64,
    check: u32,
    next: u32,
}

impl Walk {
    fn new(name: u64, salt: Salt) -> Self {
        Self { name, state: name, check: salt.hash(&name.to_le_bytes()) as u32, next: 0 }
    }

    /// Only operations that IEEE 754 defines exactly, so that every machine takes the same steps.
    fn step(&mut self) {
        // SplitMix64.
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut random = (self.state ^ (self.state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        random = (random ^ (random >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        let draw = f64::from((random >> 32) as u32) + 1.0;
        let gap = (f64::from(self.next) + 1.5) * (65536.0 / draw.sqrt() - 1.0);
        self.next = self.next.saturating_add(gap as u32).saturating_add(1);
    }

    /// Toggles the name in `symbols`, of which the first has the index `first`.
    fn toggle(&mut self, symbols: &mut [Symbol], first: usize, mut touched: impl FnMut(usize)) {
        while let Some(symbol) = symbols.get_mut(self.next as usize - first) {
            symbol.names ^= self.name;
            symbol.checks ^= self.check;
            touched(self.next as usize);
            self.step();
        }
    }
}

/// Produces the symbols of a set, as it was when the encoder was made.
#[derive(Debug, Clone)]
pub(crate) struct Encoder {
    walks: Vec<Walk>,
    produced: usize,
}

impl Encoder {
    pub(crate) fn new(names: impl Iterator<Item = u64>, salt: Salt) -> Self {
        Self { walks: names.map(|name| Walk::new(name, salt)).collect(), produced: 0 }
    }

    pub(crate) fn produced(&self) -> usize {
        self.produced
    }

    /// Toggles the set in `symbols`, which are the next in line.
    pub(crate) fn toggle_next(&mut self, symbols: &mut [Symbol]) {
        for walk in &mut self.walks {
            walk.toggle(symbols, self.produced, |_| {});
        }
        self.produced += symbols.len();
    }
}

/// Finds the names that are in a peer's set or in ours, but not in both.
#[derive(Debug, Clone)]
pub(crate) struct Decoder {
    salt: Salt,
    own: Encoder,
    found: Vec<Walk>,
    symbols: Vec<Symbol>,
}

impl Decoder {
    pub(crate) fn new(names: impl Iterator<Item = u64>, salt: Salt) -> Self {
        Self { salt, own: Encoder::new(names, salt), found: Vec::new(), symbols: Vec::new() }
    }

    pub(crate) fn received(&self) -> usize {
        self.symbols.len()
    }

    /// Takes the peer's next symbols; returns the difference, sorted, once it is known.
    pub(crate) fn absorb(&mut self, mut symbols: Vec<Symbol>) -> Option<Vec<u64>> {
        let first = self.symbols.len();
        self.own.toggle_next(&mut symbols);
        for walk in &mut self.found {
            walk.toggle(&mut symbols, first, |_| {});
        }
        self.symbols.extend(symbols);
        let mut suspects: Vec<usize> = (first..self.symbols.len()).collect();
        // An honest symbol yields one name at most; crafted ones could peel in a circle for ever.
        while self.found.len() < self.symbols.len()
            && let Some(index) = suspects.pop()
        {
            let symbol = self.symbols[index];
            let mut walk = Walk::new(symbol.names, self.salt);
            if symbol != Symbol::default() && walk.check == symbol.checks {
                walk.toggle(&mut self.symbols, 0, |touched| suspects.push(touched));
                self.found.push(walk);
            }
        }
        (self.symbols.first() == Some(&Symbol::default())).then(|| {
            let mut names: Vec<u64> = self.found.iter().map(|walk| walk.name).collect();
            names.sort_unstable();
            names
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_decodes_exactly_from_under_two_symbols_a_name() {
        for (difference, trials) in [(1, 20), (10, 100), (1000, 3)] {
            let mut symbols = 0;
            for trial in 0..trials {
                let salt = Salt::new([5; 16]).for_round(trial);
                let names = |range: std::ops::Range<u128>| range.map(move |key| salt.name(key));
                let (ours, theirs) = (difference / 2, difference - difference / 2);
                let mut encoder = Encoder::new(names(ours..2000 + theirs), salt);
                let mut decoder = Decoder::new(names(0..2000), salt);
                let found = (0..MAX_SYMBOLS).find_map(|_| {
                    let mut next = vec![Symbol::default()];
                    encoder.toggle_next(&mut next);
                    decoder.absorb(next)
                });
                let mut expected: Vec<u64> =
                    names(0..ours).chain(names(2000..2000 + theirs)).collect();
                expected.sort_unstable();
                assert_eq!(found, Some(expected));
                symbols += decoder.received();
            }
            assert!(
                symbols < 2 * difference as usize * trials as usize,
                "{symbols} for {difference}"
            );
        }
    }

    #[test]
    fn symbols_crafted_to_peel_in_a_circle_stop() {
        let salt = Salt::new([5; 16]);
        let walk = Walk::new(77, salt);
        let mut symbols = vec![Symbol::default(); 64];
        symbols[0] = Symbol { names: walk.name, checks: walk.check };
        let mut decoder = Decoder::new(std::iter::empty(), salt);
        decoder.absorb(symbols);
        assert!(decoder.found.len() <= 64);
    }
}
