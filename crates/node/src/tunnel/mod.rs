//! Tunnels between trusted nodes.

use crate::{Builder, Config, Error, Node};

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ExposeSettings {}

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForwardSettings {}

#[derive(Default)]
pub(crate) struct Tunnels;

pub(crate) fn configure(builder: Builder, _: &Config) -> Result<Builder, Error> {
    Ok(builder)
}

pub(crate) async fn start(_: &Node) -> Result<(), Error> {
    Ok(())
}
