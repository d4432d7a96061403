//! A simulated node: a real endpoint, on a stand-in machine.

use std::net::Ipv4Addr;
use std::sync::Arc;

use careful_whisper_core::ibs::{Epoch, EpochKey, MasterSecret};
use careful_whisper_core::{
    Address, Config, Endpoint, Facts, HardwareId, Identity, MemberId, Mode, NodeId, Policy,
    Profile, Proof, Record, Timestamp,
};
use rand::RngExt;

use super::START;
use crate::layout::Layout;
use crate::network::Random;
use crate::platform::{self, Machine, NETWORK};
use crate::{Error, Settings};

/// How many nodes each compromised one makes up.
pub(crate) const INVENTED_BY_EACH: usize = 4;

pub(super) struct Node {
    pub(super) endpoint: Endpoint,
    pub(super) machine: Machine,
    pub(super) member: MemberId,
    /// The IDs that it vouches for though nobody attested them. None, if it is honest.
    pub(super) invented: Vec<NodeId>,
    key: Option<EpochKey>,
}

/// What all the nodes of a trial share.
pub(super) struct Fleet<'a> {
    pub(super) settings: &'a Settings,
    pub(super) layout: &'a Layout,
    profiles: Vec<Profile>,
    policy: Arc<Policy>,
    generator: Option<MasterSecret>,
}

impl<'a> Fleet<'a> {
    pub(super) fn new(
        settings: &'a Settings,
        layout: &'a Layout,
        random: &mut Random,
    ) -> Result<Self, Error> {
        let (profiles, policy) = platform::fleet(&settings.platforms, settings.lifetime)?;
        let generator =
            (settings.mode == Mode::Hardened).then(|| MasterSecret::from_seed(&random.random()));
        Ok(Self { settings, layout, profiles, policy, generator })
    }

    /// A node with a new key, for this place in the graph.
    pub(super) fn node(&self, place: usize, random: &mut Random) -> Result<Node, Error> {
        let Self { settings, layout, .. } = self;
        let profile = self.profiles[layout.platform(place)].clone();
        let mut config = Config::default();
        config.mode = settings.mode;
        config.master_key = self.generator.as_ref().map(MasterSecret::public);
        config.attests = vec![profile.platform().clone()];
        config.verifies = match layout.bridges.contains(place) {
            true => settings.platforms.clone(),
            false => config.attests.clone(),
        };
        let ip = Ipv4Addr::from_bits(10 << 24 | place as u32);
        config.address = settings.addresses.then_some(Address::Ip(ip.into(), 7400));
        config.report_changes = super::Census::is_needed(settings);

        let public = Identity::from_seed(&random.random()).public_key();
        let mut endpoint = Endpoint::new(public, self.policy.clone(), config, random.random())
            .map_err(Error::protocol)?;
        let member = MemberId::from_bytes(random.random());
        // One epoch covers the whole trial.
        let end = START + settings.round_time * settings.rounds as u32 + settings.lifetime;
        let epoch = Epoch { start: START, end };
        let extract =
            |generator: &MasterSecret| generator.extract(NETWORK, member, endpoint.id(), epoch);
        let key = self.generator.as_ref().map(extract);
        if let Some(key) = &key {
            endpoint.add_epoch_key(key.clone(), START);
        }
        let inventions = if layout.compromised.contains(place) { INVENTED_BY_EACH } else { 0 };
        Ok(Node {
            endpoint,
            machine: Machine { profile, hardware: HardwareId::from_bytes(random.random()) },
            member,
            invented: (0..inventions).map(|_| NodeId::from_bytes(random.random())).collect(),
            key,
        })
    }
}

impl Node {
    /// Writes records for the invented nodes straight into its own table, as a broken TEE can.
    /// They have no signing keys, so in hardened mode it signs in their place.
    pub(super) fn forge(&mut self, now: Timestamp) -> Result<(), Error> {
        let Machine { profile, hardware } = &self.machine;
        for &subject in &self.invented {
            let lifetime = self.endpoint.policy().lifetime();
            let facts = Facts::new(subject, Some(*hardware), now, lifetime);
            let mut record = Record::new(facts, profile.clone());
            record.address.clone_from(&self.endpoint.config().address);
            let sign = |key| Proof::sign(&facts, profile.id(), key, self.endpoint.id(), key);
            record.proof = self.key.as_ref().map(sign);
            self.endpoint.restore(record, now).map_err(Error::protocol)?;
        }
        Ok(())
    }
}
