//! What several subcommands share.

pub mod daemon;
pub mod emulation;
pub mod evidence_files;
pub mod output;
