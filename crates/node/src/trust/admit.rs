//! Which of the trusted nodes a tunnel or an application's connection is for.

use careful_whisper_core::text::{nearest, printable};
use careful_whisper_core::{Endpoint, NodeId, Policy, Standing, Timestamp};

use super::Trust;

/// A choice among the trusted nodes. It never covers a node that is not trusted.
///
/// ```
/// use careful_whisper_node::tunnel::Admit;
///
/// let everybody = Admit::trusted();
/// let some = Admit::rules(["api servers", "workers"]);
/// let one = Admit::node("5f".repeat(32).parse()?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Admit {
    node: Option<NodeId>,
    rules: Option<Vec<String>>,
}

/// What stands between a peer and a new tunnel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    Nothing,
    /// It is trusted on hearsay, and the rule that would match has `direct = true`.
    Attestation,
    /// It is not trusted, or owes a spot check. A meeting attests it for either.
    Meeting,
    /// It is another node, or matches none of the rules.
    Impossible,
}

impl Admit {
    /// Every trusted node.
    pub fn trusted() -> Self {
        Self { node: None, rules: None }
    }

    /// This node, while it is trusted.
    pub fn node(id: NodeId) -> Self {
        Self { node: Some(id), rules: None }
    }

    /// The nodes that one or more of these allow rules admit.
    pub fn rules(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { node: None, rules: Some(names.into_iter().map(Into::into).collect()) }
    }

    /// Both must hold, where they are given.
    pub(crate) fn of(node: Option<NodeId>, rules: Option<Vec<String>>) -> Self {
        Self { node, rules }
    }

    /// The one node that it can cover, if it names one.
    pub(crate) fn only_node(&self) -> Option<NodeId> {
        self.node
    }

    pub(crate) fn check_rules(&self, policy: &Policy) -> Result<(), String> {
        let Some(names) = &self.rules else { return Ok(()) };
        let known = policy.rules();
        let known = || known.iter().map(|rule| rule.name.as_str());
        match names.iter().find(|name| known().all(|known| known != *name)) {
            None if names.is_empty() => {
                Err("the list of rules is empty, so it admits nobody".into())
            }
            None => Ok(()),
            Some(name) => Err(format!(
                "the policy has no allow rule \"{}\"; the nearest is \"{}\"",
                printable(name),
                printable(nearest(name, known()).unwrap_or_default())
            )),
        }
    }

    /// Whether a dialler has reached itself without asking to. A host can loop a connection back,
    /// and the node may well match its own rules.
    pub(crate) fn is_reflection(&self, trust: &Trust, id: NodeId) -> bool {
        id == trust.id() && self.node != Some(id)
    }

    fn names_one_of(&self, rules: &[String]) -> bool {
        rules.iter().any(|rule| self.rules.as_ref().is_none_or(|names| names.contains(rule)))
    }

    /// Those of the rules that admit `id` which this names.
    pub(crate) fn rules_of(&self, trust: &Trust, id: NodeId) -> Vec<String> {
        let mut rules = trust.peer(id).map(|peer| peer.rules).unwrap_or_default();
        rules.retain(|rule| self.names_one_of(std::slice::from_ref(rule)));
        rules
    }

    fn covers(&self, endpoint: &Endpoint, id: NodeId, now: Timestamp) -> bool {
        self.node.is_none_or(|node| node == id)
            && endpoint.peer(id, now).is_some_and(|peer| self.names_one_of(&peer.rules))
    }

    /// Whether `id` is covered at this moment.
    pub(crate) fn holds(&self, trust: &Trust, id: NodeId) -> bool {
        !trust.is_stopped() && trust.with(|endpoint, now| self.covers(endpoint, id, now))
    }

    /// Whether the records about `id` would match, if attesting it here bore them out.
    pub(crate) fn is_within_reach(&self, endpoint: &Endpoint, id: NodeId) -> bool {
        self.names_one_of(&endpoint.rules_if_direct(id))
    }

    pub(crate) fn need(&self, endpoint: &Endpoint, id: NodeId, now: Timestamp) -> Need {
        if self.node.is_some_and(|node| node != id) {
            Need::Impossible
        } else if endpoint.standing(id, now) == Standing::Untrusted {
            Need::Meeting
        } else if self.covers(endpoint, id, now) {
            if endpoint.owes_spot_check(id, now) { Need::Meeting } else { Need::Nothing }
        } else if self.is_within_reach(endpoint, id) {
            Need::Attestation
        } else {
            Need::Impossible
        }
    }

    /// Why `id` is not let in, safe to print.
    pub(crate) fn why_not(&self, trust: &Trust, id: NodeId) -> String {
        let endpoint = trust.lock();
        let short = id.short();
        match (self.node, endpoint.peer(id, endpoint.now), &self.rules) {
            (Some(node), ..) if node != id => {
                format!("this is node {short}, and not {}", node.short())
            }
            (_, None, _) => {
                let reasons = endpoint.explain(id, endpoint.now).reasons.join("; ");
                format!("node {short} is not trusted: {reasons}")
            }
            (_, Some(peer), Some(names)) if !self.names_one_of(&peer.rules) => {
                format!("node {short} matches the rules {:?}, and none of {names:?}", peer.rules)
            }
            _ if endpoint.owes_spot_check(id, endpoint.now) => {
                format!("node {short} owes a spot check")
            }
            _ => "trust in it lapsed, or this node has stopped".into(),
        }
    }
}
