//! From a configuration's `platform` and `[emulated]` to the node's attesters.

use std::path::PathBuf;
use std::sync::Arc;

use careful_whisper_evidence::emulate::{Guest, Vendor};
use careful_whisper_evidence::{Attester, hardware};
use serde::Deserialize;

use crate::{Config, Error, files};

/// The `[emulated]` table, which is the only way to emulation.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Emulated {
    #[serde(deserialize_with = "crate::config::one_or_many")]
    vendor: Vec<PathBuf>,
    code: String,
    machine: String,
    #[serde(default)]
    debug: bool,
    #[serde(default)]
    old_tcb: bool,
}

pub(crate) fn open(config: &Config) -> Result<Vec<Arc<dyn Attester>>, Error> {
    match &config.emulated {
        Some(emulated) => emulate(config, emulated),
        None if config.platform.is_empty() => Ok(vec![hardware::open(None, &config.device)?]),
        None => {
            let named = config
                .platform
                .iter()
                .map(|platform| Some(platform).filter(|platform| platform.as_str() != "auto"));
            named.map(|platform| Ok(hardware::open(platform, &config.device)?)).collect()
        }
    }
}

fn emulate(config: &Config, emulated: &Emulated) -> Result<Vec<Arc<dyn Attester>>, Error> {
    if !config.platform.is_empty() {
        return Err(config.fault(
            "`platform` chooses real hardware and [emulated] an emulator; remove one of them",
        ));
    }
    let guest = Guest::new(emulated.code.trim(), emulated.machine.trim())
        .debug(emulated.debug)
        .old_tcb(emulated.old_tcb);
    let attester = |path: &PathBuf| {
        let path = config.resolve(path);
        let vendor =
            Vendor::from_bytes(&files::read(&path)?).map_err(|error| Error::file(&path, error))?;
        Ok(vendor.attester(&guest)?)
    };
    emulated.vendor.iter().map(attester).collect()
}
