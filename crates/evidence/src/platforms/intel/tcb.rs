//! One TCB status from the levels of the platform, the quoting enclave and the TDX module.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use careful_whisper_core::Timestamp;
use careful_whisper_core::text::printable;

use super::behind::{self, Behind};
use super::pck::Pck;
use super::quote::{Quote, sgx, td};
use crate::Fault;
use crate::formats::intel_json::{Body, Hex, Level};
use crate::formats::reader::{little_endian, padded};
use crate::needs::Tee;

/// The statuses that a policy may list, indexed by the flags below.
pub(super) const STATUSES: [&str; 6] = [
    "UpToDate",
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
];
/// The flags of each status: 1 for hardening, 2 for configuration and 4 for out of date.
const FLAGS: [u8; 6] = [0, 1, 2, 3, 5, 7];

/// The status in a profile when some part is below all of Intel's levels. No rule can list it.
pub(super) const NO_LEVEL: &str = "NoMatchingLevel";

const OUT_OF_DATE: u8 = 4;

pub(super) const PLATFORM: &str = "platform";
pub(super) const MODULE: &str = "TDX module";
pub(super) const QUOTING_ENCLAVE: &str = "quoting enclave";

#[derive(Debug, Default)]
pub(super) struct Appraisal {
    /// Each part's flags, or `None` if it is below all levels.
    parts: BTreeMap<&'static str, Option<u8>>,
    /// The first part that is below all levels.
    pub unmatched: Option<&'static str>,
    pub advisories: BTreeSet<String>,
    /// The earliest of the matched levels' dates: the machine has all fixes published until then.
    pub date: Option<Timestamp>,
    pub behind: Vec<Behind>,
}

impl Appraisal {
    pub fn of(quote: &Quote<'_>, pck: &Pck, tcb_info: &Body, qe: &Body) -> Result<Self, Fault> {
        // After a module update under a running TD there are two versions, and both count.
        Self::with(&[td::TEE_TCB_SVN, td::TEE_TCB_SVN2], quote, pck, tcb_info, qe)
    }

    /// Whether a TD launched now, on the module that the host has since loaded, would be current.
    pub fn is_cured_by_relaunch(quote: &Quote<'_>, pck: &Pck, tcb_info: &Body, qe: &Body) -> bool {
        let relaunched = || Self::with(&[td::TEE_TCB_SVN2], quote, pck, tcb_info, qe);
        let has_both = quote.tee == Tee::Tdx && quote.body.len() >= td::TEE_TCB_SVN2.end;
        has_both && relaunched().is_ok_and(|appraisal| !appraisal.is_behind())
    }

    fn with(
        tdx_versions: &[Range<usize>],
        quote: &Quote<'_>,
        pck: &Pck,
        tcb_info: &Body,
        qe: &Body,
    ) -> Result<Self, Fault> {
        if !matches!(tcb_info.version, 2 | 3) || tcb_info.tcb_type != 0 || qe.version != 2 {
            return Err(Fault::Unsupported("this version of Intel's collateral".into()));
        }
        if tcb_info.pce_id.0 != pck.pce_id {
            return Err(Fault::Invalid("the TCB info is for another PCE ID".into()));
        }
        let mut appraisal = Self::default();
        match quote.tee {
            Tee::Sgx => appraisal.add(PLATFORM, platform_levels(tcb_info, pck).next(), || {
                behind::platform(tcb_info, pck, &[])
            })?,
            Tee::Tdx => {
                for svn in tdx_versions.iter().filter_map(|at| quote.body.get(at.clone())) {
                    appraisal.add_tdx(quote.body, padded(svn), pck, tcb_info)?;
                }
            }
        }
        appraisal.add_quoting_enclave(quote.qe_report, qe)?;
        Ok(appraisal)
    }

    pub fn status(&self) -> Option<&'static str> {
        status(self.parts.values().try_fold(0, |all, &flags| Some(all | flags?)))
    }

    /// Each part's own status.
    pub fn statuses(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.parts.iter().map(|(&part, &flags)| (part, status(flags).unwrap_or(NO_LEVEL)))
    }

    pub fn is_behind(&self) -> bool {
        self.parts.values().any(|flags| flags.is_none_or(|flags| flags & OUT_OF_DATE != 0))
    }

    /// `behind` lists the part's components that keep it from a current level.
    fn add(
        &mut self,
        part: &'static str,
        level: Option<&Level>,
        behind: impl FnOnce() -> Vec<Behind>,
    ) -> Result<(), Fault> {
        if !level.is_some_and(behind::is_current) {
            let news: Vec<_> =
                behind().into_iter().filter(|it| !self.behind.contains(it)).collect();
            self.behind.extend(news);
        }
        let Some(level) = level else {
            self.unmatched.get_or_insert(part);
            self.parts.insert(part, None);
            return Ok(());
        };
        let status = &level.tcb_status;
        let flags = match STATUSES.iter().position(|known| known == status) {
            Some(at) => FLAGS[at],
            None if status == "Revoked" => {
                return Err(Fault::Revoked(format!("the TCB level of the {part}")));
            }
            None => {
                return Err(Fault::Unsupported(format!("TCB status \"{}\"", printable(status))));
            }
        };
        let held = self.parts.entry(part).or_insert(Some(0));
        *held = held.map(|held| held | flags);
        self.date = self.date.into_iter().chain(level.tcb_date).min();
        self.advisories.extend(level.advisory_ids.iter().map(|id| printable(id)));
        Ok(())
    }

    fn add_tdx(
        &mut self,
        body: &[u8],
        svn: [u8; 16],
        pck: &Pck,
        tcb_info: &Body,
    ) -> Result<(), Fault> {
        // From major version 1, the first two numbers are judged by the module's own identity.
        let [module_svn, major, ..] = svn;
        let identities = tcb_info.tdx_module_identities.as_ref().filter(|_| major > 0);
        let from = if identities.is_some() { 2 } else { 0 };
        let level = platform_levels(tcb_info, pck).find(|level| {
            level.tcb.tdx().is_some_and(|least| reaches(&svn[from..], &least[from..]))
        });
        let judged = Vec::from_iter(svn.into_iter().enumerate().skip(from));
        self.add(PLATFORM, level, || behind::platform(tcb_info, pck, &judged))?;

        let id = format!("TDX_{major:02X}");
        let module = match identities {
            Some(identities) => {
                identities.iter().find(|module| module.id.eq_ignore_ascii_case(&id))
            }
            None => tcb_info.tdx_module.as_ref(),
        };
        let Some(module) = module else { return self.add(MODULE, None, Vec::new) };
        if body[td::MRSIGNERSEAM] != module.mrsigner.0
            || !matches_masked(
                &body[td::SEAM_ATTRIBUTES],
                &module.attributes_mask,
                &module.attributes,
            )
        {
            return Err(Fault::Invalid(
                "the TDX module is not the one that Intel describes".into(),
            ));
        }
        if identities.is_some() {
            self.add_by_version(MODULE, &module.tcb_levels, module_svn.into())?;
        }
        Ok(())
    }

    fn add_quoting_enclave(&mut self, report: &[u8; sgx::SIZE], qe: &Body) -> Result<(), Fault> {
        let genuine = report[sgx::MRSIGNER] == qe.mrsigner.0
            && Some(little_endian(&report[sgx::ISV_PROD_ID])) == qe.isvprodid
            && matches_masked(&report[sgx::MISCSELECT], &qe.miscselect_mask, &qe.miscselect)
            && matches_masked(&report[sgx::ATTRIBUTES], &qe.attributes_mask, &qe.attributes)
            && report[sgx::ATTRIBUTES.start] & sgx::DEBUG == 0;
        if !genuine {
            return Err(Fault::Invalid(
                "the quoting enclave is not the one that Intel describes".into(),
            ));
        }
        self.add_by_version(QUOTING_ENCLAVE, &qe.tcb_levels, little_endian(&report[sgx::ISV_SVN]))
    }

    /// For a part that has one version number.
    fn add_by_version(
        &mut self,
        part: &'static str,
        levels: &[Level],
        svn: u64,
    ) -> Result<(), Fault> {
        let level = levels.iter().find(|level| level.tcb.isvsvn.is_some_and(|least| svn >= least));
        self.add(part, level, || behind::versioned(part, levels, svn))
    }
}

fn status(flags: Option<u8>) -> Option<&'static str> {
    FLAGS.iter().position(|&known| Some(known) == flags).map(|at| STATUSES[at])
}

/// The levels that the PCK certificate reaches. Intel lists them from the highest down.
fn platform_levels<'a>(tcb_info: &'a Body, pck: &Pck) -> impl Iterator<Item = &'a Level> {
    tcb_info.tcb_levels.iter().filter(|level| {
        level.tcb.pcesvn.is_some_and(|least| pck.pce_svn >= least)
            && level.tcb.sgx().is_some_and(|least| reaches(&pck.components, &least))
    })
}

fn reaches(found: &[u8], least: &[u8]) -> bool {
    found.iter().zip(least).all(|(found, least)| found >= least)
}

fn matches_masked(found: &[u8], Hex(mask): &Hex, Hex(expected): &Hex) -> bool {
    mask.len() == found.len()
        && found.iter().zip(mask).map(|(found, mask)| found & mask).eq(expected.iter().copied())
}
