//! The node's configuration file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use careful_whisper_core::{Address, Mode, Platform, PublicKey, text};
use careful_whisper_evidence::{Registry, hardware};
use serde::Deserialize;
use serde::de::{self, Deserializer};

use crate::attesters::{self, Emulated};
use crate::{Builder, Error, Limits, Node, PolicyFile, api, files, membership, tunnel};

/// A `node.toml`, as `docs/configuration.md` describes it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(skip)]
    path: PathBuf,
    policy: PathBuf,
    network: Option<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    policy_keys: Vec<PublicKey>,
    #[serde(default)]
    min_policy_version: u64,
    #[serde(default, deserialize_with = "one_or_many")]
    listen: Vec<Address>,
    advertise: Option<Address>,
    #[serde(default, deserialize_with = "one_or_many")]
    seeds: Vec<Address>,
    socket: Option<PathBuf>,
    state: Option<PathBuf>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) platform: Vec<Platform>,
    #[serde(default, deserialize_with = "some_or_many")]
    verify: Option<Vec<Platform>>,
    #[serde(default, deserialize_with = "one_or_many")]
    omit: Vec<String>,
    #[serde(default)]
    serve_observers: bool,
    #[serde(default = "default_skew", deserialize_with = "duration")]
    clock_skew: Duration,
    #[serde(default)]
    pub(crate) mode: Mode,
    pub(crate) membership: Option<membership::Settings>,
    #[serde(default)]
    pub(crate) expose: Vec<tunnel::ExposeSettings>,
    #[serde(default)]
    pub(crate) forward: Vec<tunnel::ForwardSettings>,
    #[serde(default)]
    mdns: bool,
    #[serde(default)]
    pub(crate) api: api::Settings,
    #[serde(default)]
    limits: Limits,
    pub(crate) emulated: Option<Emulated>,
    #[serde(default)]
    pub(crate) device: hardware::Options,
    #[serde(default)]
    pub(crate) collateral: crate::collateral::Options,
}

fn default_skew() -> Duration {
    careful_whisper_core::Config::default().skew
}

pub(crate) fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    text::parse_duration(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

/// Lets a list of one be written without its brackets.
pub(crate) fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct Visitor<T>(std::marker::PhantomData<T>);

    impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Visitor<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("text in quotes, or a list of such")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
            T::deserialize(de::value::StrDeserializer::new(text.trim())).map(|one| vec![one])
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(de::value::SeqAccessDeserializer::new(items))
        }
    }

    deserializer.deserialize_any(Visitor(std::marker::PhantomData))
}

fn some_or_many<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Vec<Platform>>, D::Error> {
    one_or_many(deserializer).map(Some)
}

impl Config {
    /// Reads the file. The files that it names are read only when they are needed.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Self::parse(&files::read_text(path)?, path)
    }

    /// Parses `text` as if it were the file at `path`, to which paths in it are relative.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Ok(Self { path: path.into(), ..files::parse_toml(text, path)? })
    }

    /// A path from the file, which is relative to the file.
    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        let path = path.to_str().map_or(path, |text| Path::new(text.trim()));
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    pub(crate) fn fault(&self, message: impl ToString) -> Error {
        Error::file(&self.path, message)
    }

    /// The node's unix socket: by default the file's own name, ending in `.sock`.
    pub fn socket(&self) -> PathBuf {
        self.socket
            .as_ref()
            .map_or_else(|| self.path.with_extension("sock"), |socket| self.resolve(socket))
    }

    /// Where collateral is cached if the file does not say.
    pub(crate) fn default_cache(&self) -> PathBuf {
        self.state().map_or_else(
            || self.path.with_extension("collateral"),
            |state| state.join("collateral"),
        )
    }

    pub(crate) fn state(&self) -> Option<PathBuf> {
        self.state.as_ref().map(|state| self.resolve(state))
    }

    /// The policy file, and who has to have signed it.
    pub fn policy_file(&self) -> PolicyFile {
        let file = PolicyFile::new(self.resolve(&self.policy))
            .signed_by(self.policy_keys.clone(), self.min_policy_version);
        self.network.iter().fold(file, PolicyFile::for_network)
    }

    /// Opens the platforms on which the node attests. It never falls back to emulation.
    pub fn attesters(
        &self,
    ) -> Result<Vec<std::sync::Arc<dyn careful_whisper_evidence::Attester>>, Error> {
        attesters::open(self)
    }

    /// A builder with all of the file's settings. `registry` holds the platforms that the policy
    /// may name: [`Registry::built_in`] and any of the application's own.
    pub fn builder(&self, registry: Registry) -> Result<Builder, Error> {
        let file = self.policy_file();
        let mut builder = Node::builder(file.load(&registry)?)
            .policy_file(file)
            .registry(registry)
            .socket(self.socket())
            .omit(self.omit.clone())
            .serve_observers(self.serve_observers)
            .clock_skew(self.clock_skew)
            .limits(self.limits.clone());
        builder.listen.clone_from(&self.listen);
        builder.seeds.clone_from(&self.seeds);
        builder.verifies.clone_from(&self.verify);
        builder.core.address.clone_from(&self.advertise);
        builder.state = self.state();
        builder.attesters = self.attesters()?;
        builder.mdns = self.mdns;
        membership::configure(tunnel::configure(api::configure(builder, self)?, self)?, self)
    }
}
