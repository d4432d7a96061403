//! `consortium enrol`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use careful_whisper_core::text;
use careful_whisper_node::membership::Consortium;
use serde_json::{Value, json};

use super::Target;
use crate::helpers::output::{Output, list};

pub const VALIDITY: Duration = Duration::from_secs(365 * 86_400);

#[derive(clap::Args)]
pub struct Args {
    /// The member's name. Enrolling a name again renews that member
    name: String,
    /// Write PATH.pem and PATH.key [default: the name]
    #[arg(long, short, value_name = "PATH")]
    out: Option<PathBuf>,
    /// Certify the key in this certificate request or public key file, and make no new one
    #[arg(long, value_name = "FILE", alias = "csr")]
    request: Option<PathBuf>,
    /// How long the certificate lasts [default: 365d]
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    validity: Option<Duration>,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args, output: Output) -> Result<()> {
    let name = args.name.trim();
    let consortium = args.target.open()?;
    ensure!(
        args.out.is_some() || !name.contains('/'),
        "this name cannot be a file's; add --out PATH"
    );
    let out = args.out.unwrap_or_else(|| name.into());
    let [certificate, key] = ["pem", "key"].map(|extension| out.with_added_extension(extension));
    let validity = args.validity.unwrap_or(VALIDITY);
    let member = match &args.request {
        Some(request) => consortium.enrol_key(name, validity, &certificate, request)?,
        None => consortium.enrol(name, validity, &certificate, &key)?,
    };
    let summary = json!({
        "member": member,
        "certificate": certificate,
        "key": args.request.is_none().then_some(&key),
        "authorities": consortium.authorities(),
        "master_key": consortium.master_key(),
        "generator_key": consortium.generator_key(),
    });
    output.print(&summary, || {
        let mode = if consortium.listen().is_some() { "hardened" } else { "permissioned" };
        format!(
            "# Member {member}. Its nodes need mode = \"{mode}\" above the first\n\
             # table of their configuration, and this table, with these files beside it.\n{}",
            membership_table(&consortium, &certificate, &key)
        )
    })
}

/// The `[membership]` table of a node that has the files in its own folder.
pub fn membership_table(consortium: &Consortium, certificate: &Path, key: &Path) -> String {
    // A JSON string is a TOML string too.
    let name = |path: &Path| Value::from(path.file_name().unwrap_or_default().to_string_lossy());
    let certificate = name(certificate);
    let key = name(key);
    let authorities = list(consortium.authorities().iter().map(|path| name(path)));
    let mut table = format!(
        "[membership]\ncertificate = {certificate}\nkey = {key}\n\
         # The CAs whose members this node meets.\nauthorities = [{authorities}]\n\
         # The IDs of members that it does not.\ndeny = []\n"
    );
    if let Some(listen) = consortium.listen() {
        let master_key = consortium.master_key();
        let generator_key = consortium.generator_key();
        table += &format!(
            "# Every record must be signed under this key.\nmaster_key = \"{master_key}\"\n\
             # Where this node reaches the key generator, and the key that it must prove.\n\
             generator = \"{listen}\"\ngenerator_key = \"{generator_key}\"\n"
        );
    }
    table
}
