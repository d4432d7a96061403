//! The extension in which Google names the instance that an attestation key belongs to.

use careful_whisper_core::text::printable;
use serde_json::json;

use crate::Fault;
use crate::checks::Check;
use crate::formats::reader::is_zero;
use crate::formats::x509::Certificate;
use crate::formats::x509::asn1::{
    BOOLEAN, Nodes, Oid, UTF8_STRING, element, explicit, integer, sequence,
};

pub(crate) const EXTENSION: Oid = Oid::new_unwrap("1.3.6.1.4.1.11129.2.1.21");

pub(crate) fn names_instance(certificate: &Certificate) -> bool {
    certificate.extension(&EXTENSION).is_some()
}

pub(crate) struct Instance {
    pub zone: String,
    pub project_number: u64,
    pub project_id: String,
    pub id: u64,
    pub name: String,
    /// Google says that the host is none of its production machines.
    pub is_test_host: bool,
}

impl Instance {
    pub fn of(certificate: &Certificate) -> Option<Self> {
        let mut fields = Nodes(certificate.extension(&EXTENSION)?).sequence()?;
        let text = |fields: &mut Nodes<'_>| {
            Some(printable(str::from_utf8(fields.tagged(UTF8_STRING)?.value).ok()?))
        };
        Some(Self {
            zone: text(&mut fields)?,
            project_number: fields.next()?.number()?,
            project_id: text(&mut fields)?,
            id: fields.next()?.number()?,
            name: text(&mut fields)?,
            is_test_host: is_production(fields) == Some(false),
        })
    }

    pub fn to_der(&self) -> Vec<u8> {
        let text = |text: &str| element(UTF8_STRING, text.as_bytes());
        let number = |number: u64| integer(&number.to_be_bytes());
        let (project, id) = (number(self.project_number), number(self.id));
        sequence(&[text(&self.zone), project, text(&self.project_id), id, text(&self.name)])
    }

    /// The instance itself stays out of the profile, which a fleet shares.
    pub fn note(&self, check: &mut Check<'_>) -> Result<(), Fault> {
        check.fact("zone", self.zone.as_str());
        check.fact("project_number", self.project_number);
        check.fact("project_id", self.project_id.as_str());
        // As text, since JavaScript would round them.
        let shown = json!({
            "zone": self.zone,
            "project_number": self.project_number.to_string(),
            "project_id": self.project_id,
            "instance_id": self.id.to_string(),
            "instance_name": self.name,
        });
        check.show("instance", shown);
        if self.is_test_host {
            return Err(Fault::Invalid(
                "the vTPM is not on one of Google's production hosts".into(),
            ));
        }
        Ok(())
    }
}

/// From the optional security properties, where it follows their version.
fn is_production(mut rest: Nodes<'_>) -> Option<bool> {
    let mut properties = rest.tagged(explicit(0))?.children().sequence()?;
    let _version = properties.tagged(explicit(0));
    let flag = properties.tagged(explicit(1))?.children().tagged(BOOLEAN)?;
    Some(!is_zero(flag.value))
}
