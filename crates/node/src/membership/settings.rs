//! The `[membership]` table of a node's configuration.

use std::path::PathBuf;

use serde::Deserialize;

use super::{Credentials, MasterKey, MemberId, PublicKey};
use crate::config::one_or_many;
use crate::{Address, Builder, Config, Error, Mode};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    certificate: PathBuf,
    key: PathBuf,
    #[serde(deserialize_with = "one_or_many")]
    authorities: Vec<PathBuf>,
    #[serde(default, deserialize_with = "one_or_many")]
    deny: Vec<MemberId>,
    master_key: Option<MasterKey>,
    #[serde(default, deserialize_with = "one_or_many")]
    generator: Vec<Address>,
    generator_key: Option<PublicKey>,
}

impl Settings {
    fn credentials(&self, config: &Config) -> Result<Credentials, Error> {
        let authorities = self.authorities.iter().map(|path| config.resolve(path));
        let (certificate, key) = (config.resolve(&self.certificate), config.resolve(&self.key));
        Ok(Credentials::load(certificate, key, authorities)?.deny(self.deny.iter().copied()))
    }
}

pub(crate) fn configure(builder: Builder, config: &Config) -> Result<Builder, Error> {
    let missing = |key: &str| {
        config.fault(format!(
            "hardened mode needs `{key}` in [membership]; `careful-whisper consortium enrol` prints it"
        ))
    };
    match (config.mode, &config.membership) {
        (Mode::Open, None) => Ok(builder),
        (Mode::Open, Some(_)) => Err(config.fault(
            "[membership] would have no effect in open mode; put mode = \"permissioned\" or \
             mode = \"hardened\" above the first table, or remove [membership]",
        )),
        (mode, None) => Err(config.fault(format!(
            "{mode} mode needs a [membership] table with `certificate`, `key` and `authorities`; \
             `careful-whisper consortium enrol` prints one"
        ))),
        (Mode::Hardened, Some(settings)) => {
            let master_key = settings.master_key.ok_or_else(|| missing("master_key"))?;
            let builder = builder.hardened(settings.credentials(config)?, master_key);
            match (settings.generator.as_slice(), settings.generator_key) {
                // Right for an observer; any other node is told when it starts.
                ([], None) => Ok(builder),
                ([], Some(_)) => Err(missing("generator")),
                (_, None) => Err(missing("generator_key")),
                (addresses, Some(key)) => Ok(builder.key_generator(addresses.to_vec(), key)),
            }
        }
        (mode, Some(settings)) => {
            let Settings { master_key, generator, generator_key, .. } = settings;
            if master_key.is_some() || generator_key.is_some() || !generator.is_empty() {
                return Err(config.fault(format!(
                    "`master_key`, `generator` and `generator_key` would have no effect in {mode} \
                     mode; set mode = \"hardened\", or remove them"
                )));
            }
            Ok(builder.permissioned(settings.credentials(config)?))
        }
    }
}
