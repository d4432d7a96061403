//! Goes through a file, layer by layer, and collects all that it recognises.

use serde::de::IgnoredAny;
use serde_json::Value;

use super::budget::Budget;
use super::item::{Haul, Item, Kind, Place};
use super::{carve, fields, trees};
use crate::Fault;
use crate::formats::encoding::{as_text, from_base64, hex_or_base64};
use crate::formats::event_log::runtime::AGENT_TEXT_START;
use crate::formats::event_log::{Log, tcg};
use crate::formats::tpm2;
use crate::formats::x509::Certificate;

/// Of each: items that are recognised, blobs, and tables.
const MAX_FOUND: usize = 2048;
/// The sizes of blobs: from an ECDSA signature to tpm2-tools' file of four banks.
const BLOB_SIZES: std::ops::RangeInclusive<usize> = 64..=8192;
/// Nothing that is looked for takes fewer bytes or characters.
const LEAST_SIZE: usize = 60;
/// What a step into a layer costs besides its bytes.
const STEP: usize = 256;

pub(super) fn walk(file: &[u8], budget: &mut Budget) -> Result<Haul, Fault> {
    let mut walker = Walker {
        budget,
        haul: Haul::default(),
        place: Place::default(),
        holder: None,
        recognised: 0,
    };
    walker.bytes(file)?;
    Ok(walker.haul)
}

struct Walker<'a> {
    budget: &'a mut Budget,
    haul: Haul,
    place: Place,
    holder: Option<Certificate>,
    /// How many items are no blobs.
    recognised: usize,
}

type Walked = Result<(), Fault>;

impl Walker<'_> {
    /// Runs `work` one step further in, and says whether it recognised anything.
    fn within(
        &mut self,
        step: impl Into<String>,
        work: impl FnOnce(&mut Self) -> Walked,
    ) -> Result<bool, Fault> {
        let before = self.recognised;
        self.place.0.push(step.into());
        self.budget.descend(self.place.0.len())?;
        work(self)?;
        self.place.0.pop();
        Ok(self.recognised > before)
    }

    fn keep(&mut self, kind: Kind, bytes: &[u8]) -> Walked {
        if kind != Kind::Blob {
            self.recognised += 1;
            Fault::at_most(MAX_FOUND, self.recognised, "the number of reports and certificates")?;
        } else if !BLOB_SIZES.contains(&bytes.len())
            || self.haul.items.len() - self.recognised >= MAX_FOUND
        {
            return Ok(());
        }
        let item = Item {
            kind,
            place: self.place.clone(),
            bytes: bytes.into(),
            holder: self.holder.clone(),
        };
        self.haul.items.push(item);
        Ok(())
    }

    fn tree(&mut self, value: &Value) -> Walked {
        let table = fields::pcr_table(value, self.budget);
        if let Some(table) = table.filter(|_| self.haul.tables.len() < MAX_FOUND) {
            self.haul.tables.push((self.place.clone(), table));
        }
        match value {
            Value::String(text) => self.text(text),
            Value::Array(items) if fields::is_dstack_log(items) => {
                self.keep(Kind::EventLog, value.to_string().as_bytes())
            }
            Value::Array(items) => items.iter().enumerate().try_for_each(|(at, item)| {
                self.within(format!("[{at}]"), |walker| walker.tree(item)).map(drop)
            }),
            Value::Object(members) => {
                if let Some(report) =
                    fields::snp_report(members).filter(|it| carve::guess(it).is_some())
                {
                    let rebuilt = |walker: &mut Self| walker.keep(Kind::SnpReport, &report);
                    return self.within(" (rebuilt from its fields)", rebuilt).map(drop);
                } else if let Some(key) = fields::public_key(value) {
                    self.keep(Kind::Der, &key.spki)?;
                }
                for document in fields::intel_documents(members) {
                    self.keep(Kind::Document, &document)?;
                }
                members.iter().try_for_each(|(key, member)| {
                    self.within(Place::member(key), |walker| walker.tree(member)).map(drop)
                })
            }
            _ => Ok(()),
        }
    }

    fn text(&mut self, text: &str) -> Walked {
        if text.len() < LEAST_SIZE {
            return Ok(());
        }
        self.budget.spend(STEP + text.len())?;
        let trimmed = text.trim();
        if trimmed.starts_with(['{', '[', '"']) && self.json(trimmed)? {
            return Ok(());
        } else if text.as_bytes().starts_with(AGENT_TEXT_START) {
            return self.keep(Kind::EventLog, text.as_bytes());
        } else if let Ok(bytes) = const_hex::decode(trimmed) {
            return self.bytes(&bytes);
        } else if text.contains("-----BEGIN%20") {
            let decoded = Vec::from_iter(percent_encoding::percent_decode_str(text));
            return self.scan(&decoded);
        }
        let before = self.recognised;
        if let Some(bytes) = hex_or_base64(trimmed) {
            self.bytes(&bytes)?;
        } else if trimmed.contains('\n') && trimmed.contains(':') {
            // Its parser is slow.
            self.budget.spend(4 * text.len())?;
            let tree = trees::yaml(text, self.budget).filter(|tree| !tree.is_string());
            tree.map_or(self.budget.check(), |tree| self.layer(&tree))?;
        }
        if self.recognised == before { self.scan(text.as_bytes()) } else { Ok(()) }
    }

    /// Says whether `text` was one JSON value.
    fn json(&mut self, text: &str) -> Result<bool, Fault> {
        let parsed = trees::json(text.as_bytes(), self.budget);
        self.budget.check()?;
        match parsed {
            Ok((tree, true)) => self.layer(&tree).map(|()| true),
            // What is left of half a file could be the wrong piece, or lack its log.
            Err(error) if error.is_eof() && self.place.0.iter().all(String::is_empty) => {
                Err(Fault::Malformed(format!("the file is truncated JSON: {error}")))
            }
            _ => Ok(false),
        }
    }

    /// Goes into a tree that was encoded here. The step is not shown, but counts towards the depth.
    fn layer(&mut self, tree: &Value) -> Walked {
        self.within("", |walker| walker.tree(tree)).map(drop)
    }

    fn bytes(&mut self, bytes: &[u8]) -> Walked {
        if bytes.len() < LEAST_SIZE {
            return Ok(());
        }
        self.budget.spend(STEP + bytes.len())?;
        if tcg::is_log(bytes) && (tcg::has_header(bytes) || Log::parse(bytes).is_ok()) {
            // All of it, so that one which is cut short is called that.
            return self.keep(Kind::EventLog, bytes);
        } else if tpm2::public_area(bytes).is_some() {
            return self.keep(Kind::Document, bytes);
        } else if let Some(content) = self.budget.inflate(bytes)? {
            return self.within(" (compressed)", |walker| walker.bytes(&content)).map(drop);
        } else if bytes.starts_with(&[0x1f, 0x8b, 8]) && self.place.0.is_empty() {
            return Err(Fault::malformed("the gzip file"));
        }
        let before = self.recognised;
        if let Some(text) = as_text(bytes) {
            self.within("", |walker| walker.text(&text))?;
        } else if carve::guess(bytes).is_none() {
            let tree =
                trees::cbor(bytes, self.budget).or_else(|| trees::protobuf(bytes, self.budget));
            tree.map_or(self.budget.check(), |tree| self.layer(&tree))?;
            if self.recognised == before {
                self.scan(bytes)?;
            }
        } else {
            self.scan(bytes)?;
        }
        if self.recognised == before { self.keep(Kind::Blob, bytes) } else { Ok(()) }
    }

    /// Tries every offset of a container whose format is not known.
    fn scan(&mut self, bytes: &[u8]) -> Walked {
        self.budget.spend(bytes.len())?;
        let mut offset = 0;
        // No offset before this starts a run of hex or base64.
        let mut next_run = 0;
        while let Some(rest) = bytes.get(offset..).filter(|rest| rest.len() >= LEAST_SIZE) {
            let step = || if offset == 0 { String::new() } else { format!(" at byte {offset}") };
            let mut taken = None;
            if let Some(kind) = carve::guess(rest) {
                self.within(step(), |walker| walker.carved(kind, rest).map(|size| taken = size))?;
            } else if rest.starts_with(b"{\"")
                || rest.starts_with(b"[{\"")
                || rest.starts_with(b"{\n")
            {
                self.within(step(), |walker| walker.inner_json(rest).map(|size| taken = size))?;
            } else if rest.starts_with(&[0x1f, 0x8b, 8])
                && let Some(content) = self.budget.inflate(rest)?
            {
                self.within(step() + " (compressed)", |walker| walker.bytes(&content))?;
            } else if let Some(signature) = carve::bare_signature(rest) {
                self.keep(Kind::Blob, signature)?;
            } else if offset >= next_run && is_digit(rest[0]) {
                let length = run_length(rest);
                next_run = offset + length;
                let run = &rest[..length];
                if length >= LEAST_SIZE && self.within(step(), |walker| walker.run(run))? {
                    taken = Some(length);
                }
            }
            offset += taken.unwrap_or(1).max(1);
        }
        Ok(())
    }

    /// Keeps what starts `bytes` if it is of this kind, and gives its size.
    fn carved(&mut self, kind: Kind, bytes: &[u8]) -> Result<Option<usize>, Fault> {
        let Some(size) = carve::size(kind, bytes) else {
            return self.budget.spend(carve::cost_of_miss(kind, bytes)).map(|()| None);
        };
        let (own, rest) = bytes.split_at(size);
        self.keep(kind, own)?;
        if kind == Kind::TpmQuote {
            // It may be a bare signature.
            self.keep(Kind::Blob, rest)?;
        } else if kind == Kind::Der && self.holder.is_none() && size > 1024 {
            // RA-TLS puts evidence in an extension. The certificate's own key is not an endorsement.
            let Some(certificate) = Certificate::parse(own) else { return Ok(Some(size)) };
            self.holder = Some(certificate.clone());
            for extension in certificate.extension_values() {
                self.within(" (in a certificate's extension)", |walker| walker.bytes(extension))?;
            }
            self.holder = None;
        }
        Ok(Some(size))
    }

    fn inner_json(&mut self, bytes: &[u8]) -> Result<Option<usize>, Fault> {
        let mut values = serde_json::Deserializer::from_slice(bytes).into_iter::<IgnoredAny>();
        let size = values.next().and_then(Result::ok).map(|_| values.byte_offset());
        self.budget.spend(size.unwrap_or(bytes.len()))?;
        let text = size.and_then(|size| str::from_utf8(&bytes[..size]).ok());
        text.map(|text| self.text(text)).transpose()?;
        Ok(size)
    }

    /// Hex, or base64 that may have a word stuck to its start, as Keylime's has an `r`.
    fn run(&mut self, run: &[u8]) -> Walked {
        let digits =
            String::from_iter(run.iter().filter(|&&byte| is_digit(byte)).map(|&it| char::from(it)));
        if let Ok(bytes) = const_hex::decode(&digits) {
            return self.bytes(&bytes);
        }
        for skipped in 0..4 {
            let rest = digits.get(skipped..).unwrap_or_default();
            let decoded = from_base64(rest).or_else(|| from_base64(&rest[..rest.len() / 4 * 4]));
            let Some(bytes) = decoded else { continue };
            if self.within("", |walker| walker.bytes(&bytes))? {
                break;
            }
        }
        Ok(())
    }
}

fn is_digit(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/' | b'-' | b'_')
}

/// A run goes on over the ends of full lines, but not into PEM's dashes.
fn run_length(bytes: &[u8]) -> usize {
    let dashes = |at: usize| bytes[at..].starts_with(b"-----");
    if dashes(0) {
        return 5;
    }
    let mut line = 0;
    let mut at = 0;
    while at < bytes.len() && !dashes(at) {
        if is_digit(bytes[at]) {
            line += 1;
            at += 1;
        } else if line >= 32 && matches!(bytes[at], b'\n' | b'\r') {
            line = 0;
            at += bytes[at..].iter().take_while(|byte| byte.is_ascii_whitespace()).count();
        } else {
            break;
        }
    }
    at
}
