//! `policy new`: writes a policy that admits a piece of evidence, and as little else as is practical.

use anyhow::{Context, Result, ensure};
use careful_whisper_core::policy::Policy;
use careful_whisper_core::{Claim, ClaimKind, Profile, Schema};
use careful_whisper_evidence::{Claims, Registry};
use serde_json::json;

use crate::commands::verify::tcb_status;
use crate::helpers::evidence_files::EvidenceFiles;
use crate::helpers::output::{Answer, Output};

/// Firmware settings, the partition table, vendor events and IMA's running log.
const UNSTEADY_PCRS: [&str; 4] = ["pcr1", "pcr5", "pcr6", "pcr10"];
/// What the host gives a guest at launch, which may choose the code that it then runs.
const LAUNCH_DATA: [&str; 4] = ["host_data", "mrconfigid", "config_id", "rpv"];

/// In the ID block with which Azure launches SEV-SNP guests.
const AZURE_IMAGE_ID: &str = "02000000000000000000000000000000";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: EvidenceFiles,
    /// The network's name [default: that of --policy, or "my-network"]
    #[arg(long, value_name = "NAME")]
    network: Option<String>,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let registry = Registry::built_in();
    let checked = args.files.check(&registry)?;
    let verified = match checked.outcome {
        Ok(verified) => verified,
        Err(error) => return refuse(output, &args.files.explain(&error)),
    };
    let profile = verified.profile();
    if tcb_status(profile) == Some("NoMatchingLevel") {
        return refuse(
            output,
            "no-tcb-level: no TCB level in Intel's collateral matches, and no rule can allow that",
        );
    }
    let schema = registry.get(profile.platform()).context("unknown platform")?.schema();
    let network = args.network.as_deref().or(checked.policy.as_ref().map(Policy::network));

    let mut draft = Draft { profile, schema: &schema, text: String::new() };
    draft.head(network.unwrap_or("my-network"));
    draft.code();
    draft.tcb();
    draft.exceptions();
    let obstacles = draft.obstacles_to_vouching(verified.claims());
    draft.vouch(&obstacles);

    let policy =
        Policy::parse(&draft.text, &registry.schemas()).context("cannot write a valid policy")?;
    ensure!(
        policy.judge(profile, verified.hardware()).is_accepted(),
        "cannot write a policy that admits this evidence"
    );
    let value =
        json!({ "policy": draft.text, "vouch": obstacles.is_empty(), "reasons": obstacles });
    output.print(&value, || draft.text.clone())?;
    Ok(Answer::Yes)
}

/// Standard output is most likely a policy file, so people read the reason on standard error.
fn refuse(output: Output, reason: &str) -> Result<Answer> {
    eprintln!("no policy was written, as the evidence is rejected: {reason}");
    if output.json {
        output
            .print(&json!({ "policy": null, "vouch": false, "reasons": [reason] }), String::new)?;
    }
    Ok(Answer::No)
}

struct Draft<'a> {
    profile: &'a Profile,
    schema: &'a Schema,
    text: String,
}

impl Draft<'_> {
    fn line(&mut self, line: &str) {
        self.text.extend([line, "\n"]);
    }

    /// Starts a paragraph with a comment.
    fn comment(&mut self, comment: &str) {
        const WIDTH: usize = 92;
        let mut line = String::from(if self.text.is_empty() { "#" } else { "\n#" });
        for word in comment.split_whitespace() {
            if line.len() + word.len() > WIDTH {
                self.line(&std::mem::replace(&mut line, "#".into()));
            }
            line.extend([" ", word]);
        }
        self.line(&line);
    }

    fn pin(&mut self, name: &str) {
        if let Some(value) = self.profile.claim(name) {
            self.line(&format!("{name} = {}", json!(value)));
        }
    }

    fn is(&self, name: &str, value: &Claim) -> bool {
        self.profile.claim(name) == Some(value)
    }

    /// Whether the claim is there and is not all zero.
    fn is_measured(&self, name: &str) -> bool {
        matches!(self.profile.claim(name), Some(Claim::Bytes(bytes)) if bytes.iter().any(|&byte| byte != 0))
    }

    fn head(&mut self, network: &str) {
        let platform = self.profile.platform();
        self.comment(&format!("Written from one piece of {platform} evidence. It admits that code, so check that the evidence came from a build that you trust."));
        self.line(&format!("network = {}\nlifetime = \"1h\"\n", json!(network)));
        self.line(&format!("[[allow]]\nname = \"{platform} nodes\"\nplatform = \"{platform}\""));
        self.pin("tee");
        if !self.schema.vendor_roots.contains(&self.profile.root()) {
            self.comment(if self.profile.is_emulated() {
                "EMULATED: this root is not a vendor's, and no hardware stands behind it."
            } else {
                "The SHA-256 of the key or certificate that was the trust anchor."
            });
            self.line(&format!("root = \"{}\"", self.profile.root()));
        }
    }

    fn code(&mut self) {
        self.comment(
            "The code. A list, such as [\"old\", \"new\"], admits either during an upgrade.",
        );
        let has_pcrs = self.profile.claim("pcr_digest").is_some();
        let present =
            self.schema.claims.iter().filter(|spec| self.profile.claim(&spec.name).is_some());
        let is_pcr = |name: &str| {
            has_pcrs && name.strip_prefix("pcr").is_some_and(|it| it.parse::<u8>().is_ok())
        };
        let (pcrs, others): (Vec<_>, Vec<_>) = present.partition(|spec| is_pcr(&spec.name));
        for spec in others.into_iter().filter(|spec| spec.name != "pcr_digest") {
            if spec.is_code || LAUNCH_DATA.contains(&spec.name.as_str()) {
                self.pin(&spec.name);
            }
        }
        let (unsteady, steady): (Vec<_>, Vec<_>) =
            pcrs.iter().map(|spec| spec.name.as_str()).partition(|it| UNSTEADY_PCRS.contains(it));
        if steady.is_empty() {
            ["pcr_selection", "pcr_digest"].into_iter().for_each(|name| self.pin(name));
        }
        steady.into_iter().for_each(|name| self.pin(name));
        if !unsteady.is_empty() {
            self.comment("These differ between like machines, or over time.");
            for name in unsteady {
                self.text += "# ";
                self.pin(name);
            }
        }
    }

    fn tcb(&mut self) {
        let parts = self
            .profile
            .claims()
            .filter_map(|(name, value)| Some((name.strip_prefix("tcb.")?, value)));
        let parts: Vec<_> = parts
            .filter(|(_, value)| **value != Claim::Number(0))
            .map(|(part, value)| format!("{part} = {value}"))
            .collect();
        if !parts.is_empty() {
            self.comment("This machine's firmware or newer. AMD numbers it afresh for each product, and its bulletins give the versions with each fix.");
            self.pin("product");
            self.line(&format!("min_tcb = {{ {} }}", parts.join(", ")));
            self.line("# require_crl = true");
        }
        if let Some(evaluation) = self.profile.claim("tcb_evaluation") {
            self.comment("Judged by this edition of Intel's TCB levels, or a newer one.");
            self.line(&format!("min_tcb_evaluation = {evaluation}"));
        }
        if self.profile.claim("platform_software").is_some() {
            self.comment("The platform's firmware, with the monitor and the RMM.");
            self.pin("platform_software");
        }
    }

    /// Allows whatever a silent rule would refuse.
    fn exceptions(&mut self) {
        for spec in self.schema.claims.iter().filter(|spec| !spec.defaults.is_empty()) {
            let name = &spec.name;
            let Some(found) = self.profile.claim(name).filter(|it| !spec.defaults.contains(it))
            else {
                continue;
            };
            self.comment(&format!(
                "WARNING: {name} is {found} here, which a rule refuses unless it says so."
            ));
            if matches!(spec.kind, ClaimKind::Text(_)) {
                let values: Vec<_> =
                    spec.defaults.iter().chain([found]).map(|it| json!(it).to_string()).collect();
                self.line(&format!("{name} = [{}]", values.join(", ")));
            } else {
                self.pin(name);
            }
        }
    }

    fn obstacles_to_vouching(&self, claims: &Claims) -> Vec<String> {
        let mut obstacles = Vec::new();
        let blanks = self.schema.workload.iter().map(|set| {
            Vec::from_iter(set.iter().filter(|it| !self.is_measured(it)).map(String::as_str))
        });
        if let Some(blank) = blanks.min_by_key(Vec::len).filter(|blank| !blank.is_empty()) {
            obstacles.push(format!("The evidence does not reach the workload: nothing is measured in {}, so other code can give the same claims.", blank.join(" and ")));
        }
        let is_true = |name| self.is(name, &Claim::Bool(true));
        let is_bare = self.profile.claim("tee").is_none();
        let by_vlek = is_bare && self.is("signer", &Claim::Text("vlek".into()));
        // Azure's confidential containers have that ID too, and their workload's policy in host_data.
        let by_paravisor = is_bare
            && claims.get("image_id").is_some_and(|id| id == AZURE_IMAGE_ID)
            && !self.is_measured("host_data");
        let others = [
            (
                by_paravisor,
                "The evidence does not reach the workload: it has Azure's image ID, so the launch measurement covers only a paravisor that all tenants share. Use the azure platform, whose PCRs go further.",
            ),
            (
                by_vlek,
                "The evidence may not reach the workload: a VLEK means a cloud's VM, whose launch measurement covers only firmware that all tenants share.",
            ),
            (
                self.profile.claim("vmpl").is_some_and(|vmpl| *vmpl != Claim::Number(0)),
                "The report was requested above VMPL 0, by code that the launch measurement need not cover.",
            ),
            (is_true("debug"), "The guest is in debug mode, so its host can make it say anything."),
            (
                is_true("migratable") || is_true("service_td"),
                "A migration agent or service TD, which these claims do not pin, can reach into the guest.",
            ),
            (
                self.is("sept_ve_disable", &Claim::Bool(false)),
                "The host can inject exceptions into the guest.",
            ),
            (
                tcb_status(self.profile).is_some_and(|it| it.starts_with("OutOfDate")),
                "The TCB is out of date, so it has known ways in.",
            ),
            (
                !self.schema.isolates,
                "A TPM gives no isolation from its host's software, which could invent records. To vouch all the same takes accept_no_isolation = true.",
            ),
        ];
        obstacles.extend(
            others.into_iter().filter(|&(applies, _)| applies).map(|(_, why)| why.to_owned()),
        );
        obstacles
    }

    fn vouch(&mut self, obstacles: &[String]) {
        self.comment(&match obstacles {
            [] => "These nodes may vouch for others. That is sound only if the measurements above cover all that they run: \
                   not just shared firmware, nor a kernel that then trusts an unmeasured disk."
                .into(),
            _ => format!("These nodes are trusted, but may not vouch for others. {}", obstacles.join(" ")),
        });
        self.line(&format!("vouch = {}", obstacles.is_empty()));
    }
}
