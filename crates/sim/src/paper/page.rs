//! The evaluation as one HTML page, and as CSV.

use super::figures::Section;
use super::{Evaluation, LARGEST, Plan};
use crate::plot::{escaped, grouped, percent};
use crate::{Report, Topology};

const STYLE: &str = "\
:root { color-scheme: light dark }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
p { max-width: 44rem }
svg { max-width: 100%; height: auto }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #8884 }
tr > :nth-child(-n+2) { text-align: left; white-space: nowrap }
.exact { font-weight: bold; background: #0072b21f }
";

type Column = (&'static str, fn(&Report) -> String);

const COLUMNS: [Column; 10] = [
    ("Topology", |it| it.topology.clone()),
    ("Variant", |it| it.variant.clone()),
    ("Nodes", |it| it.nodes.to_string()),
    ("Success rate", |it| format!("{:.0}%", it.success_rate * 100.0)),
    ("Attestations", |it| grouped(it.attestations, 0)),
    ("KiB a round", |it| grouped(it.kib_per_round, 1)),
    ("Trust, round 20", |it| it.trust_at_round.get(&20).map_or("–".into(), |&it| percent(it))),
    ("Trust at the end", |it| percent(it.final_trust)),
    ("Reachable", |it| percent(it.reachable)),
    ("All reached by round", |it| it.converged_at_round.map_or("–".into(), |it| it.to_string())),
];

fn table<'a>(reports: impl Iterator<Item = &'a Report>) -> String {
    let mut reports = Vec::from_iter(reports);
    let place = |report: &Report| {
        Topology::GENERATED.iter().position(|topology| topology.to_string() == report.topology)
    };
    reports.sort_by(|a, b| {
        let by_rate = b.success_rate.total_cmp(&a.success_rate);
        by_rate.then((place(a), a.nodes).cmp(&(place(b), b.nodes)))
    });
    let mut html = String::from("<div class=\"table\"><table>\n<tr>");
    html.extend(COLUMNS.map(|(heading, _)| format!("<th scope=\"col\">{heading}</th>")));
    for report in reports {
        html += &format!("</tr>\n<tr class=\"{}\">", report.variant);
        html.extend(COLUMNS.map(|(_, cell)| format!("<td>{}</td>", escaped(&cell(report)))));
    }
    html + "</tr>\n</table></div>\n"
}

pub(super) fn html(evaluation: &Evaluation, sections: &[Section]) -> String {
    let Plan { rounds, trials, seed } = evaluation.plan;
    let title = "Careful Whisper: the paper's evaluation, rerun";
    let mut html = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{STYLE}</style>\n<h1>{title}</h1>\n\
         <p><b>exact</b> is this project's protocol code and wire encoding, with stand-ins for TLS \
         and evidence. <b>bloom</b> is the paper's protocol, <b>full-list</b> sends every entry at \
         every meeting, and <b>naive</b> does not gossip. In each round 100 random edges meet, the \
         same ones for every variant, and records do not expire. Each figure is a mean over the \
         trials of <code>careful-whisper sim paper --rounds {rounds} --trials {trials} \
         --seed {seed}</code>.</p>\n<h2>At {LARGEST} nodes</h2>\n"
    );
    let reports = || evaluation.reports.iter();
    html += &table(reports().filter(|it| it.nodes == LARGEST && it.success_rate == 1.0));
    for Section { heading, text, svg, .. } in sections {
        html += &format!("<h2>{heading}</h2>\n<p>{}</p>\n{svg}", escaped(text));
    }
    html + "<h2>Every experiment</h2>\n" + &table(reports()) + "</html>\n"
}

pub(super) fn csv(evaluation: &Evaluation) -> String {
    let mut csv = String::from(
        "topology,variant,nodes,success_rate,attestations,kib_per_round,seconds_per_round,\
         final_trust,reachable,reachable_trust\n",
    );
    for it in &evaluation.reports {
        let numbers = [
            it.nodes as f64,
            it.success_rate,
            it.attestations,
            it.kib_per_round,
            it.seconds_per_round,
            it.final_trust,
            it.reachable,
            it.reachable_trust,
        ];
        let numbers = numbers.map(|number| number.to_string()).join(",");
        csv += &format!("{},{},{numbers}\n", it.topology, it.variant);
    }
    csv
}
