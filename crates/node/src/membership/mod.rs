//! Member certificates and epoch keys, for the permissioned and hardened modes.

use crate::{Builder, Config, Error, Mode, Node};

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {}

pub(crate) struct Membership;

pub(crate) fn configure(builder: Builder, config: &Config) -> Result<Builder, Error> {
    match (config.mode, &config.membership) {
        (Mode::Open, None) => Ok(builder),
        _ => Err(config.fault("only the open mode is supported")),
    }
}

pub(crate) async fn start(_: &Node) -> Result<(), Error> {
    Ok(())
}
