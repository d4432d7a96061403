//! What the fuzz targets share.

pub mod cases;
pub mod world;

use std::path::Path;

/// Writes a target's first inputs into `$FUZZ_SEED_DIR`, if that is set. A target calls it at
/// start-up, before libFuzzer reads the corpus, so seeds always match the code under test.
pub fn seed<S: AsRef<[u8]>>(make: impl FnOnce() -> Vec<S>) {
    let Some(folder) = std::env::var_os("FUZZ_SEED_DIR") else { return };
    for (index, bytes) in make().iter().enumerate() {
        std::fs::write(Path::new(&folder).join(format!("seed-{index}")), bytes).unwrap();
    }
}

/// Holds a message to the promise that outside text cannot steer a terminal.
pub fn assert_printable(message: impl ToString) {
    let message = message.to_string();
    assert!(!message.contains(|c: char| c.is_control() && c != '\n'), "{message:?}");
}
