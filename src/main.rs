//! The `careful-whisper` command.

fn main() {}
