//! Which components keep a machine from a current TCB level, and the versions that they need.

use std::fmt;

use careful_whisper_core::text::printable;

use super::pck::Pck;
use crate::formats::intel_json::{Body, Component, Level};

#[derive(Debug, PartialEq, Eq, serde::Serialize)]
pub(super) struct Behind {
    part: &'static str,
    component: String,
    found: u64,
    needed: u64,
}

impl fmt::Display for Behind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { part, component, found, needed } = self;
        write!(f, "the {part}'s {component} is {found} and needs {needed}")
    }
}

pub(super) fn is_current(level: &Level) -> bool {
    !level.tcb_status.starts_with("OutOfDate") && level.tcb_status != "Revoked"
}

/// The lowest level that is not out of date. Intel lists them from the highest down.
fn goal(levels: &[Level]) -> Option<&Level> {
    levels.iter().rfind(|level| is_current(level)).or(levels.first())
}

/// `tdx` has those of the TD's versions that the platform's levels judge, each with its place.
pub(super) fn platform(tcb_info: &Body, pck: &Pck, tdx: &[(usize, u8)]) -> Vec<Behind> {
    let Some(goal) = goal(&tcb_info.tcb_levels).map(|level| &level.tcb) else { return Vec::new() };
    let mut all = Vec::new();
    let mut compare = |component, found, needed| {
        all.push(Behind { part: "platform", component, found, needed });
    };
    let sgx_needed = goal.sgx().unwrap_or_default();
    for (at, found) in pck.components.into_iter().enumerate() {
        compare(name("SGX", at, &goal.sgxtcbcomponents), found.into(), sgx_needed[at].into());
    }
    compare("PCE SVN".into(), pck.pce_svn, goal.pcesvn.unwrap_or(0));
    let tdx_needed = goal.tdx().unwrap_or_default();
    for &(at, found) in tdx {
        compare(name("TDX", at, &goal.tdxtcbcomponents), found.into(), tdx_needed[at].into());
    }
    all.retain(|it| it.found < it.needed);
    all
}

/// Counts from 1, as Intel's certificates do.
fn name(tee: &str, at: usize, components: &Option<[Component; 16]>) -> String {
    let purpose = components.as_ref().and_then(|all| all[at].purpose.as_deref());
    let purpose = purpose.map(|it| format!(" ({})", printable(it))).unwrap_or_default();
    format!("{tee} component {}{purpose}", at + 1)
}

pub(super) fn versioned(part: &'static str, levels: &[Level], found: u64) -> Vec<Behind> {
    let needed = goal(levels).and_then(|level| level.tcb.isvsvn).filter(|&needed| found < needed);
    Vec::from_iter(needed.map(|needed| Behind { part, component: "SVN".into(), found, needed }))
}
