//! What an order does to the live nodes, in words.

use careful_whisper_core::text::printable;
use careful_whisper_node::orders::{Affected, Impact};

/// `--json` lists them all.
const SHOWN: usize = 20;

pub fn describe(impact: &Impact) -> String {
    let Impact { live, lose, gain, attested_again, .. } = impact;
    let mut text =
        format!("Of {live} live nodes, {} would lose trust.\n{}", lose.len(), list(lose));
    if !gain.is_empty() {
        text += &format!("{} refused nodes would gain it.\n{}", gain.len(), list(gain));
    }
    if *attested_again > 0 {
        text += &format!(
            "{attested_again} are trusted on the word of code that could no longer vouch, and would be attested again.\n"
        );
    }
    text + &describe_unrevoked(impact)
}

pub fn describe_unrevoked(impact: &Impact) -> String {
    match impact.unrevoked {
        0 => String::new(),
        count => format!(
            "warning: {count} revoked targets lapse with the key that revoked them; sign them again with `revoke --reissue`\n"
        ),
    }
}

fn list(nodes: &[Affected]) -> String {
    let line = |node: &Affected| {
        let address = node.address.as_deref().unwrap_or("no address");
        let why = node.reasons.first().map(|it| format!(": {it}")).unwrap_or_default();
        format!("  {}\n", printable(&format!("{} at {address}{why}", node.id.short())))
    };
    let mut text: String = nodes.iter().take(SHOWN).map(line).collect();
    if nodes.len() > SHOWN {
        text += &format!("  and {} more\n", nodes.len() - SHOWN);
    }
    text
}
