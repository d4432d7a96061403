//! Which policy is in force: the highest version, whether from the file, the store or a peer.

use std::sync::Arc;

use careful_whisper_core::Policy;
use careful_whisper_core::policy::{PolicyOrder, PolicyTerms, signed};
use careful_whisper_evidence::Registry;
use tokio::sync::{Mutex, MutexGuard};

use crate::policy_file::{PolicyVersion, parse_order};
use crate::report::Reporter;
use crate::tasks::{Tasks, blocking};
use crate::trust::Trust;
use crate::warnings::{Topic, Warnings};
use crate::{Error, PolicyFile};

const NO_POLICY: &str = "this node has no policy yet, and trusts nobody; it waits for one from a \
                         seed that trusts it, or from `careful-whisper publish`";

pub(crate) struct Policies {
    file: Option<PolicyFile>,
    registry: Registry,
    /// The endpoint's revision of signed policies when they were last looked at.
    settled: Mutex<Option<u64>>,
    trust: Trust,
    reporter: Arc<Reporter>,
    warnings: Warnings,
}

/// The right to change the policy.
pub(crate) struct Turn<'a>(MutexGuard<'a, Option<u64>>);

/// The newest stored policy that can be read and should replace `from_file`, if there is one.
pub(crate) fn best_stored(
    stored: &[PolicyOrder],
    from_file: &Policy,
    terms: &PolicyTerms,
    registry: &Registry,
) -> Option<Policy> {
    let counts = |order: &&PolicyOrder| {
        order.name() == terms.name
            && (order.spreads() || from_file.is_none())
            && order.version() >= from_file.version()
            && order.check_place(from_file.network(), terms).is_ok()
            && signed::verify_threshold(order.text(), &terms.keys, terms.threshold).is_ok()
    };
    let mut orders = Vec::from_iter(stored.iter().filter(counts));
    orders.sort_by_key(|order| (std::cmp::Reverse(order.version()), order.id()));
    orders.into_iter().find_map(|order| parse_order(order, registry).ok())
}

impl Policies {
    pub(crate) async fn start(
        file: Option<PolicyFile>,
        registry: Registry,
        trust: &Trust,
        reporter: &Arc<Reporter>,
        warnings: &Warnings,
        tasks: &Tasks,
    ) -> Arc<Self> {
        let policies = Arc::new(Self {
            file,
            registry,
            settled: Mutex::default(),
            trust: trust.clone(),
            reporter: reporter.clone(),
            warnings: warnings.clone(),
        });
        if trust.lock().config().policy_terms.is_some() {
            let mut news = trust.news();
            policies.settle(policies.turn().await).await;
            let keeper = policies.clone();
            tasks.spawn(async move {
                while news.changed().await.is_ok() {
                    keeper.settle(keeper.turn().await).await;
                }
            });
        }
        policies
    }

    pub(super) fn registry(&self) -> &Registry {
        &self.registry
    }

    pub(super) async fn turn(&self) -> Turn<'_> {
        Turn(self.settled.lock().await)
    }

    /// Puts the best signed policy in force, and says what stands in the way. Cheap if none is new.
    pub(super) async fn settle(&self, Turn(mut settled): Turn<'_>) {
        let (revision, orders) =
            self.trust.with(|it, _| (it.policy_orders_revision(), it.own_policy_orders().to_vec()));
        if *settled == Some(revision) {
            return;
        }
        let mut faults = Vec::new();
        let in_force = self.trust.policy();
        let current = orders.first().filter(|best| best.version() >= in_force.version());
        if let Some(best) = current.filter(|best| best.id() != in_force.content_digest()) {
            faults.extend(self.adopt(best.clone()).await.err());
        }
        if let (Some(best), [_, _]) = (current, &orders[..]) {
            faults.push(format!(
                "two policies have version {}, and all nodes use the same one of them; publish a higher version",
                best.version()
            ));
        }
        if self.trust.policy().is_none() {
            faults.push(NO_POLICY.into());
        }
        self.warnings.set(Topic::Order, faults);
        *settled = Some(revision);
    }

    async fn adopt(&self, order: PolicyOrder) -> Result<(), String> {
        let version = order.version();
        let (trust, registry) = (self.trust.clone(), self.registry.clone());
        let replace = move || {
            let policy = parse_order(&order, &registry).map_err(|error| error.to_string())?;
            // This runs on if its caller gives up, and a later policy may then overtake it.
            let is_no_older = |old: &Policy, _: &Policy| match old.version() <= version {
                true => Ok(()),
                false => Err(Error::Config("a newer one is in force".into())),
            };
            trust.replace_policy(policy, is_no_older).map_err(|error| error.to_string())
        };
        let replaced =
            blocking(replace).await.unwrap_or_else(|| Err("it failed unexpectedly".into()));
        replaced.map_err(|why| {
            let why = why.replace('\n', " ");
            format!("this node cannot read version {version} of the policy, and keeps the one it has; upgrade it, or publish a higher version: {why}")
        })?;
        tracing::info!(version, "a published policy is in force");
        self.warnings.clear(Topic::Reload);
        self.reporter.review_new_policy();
        Ok(())
    }

    /// Puts an application's own policy in force.
    pub(crate) fn set(&self, policy: Policy) -> Result<(), Error> {
        self.trust.replace_policy(policy, |_, _| Ok(()))?;
        self.warnings.clear(Topic::Reload);
        self.warnings.clear(Topic::Order);
        self.reporter.review_new_policy();
        Ok(())
    }

    /// Reads the file again. On an error a warning stands until a reload succeeds.
    pub(crate) async fn reload(self: &Arc<Self>) -> Result<(), Error> {
        let file = self
            .file
            .clone()
            .ok_or_else(|| Error::Config("this node has no policy file".into()))?;
        let turn = self.turn().await;
        let policies = self.clone();
        let failed = || Err(Error::Config("reading the policy failed unexpectedly".into()));
        let reloaded = blocking(move || policies.read_again(&file)).await.unwrap_or_else(failed);

        // Cleared first, so that a second failure for the same cause is logged too.
        self.warnings.clear(Topic::Reload);
        if let Err(error) = reloaded {
            let why = error.to_string().replace('\n', " ");
            self.warnings.set(Topic::Reload, [format!("the old policy stays in force: {why}")]);
            return Err(error);
        }
        self.reporter.review_new_policy();
        self.settle(turn).await;
        Ok(())
    }

    fn read_again(&self, file: &PolicyFile) -> Result<(), Error> {
        let best = self.trust.lock().own_policy_orders().first().cloned();
        let follows = |old: &Policy, new: &Policy| file.check_follows(new, PolicyVersion::of(old));
        if !file.is_signed() {
            return self.trust.replace_policy(file.load(&self.registry)?, follows);
        } else if file.is_awaited() {
            return Ok(());
        }
        let (policy, order) = file.load_order(&self.registry)?;
        // The file in an image stays as it is, while the fleet's policy moves on.
        if best.is_some_and(|best| best.spreads() && best.version() > policy.version()) {
            tracing::info!(
                version = policy.version(),
                "the policy file is older than the published policy"
            );
            return Ok(());
        }
        // The store may have held a higher version than any that is in force.
        let least = self.trust.lock().config().policy_terms.as_ref().map_or(0, |it| it.min_version);
        file.check_follows(&policy, PolicyVersion { number: least, digest: None })?;
        self.trust.replace_policy(policy, follows)?;
        let added = self.trust.with(|endpoint, _| endpoint.add_policy_order(order));
        added.map(drop).map_err(|error| Error::file(file.path(), error))
    }
}
