//! Reading TOML values, with errors that point at their line.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::text::{self, printable};
use crate::time::Timestamp;

pub(super) type Value<'a> = Spanned<DeValue<'a>>;
pub(super) type Parsed<T> = Result<T, PolicyError>;

/// What is wrong with a policy file, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct PolicyError {
    /// What is wrong, and what to do.
    pub message: String,
    /// The line's number, from 1, and its text; `None` if the fault is in the file as a whole.
    pub line: Option<(usize, String)>,
}

impl PolicyError {
    /// A published policy has come to a node that takes none.
    pub fn no_keys() -> Self {
        Self::whole("this node has no `policy_keys`, so it takes its policy only from its own file")
    }

    /// An old policy with a good signature is the host's easiest attack (trust rule 10).
    pub fn too_old(version: u64, least: u64) -> Self {
        Self::whole(format_args!(
            "the policy has version {version}, and this node needs {least} or more; raise `version` and sign it again"
        ))
    }

    pub(super) fn whole(message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), line: None }
    }
}

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.line {
            Some((number, text)) => {
                write!(f, "line {number}: {}\n  {number} | {text}", self.message)
            }
            None => f.write_str(&self.message),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Source<'a>(pub(super) &'a str);

impl<'t> Source<'t> {
    pub(super) fn document(self) -> Parsed<toml::Spanned<DeTable<'t>>> {
        DeTable::parse(self.0)
            .map_err(|error| self.error(error.span().unwrap_or(0..0), error.message()))
    }

    pub(super) fn error(self, span: Range<usize>, message: impl fmt::Display) -> PolicyError {
        let line = text::line_at(self.0, span.start);
        PolicyError { message: printable(&message.to_string()), line: Some(line) }
    }

    pub(super) fn unknown<'k>(
        self,
        span: Range<usize>,
        what: &str,
        word: &str,
        known: impl IntoIterator<Item = &'k str>,
    ) -> PolicyError {
        let hint =
            text::nearest(word, known).map(|near| format!("; the nearest known is `{near}`"));
        self.error(span, format_args!("unknown {what} `{word}`{}", hint.unwrap_or_default()))
    }

    fn expected(self, value: &Value<'_>, what: &str) -> PolicyError {
        self.error(
            value.span(),
            format_args!("expected {what}, found {}", value.get_ref().type_str()),
        )
    }

    pub(super) fn text<'v>(self, value: &'v Value<'_>) -> Parsed<&'v str> {
        value
            .get_ref()
            .as_str()
            .map(str::trim)
            .ok_or_else(|| self.expected(value, "text in quotes"))
    }

    pub(super) fn bool(self, value: &Value<'_>) -> Parsed<bool> {
        value.get_ref().as_bool().ok_or_else(|| self.expected(value, "true or false"))
    }

    pub(super) fn number(self, value: &Value<'_>) -> Parsed<u64> {
        let integer =
            value.get_ref().as_integer().ok_or_else(|| self.expected(value, "a whole number"))?;
        u64::from_str_radix(integer.as_str(), integer.radix())
            .map_err(|_| self.error(value.span(), "expected a number from 0 to 2^64 - 1"))
    }

    pub(super) fn share(self, value: &Value<'_>) -> Parsed<f64> {
        let share = match value.get_ref() {
            DeValue::Float(float) => float.as_str().parse().ok(),
            _ => Some(self.number(value)? as f64),
        };
        share
            .filter(|share| (0.0..=1.0).contains(share))
            .ok_or_else(|| self.error(value.span(), "expected a share from 0 to 1"))
    }

    /// A day or a time, in quotes or as TOML's own type.
    pub(super) fn date(self, value: &Value<'_>) -> Parsed<Timestamp> {
        let written = match value.get_ref() {
            DeValue::Datetime(date) => date.to_string(),
            DeValue::String(text) => text.trim().to_owned(),
            _ => return Err(self.expected(value, "a date")),
        };
        let as_day = || format!("{written}T00:00:00Z").parse();
        let date = written.parse().or_else(|_| as_day());
        date.map_err(|_| self.error(value.span(), "expected a date such as 2025-05-14"))
    }

    pub(super) fn table<'v, 'a>(self, value: &'v Value<'a>) -> Parsed<&'v DeTable<'a>> {
        value.get_ref().as_table().ok_or_else(|| self.expected(value, "a table"))
    }

    /// Text that `parse` makes something of.
    pub(super) fn parsed<T, E: fmt::Display>(
        self,
        value: &Value<'_>,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Parsed<T> {
        parse(self.text(value)?).map_err(|error| self.error(value.span(), error))
    }

    pub(super) fn duration(self, value: &Value<'_>, range: [Duration; 2]) -> Parsed<Duration> {
        let duration = self.parsed(value, text::parse_duration)?;
        if (range[0]..=range[1]).contains(&duration) {
            return Ok(duration);
        }
        let [least, most] = range.map(text::format_duration);
        Err(self.error(value.span(), format_args!("this must be from {least} to {most}")))
    }

    /// One value or a list of them. An empty list would silently match nothing, or everything.
    pub(super) fn each<'a, T>(
        self,
        value: &Value<'a>,
        read: impl FnMut(&Value<'a>) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        match value.get_ref().as_array() {
            None => std::iter::once(value).map(read).collect(),
            Some(items) if items.is_empty() => {
                Err(self.error(value.span(), "the list is empty; give a value or remove it"))
            }
            Some(items) => items.iter().map(read).collect(),
        }
    }
}
