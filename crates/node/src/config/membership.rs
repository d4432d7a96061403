//! The `[membership]` table.

use std::path::PathBuf;

use careful_whisper_core::ibs::MasterKey;
use careful_whisper_core::{Address, MemberId, PublicKey};
use serde::Deserialize;

use crate::toml_forms::one_or_many;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) authorities: Vec<PathBuf>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) deny: Vec<MemberId>,
    pub(crate) master_key: Option<MasterKey>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) generator: Vec<Address>,
    pub(crate) generator_key: Option<PublicKey>,
}
