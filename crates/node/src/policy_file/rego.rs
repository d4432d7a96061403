//! A rule's Rego file: one rule called `match`, with the profile as its input.
//!
//! Rego turns a missing value into "false" under `default`, and into "true" under `not`, so a file
//! cannot be left to fail closed by itself. It has to name each claim that it reads, and a profile
//! that lacks one of those is an error before the file runs.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::num::NonZeroU32;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use careful_whisper_core::policy::{ConditionError, ExternalCondition};
use careful_whisper_core::text::{nearest, printable};
use careful_whisper_core::{Claim, ClaimKind, Profile, Schema};
use regorus::unstable::{Lexer, Token, TokenKind};
use regorus::utils::limits::ExecutionTimerConfig;
use regorus::{Engine, Source, Value};

const RULE: &str = "match";
/// Ample on a loaded machine. The node waits for the answer, once for each profile.
const TIME_LIMIT: Duration = Duration::from_millis(500);
const FIELDS: [&str; 4] = ["id", "platform", "root", "emulated"];
/// Built-ins that reach outside or differ between runs, whichever features the engine was built
/// with; and `numbers.range`, which the time limit cannot interrupt.
const BARRED: [&str; 9] =
    ["http", "net", "numbers", "opa", "print", "rand", "test", "time", "uuid"];

#[derive(Debug)]
struct Rego {
    engine: Engine,
    rule: String,
    /// The claims that the file reads, with the types that platforms give them.
    claims: BTreeMap<String, Vec<ClaimKind>>,
}

pub(super) fn compile(
    name: &str,
    source: String,
    schemas: &[Schema],
) -> Result<Arc<dyn ExternalCondition>, String> {
    let mut engine = Engine::new();
    engine.set_strict_builtin_errors(true);
    engine.set_execution_timer_config(ExecutionTimerConfig {
        limit: TIME_LIMIT,
        check_interval: NonZeroU32::MIN,
    });
    let package = engine.add_policy(name.into(), source.clone()).map_err(one_line)?;
    let claims =
        claims_read(&tokens(name, source)?, schemas).map_err(|fault| format!("{name}, {fault}"))?;
    if !engine.has_declared_rule_rooted_at(name, RULE).map_err(one_line)? {
        return Err(format!(
            "{name} has no rule `{RULE}`; write `{RULE} if {{ ... }}` for the profiles that this \
             allow or deny rule is to cover"
        ));
    }
    let rule = format!("{package}.{RULE}");
    engine.compile_with_entrypoint(&rule.as_str().into()).map_err(one_line)?;
    Ok(Arc::new(Rego { engine, rule, claims }))
}

/// The engine draws its errors over several lines, of which the place and the cause matter.
fn one_line(error: impl ToString) -> String {
    let text = error.to_string();
    let lines = text.lines().map(str::trim).filter(|line| {
        !line.is_empty()
            && !line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|')
    });
    printable(&lines.map(|line| line.trim_start_matches("--> ")).collect::<Vec<_>>().join(" "))
}

fn tokens(name: &str, source: String) -> Result<Vec<Token>, String> {
    let source = Source::from_contents(name.into(), source).map_err(one_line)?;
    let mut lexer = Lexer::new(&source);
    let mut tokens = Vec::new();
    loop {
        match lexer.next_token().map_err(one_line)? {
            Token(TokenKind::Eof, _) => return Ok(tokens),
            token => tokens.push(token),
        }
    }
}

fn is_symbol(token: &Token, symbol: &str) -> bool {
    token.0 == TokenKind::Symbol && token.1.text() == symbol
}

/// Reads `.name` or `["name"]`, and returns the name and what follows.
fn member(tokens: &[Token]) -> Option<(&str, &[Token])> {
    match tokens {
        [dot, Token(TokenKind::Ident, name), rest @ ..] if is_symbol(dot, ".") => {
            Some((name.text(), rest))
        }
        [open, Token(TokenKind::String, name), close, rest @ ..]
            if is_symbol(open, "[") && is_symbol(close, "]") =>
        {
            Some((name.text(), rest))
        }
        _ => None,
    }
}

fn claims_read(
    tokens: &[Token],
    schemas: &[Schema],
) -> Result<BTreeMap<String, Vec<ClaimKind>>, String> {
    let specs = || schemas.iter().flat_map(|schema| &schema.claims);
    let mut claims = BTreeMap::new();
    for (index, Token(kind, word)) in tokens.iter().enumerate() {
        let line = word.line;
        let word = word.text();
        if *kind != TokenKind::Ident {
            continue;
        }
        let is_member = tokens[..index].last().is_some_and(|before| {
            is_symbol(before, ".") || (before.0 == TokenKind::Ident && before.1.text() == "package")
        });
        if BARRED.contains(&word) && !is_member {
            return Err(format!("line {line}: `{word}` cannot be used in a policy"));
        } else if word != "input" {
            continue;
        }
        let path = member(&tokens[index + 1..]).map(|(field, rest)| (field, member(rest)));
        match path {
            Some((field, None)) if FIELDS.contains(&field) => {}
            Some(("claims", Some((claim, rest)))) => {
                let kinds: Vec<ClaimKind> = specs()
                    .filter(|spec| spec.name == claim)
                    .map(|spec| spec.kind.clone())
                    .collect();
                if kinds.is_empty() || member(rest).is_some() {
                    let written =
                        member(rest).map_or(claim.into(), |(part, _)| format!("{claim}.{part}"));
                    let known = nearest(&written, specs().map(|spec| spec.name.as_str()));
                    return Err(format!(
                        "line {line}: no platform has that claim; the nearest is input.claims[\"{}\"]",
                        known.unwrap_or_default()
                    ));
                }
                claims.insert(claim.into(), kinds);
            }
            _ => {
                return Err(format!(
                    "line {line}: name what is read, as input.claims.NAME, input.claims[\"NAME\"] or \
                     input.{}, so that a missing claim is noticed",
                    FIELDS.join(", input.")
                ));
            }
        }
    }
    Ok(claims)
}

fn is_of(claim: &Claim, kind: &ClaimKind) -> bool {
    let found = match claim {
        Claim::Bool(_) => ClaimKind::Bool,
        Claim::Number(_) => ClaimKind::Number,
        Claim::Bytes(_) => ClaimKind::Bytes(Vec::new()),
        Claim::Text(_) => ClaimKind::Text(Vec::new()),
        _ => return false,
    };
    discriminant(&found) == discriminant(kind)
}

impl ExternalCondition for Rego {
    fn evaluate(&self, profile: &Profile) -> Result<bool, ConditionError> {
        let began = Instant::now();
        // A file can read nothing but its input, so only the time limit can end two runs differently.
        self.holds(profile).map_err(|error| match began.elapsed() >= TIME_LIMIT {
            true => ConditionError::Transient(error),
            false => ConditionError::Permanent(error),
        })
    }

    fn holds(&self, profile: &Profile) -> Result<bool, String> {
        for (name, kinds) in &self.claims {
            if !profile.claim(name).is_some_and(|claim| kinds.iter().any(|kind| is_of(claim, kind)))
            {
                return Err(format!("no claim `{name}`, which the file reads"));
            }
        }
        let mut engine = self.engine.clone();
        engine
            .set_input_json(&serde_json::to_string(profile).map_err(one_line)?)
            .map_err(one_line)?;
        // This runs under the node's lock, and the copy of the engine is not used again.
        let result = catch_unwind(AssertUnwindSafe(|| engine.eval_rule(self.rule.clone())));
        match result.map_err(|_| "an error: the Rego engine failed")? {
            Ok(Value::Bool(holds)) => Ok(holds),
            Ok(Value::Undefined) => Err(format!("`{RULE}` undefined")),
            Ok(_) => Err(format!("a `{RULE}` that is neither true nor false")),
            Err(error) => Err(format!("an error: {}", one_line(error))),
        }
    }
}

#[cfg(test)]
mod tests {
    use careful_whisper_core::{Fingerprint, Platform};

    use super::*;

    fn error_of(body: &str) -> ConditionError {
        let source = format!("package rule\ndefault match := false\nmatch if {{\n{body}\n}}");
        let no_claims: [(&str, Claim); 0] = [];
        let profile =
            Profile::new(Platform::TPM, Fingerprint::from_bytes([1; 32]), true, no_claims);
        compile("rule.rego", source, &[]).unwrap().evaluate(&profile.unwrap()).unwrap_err()
    }

    #[test]
    fn only_running_out_of_time_is_worth_another_try() {
        let loops =
            ('a'..='l').map(|name| format!("some {name} in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]\n"));
        let endless =
            String::from_iter(loops) + "a + b + c + d + e + f + g + h + i + j + k + l < 0";
        assert!(matches!(error_of(&endless), ConditionError::Transient(_)));
        assert!(matches!(error_of("1 / 0 > 0"), ConditionError::Permanent(_)));
    }
}
