//! The limits on one search, which hold however its layers nest.

use std::io::Read;

use flate2::read::{GzDecoder, ZlibDecoder};

use crate::Fault;

/// Bytes looked at, counted again in each layer that they are unwrapped from.
const MAX_WORK: usize = 96 << 20;
const MAX_INFLATED: usize = 16 << 20;
const MAX_VALUES: usize = 400_000;
/// Lists, objects and encodings, one inside the other.
const MAX_DEPTH: usize = 64;

#[derive(Default)]
pub(super) struct Budget {
    work: usize,
    inflated: usize,
    values: usize,
    /// The first limit that was passed. Parsers stop when they see it.
    passed: Option<Fault>,
}

impl Budget {
    pub fn check(&self) -> Result<(), Fault> {
        self.passed.clone().map_or(Ok(()), Err)
    }

    fn at_most(&mut self, limit: usize, found: usize, what: &str) -> Result<(), Fault> {
        if self.passed.is_none() {
            self.passed = Fault::at_most(limit, found, what).err();
        }
        self.check()
    }

    pub fn spend(&mut self, bytes: usize) -> Result<(), Fault> {
        self.work = self.work.saturating_add(bytes);
        self.at_most(MAX_WORK, self.work, "the number of bytes to search, in all layers,")
    }

    pub fn keep_values(&mut self, count: usize) -> Result<(), Fault> {
        self.values += count;
        self.at_most(MAX_VALUES, self.values, "the number of values in the file")
    }

    pub fn descend(&mut self, depth: usize) -> Result<(), Fault> {
        self.at_most(MAX_DEPTH, depth, "the depth of nesting")
    }

    /// The content of the gzip or zlib stream at the start of `bytes`, if it is whole.
    pub fn inflate(&mut self, bytes: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        /// Setting up a decoder costs about as much as looking at this many bytes.
        const SETUP: usize = 16 << 10;
        let stream: Box<dyn Read> = match bytes {
            [0x1f, 0x8b, 8, ..] => Box::new(GzDecoder::new(bytes)),
            [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..] => Box::new(ZlibDecoder::new(bytes)),
            _ => return Ok(None),
        };
        let room = MAX_INFLATED.saturating_sub(self.inflated);
        let mut content = Vec::new();
        let is_whole = stream.take(room as u64 + 1).read_to_end(&mut content).is_ok();
        self.inflated += content.len();
        // A stream may take all the input and give nothing.
        self.spend(SETUP + bytes.len())?;
        self.at_most(MAX_INFLATED, self.inflated, "the size in bytes of what is compressed")?;
        Ok(is_whole.then_some(content))
    }
}
