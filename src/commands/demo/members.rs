//! The demo's consortium, in the modes that have one.

use anyhow::Result;
use careful_whisper_node::membership::{Consortium, Credentials, KeyGenerator, Terms};
use careful_whisper_node::{Address, Builder, Mode};

use crate::helpers::emulation::NETWORK;

/// Each node is a member of its own, and so is the rogue: what keeps it out is its code.
pub struct Members {
    consortium: Consortium,
    credentials: Vec<Credentials>,
    generator: Option<KeyGenerator>,
}

impl Members {
    /// `None` in open mode.
    pub async fn enrol(mode: Mode, count: usize) -> Result<Option<Self>> {
        if mode == Mode::Open {
            return Ok(None);
        }
        let consortium = Consortium::in_memory(Terms::new(NETWORK))?;
        let credentials = (0..count).map(|node| consortium.credentials(&format!("member-{node}")));
        let credentials = credentials.collect::<Result<_, _>>()?;
        let loopback = Address::Ip(std::net::Ipv4Addr::LOCALHOST.into(), 0);
        let generator = match mode {
            Mode::Hardened => Some(consortium.serve(&loopback).await?),
            _ => None,
        };
        Ok(Some(Self { consortium, credentials, generator }))
    }

    pub fn admit(&self, node: usize, builder: Builder) -> Builder {
        let credentials = self.credentials[node].clone();
        match &self.generator {
            Some(generator) => builder
                .hardened(credentials, self.consortium.master_key())
                .key_generator([generator.address().clone()], self.consortium.generator_key()),
            None => builder.permissioned(credentials),
        }
    }
}
