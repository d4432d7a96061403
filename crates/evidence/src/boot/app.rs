//! The app's identity, from the runtime events in RTMR3.

use std::collections::BTreeSet;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Claim, ClaimSpec};
use serde_json::Value;

use super::{Findings, Proven, changed};
use crate::Fault;
use crate::claims::spec::{bytes, word};
use crate::formats::event_log::RTMR;
use crate::formats::event_log::runtime::Runtime;

/// dstack's events, and the claims that they give.
const IDENTITY: [(&str, &str); 3] =
    [("app-id", "app_id"), ("compose-hash", "compose_hash"), ("key-provider", "key_provider")];
/// After this event the app runs, and can measure what it likes.
const APP_STARTS: &str = "system-ready";
/// Keeps a profile within its limit.
const MAX_CLAIM_BYTES: usize = 1024;

pub(crate) fn claims() -> Vec<ClaimSpec> {
    [
        bytes("compose_hash", &[32]).code(),
        bytes("app_id", &[]).omittable(),
        word("key_provider", &[]).omittable(),
        word("images", &[]).omittable(),
    ]
    .map(ClaimSpec::opt_in)
    .into()
}

pub(super) fn find(proven: &Proven<'_>, findings: &mut Findings) -> Result<(), Fault> {
    let mut seen = BTreeSet::new();
    let mut images = BTreeSet::new();
    let mut has_app_started = false;
    // An event that cannot be read may be the true identity, hidden so that a later one counts.
    let mut is_unbroken = true;
    for event in proven.of(RTMR[3]) {
        let is_proved = event.measures(proven.bank, &event.data);
        match Runtime::read(&event.data) {
            Some(_) if !is_proved => return Err(changed("a runtime event")),
            None => is_unbroken &= is_proved,
            Some(Runtime::Agent(line)) => images.extend(image(&line)),
            Some(Runtime::Dstack { name, payload }) => {
                has_app_started |= name == APP_STARTS;
                let Some(&(_, claim)) = IDENTITY.iter().find(|(event, _)| *event == name) else {
                    continue;
                };
                if !seen.insert(claim) {
                    return Err(Fault::EventLog(format!("the event log has {name} twice")));
                } else if is_unbroken && !has_app_started {
                    add(findings, claim, identity(claim, payload));
                }
            }
        }
    }
    if !is_unbroken {
        let warning = "RTMR3 has an event that cannot be read, so no later one gives a claim";
        findings.warnings.push(warning.into());
    } else if !images.is_empty() {
        add(findings, "images", Claim::Text(Vec::from_iter(images).join(" ")));
    }
    Ok(())
}

fn identity(claim: &str, payload: Vec<u8>) -> Claim {
    match claim {
        "key_provider" => Claim::Text(String::from_utf8_lossy(&payload).into()),
        _ => Claim::Bytes(payload),
    }
}

fn add(findings: &mut Findings, name: &'static str, value: Claim) {
    let size = match &value {
        Claim::Text(text) => text.len(),
        Claim::Bytes(bytes) => bytes.len(),
        _ => 0,
    };
    if size > MAX_CLAIM_BYTES {
        findings.warnings.push(format!("{name} is over {MAX_CLAIM_BYTES} bytes, and is no claim"));
    } else {
        findings.claims.push((name, value));
    }
}

/// The container image that an agent's event names, with its digest if it has one.
fn image(line: &str) -> Option<String> {
    let mut parts = line.splitn(3, ' ');
    let _domain = parts.next()?;
    parts.next().filter(|operation| ["PullImage", "CreateContainer"].contains(operation))?;
    let content = parts.next()?;
    // One that is longer is taken whole, which then keeps the list from being a claim.
    let short = Some(content).filter(|it| it.len() <= 4 * MAX_CLAIM_BYTES);
    let json: Value = short.and_then(|it| serde_json::from_str(it).ok()).unwrap_or_default();
    let image = match (json["image"].as_str(), json["digest"].as_str()) {
        (Some(image), Some(digest)) if !image.ends_with(digest) => format!("{image}@{digest}"),
        (Some(image), _) => image.into(),
        (None, _) => content.into(),
    };
    // Spaces part the images in the claim.
    Some(printable(&image).replace(' ', "%20"))
}
