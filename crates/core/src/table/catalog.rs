//! The profiles and custodies that a table's records share, each stored and judged once, and the
//! concerns that say which copies of a record are worth keeping.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::policy::{Matches, Policy};
use crate::profile::{Profile, ProfileId};
use crate::time::Timestamp;

/// With our own two and one for the policy's verdict, the concerns fit the bits of a `u64`.
const MAX_ADOPTED: usize = 60;

/// A profile, with the rules that it matches.
#[derive(Debug)]
pub(crate) struct Rated {
    pub(crate) profile: Profile,
    pub(crate) matches: Matches,
}

/// The profiles of the nodes whose word a copy rests on, sorted by ID.
#[derive(Debug)]
pub(crate) struct Custody {
    pub(crate) ids: Vec<ProfileId>,
    pub(crate) profiles: Vec<Profile>,
    /// Whether every one of them may vouch (trust rule 3).
    pub(crate) is_clean: bool,
}

impl Custody {
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.ids.iter().all(|id| other.ids.binary_search(id).is_ok())
    }

    pub(crate) fn avoids(&self, profiles: &BTreeSet<ProfileId>) -> bool {
        profiles.is_empty() || !self.ids.iter().any(|id| profiles.contains(id))
    }
}

/// A wish for copies whose custody avoids some profiles.
#[derive(Debug, Clone, Default)]
pub(crate) struct Concern {
    pub(crate) avoid: BTreeSet<ProfileId>,
    /// When a concern taken on for a neighbour ends; `None` for our own.
    pub(crate) until: Option<Timestamp>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Catalog {
    profiles: BTreeMap<ProfileId, Arc<Rated>>,
    /// The profiles that some record's subject has.
    live: BTreeSet<ProfileId>,
    custodies: BTreeMap<Vec<ProfileId>, Arc<Custody>>,
    /// Avoids the profiles in any custody that may not vouch.
    barred: Concern,
    /// Avoids those, and the ones that no live node has.
    barred_or_retired: Concern,
    adopted: Vec<Concern>,
}

impl Catalog {
    pub(crate) fn profile(&self, id: &ProfileId) -> Option<&Profile> {
        self.profiles.get(id).map(|rated| &rated.profile)
    }

    pub(crate) fn is_live(&self, id: &ProfileId) -> bool {
        self.live.contains(id)
    }

    pub(crate) fn size(&self) -> usize {
        self.profiles.len() + self.custodies.len()
    }

    pub(crate) fn has(&self, rated: &Rated, custody: &Custody) -> bool {
        self.profiles.contains_key(&rated.profile.id()) && self.custodies.contains_key(&custody.ids)
    }

    /// Keeps nothing: only [`Self::note`] does, so a refused record leaves no trace.
    pub(crate) fn rate(&self, profile: &Profile, policy: &Policy) -> Arc<Rated> {
        let known = self.profiles.get(&profile.id()).cloned();
        known.unwrap_or_else(|| {
            Arc::new(Rated { profile: profile.clone(), matches: policy.matches(profile) })
        })
    }

    pub(crate) fn custody<'a>(
        &self,
        profiles: impl IntoIterator<Item = &'a Profile>,
        policy: &Policy,
    ) -> Arc<Custody> {
        let mut profiles: Vec<&Profile> = profiles.into_iter().collect();
        profiles.sort_by_key(|profile| profile.id());
        profiles.dedup_by_key(|profile| profile.id());
        let ids: Vec<ProfileId> = profiles.iter().map(|profile| profile.id()).collect();
        self.custodies.get(&ids).cloned().unwrap_or_else(|| {
            let is_clean =
                profiles.iter().all(|profile| self.rate(profile, policy).matches.may_relay);
            #[cfg(test)]
            let is_clean =
                is_clean || crate::tests::flaw::is_on(crate::tests::flaw::Flaw::IgnoresCustody);
            Arc::new(Custody { ids, profiles: profiles.into_iter().cloned().collect(), is_clean })
        })
    }

    /// Notes that the table holds a copy with this profile and custody.
    pub(crate) fn note(&mut self, rated: &Arc<Rated>, custody: &Arc<Custody>, policy: &Policy) {
        let id = rated.profile.id();
        if self.live.insert(id) {
            self.profiles.insert(id, rated.clone());
            if rated.matches.may_relay {
                self.barred_or_retired.avoid.remove(&id);
            }
        }
        if self.custodies.contains_key(&custody.ids) {
            return;
        }
        self.custodies.insert(custody.ids.clone(), custody.clone());
        for profile in &custody.profiles {
            let (id, rated) = (profile.id(), self.rate(profile, policy));
            if !rated.matches.may_relay {
                self.barred.avoid.insert(id);
            }
            if !rated.matches.may_relay || !self.live.contains(&id) {
                self.barred_or_retired.avoid.insert(id);
            }
            self.profiles.insert(id, rated);
        }
    }

    /// An empty catalog that keeps the adopted concerns still running, to be filled again.
    pub(crate) fn emptied(&self, now: Timestamp) -> Self {
        let adopted =
            self.adopted.iter().filter(|concern| concern.until > Some(now)).cloned().collect();
        Self { adopted, ..Self::default() }
    }

    /// Takes on a neighbour's concern, so that a clean copy can be found further away than one
    /// hop. Returns whether it is new.
    pub(crate) fn adopt(&mut self, avoid: BTreeSet<ProfileId>, until: Timestamp) -> bool {
        let has_room = self.adopted.len() < MAX_ADOPTED;
        match self.adopted.iter_mut().find(|concern| concern.avoid == avoid) {
            Some(concern) => concern.until = concern.until.max(Some(until)),
            None if has_room => {
                self.adopted.push(Concern { avoid, until: Some(until) });
                return true;
            }
            None => {}
        }
        false
    }

    /// In a network where everyone may vouch and nothing is retired, there are none.
    pub(crate) fn concerns(&self) -> impl Iterator<Item = &Concern> {
        let retired = (self.barred_or_retired.avoid.len() > self.barred.avoid.len())
            .then_some(&self.barred_or_retired);
        [&self.barred]
            .into_iter()
            .chain(retired)
            .chain(&self.adopted)
            .filter(|concern| !concern.avoid.is_empty())
    }

    /// One bit for each purpose that a copy with this custody serves.
    pub(crate) fn merits(&self, custody: &Custody) -> u64 {
        self.concerns().fold(custody.is_clean.into(), |bits, concern| {
            bits << 1 | u64::from(custody.avoids(&concern.avoid))
        })
    }
}
