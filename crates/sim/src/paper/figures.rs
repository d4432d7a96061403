//! The evaluation's plots, each with the words that introduce it on the page.

use super::{Evaluation, LARGEST};
use crate::plot::{Axis, Chart, Figure, Series, grouped};
use crate::{Report, Topology, Variant};

pub(super) struct Section {
    pub(super) file: &'static str,
    pub(super) heading: &'static str,
    pub(super) text: &'static str,
    pub(super) svg: String,
}

/// With each one's style. `full-list` is dashed and drawn last, as its curve lies on ours.
const VARIANTS: [(Variant, usize); 4] =
    [(Variant::Exact, 0), (Variant::Bloom, 1), (Variant::Naive, 2), (Variant::FullList, 3)];

fn name(variant: Variant) -> &'static str {
    match variant {
        Variant::Exact => "exact (ours)",
        Variant::Bloom => "bloom (paper)",
        Variant::FullList => "full-list",
        Variant::Naive => "naive",
    }
}

fn title(topology: &Topology) -> &'static str {
    match topology {
        Topology::ErdosRenyi => "Erdős–Rényi",
        Topology::WattsStrogatz => "Watts–Strogatz",
        Topology::BarabasiAlbert => "Barabási–Albert",
        _ => "Complete",
    }
}

fn trust_chart(title: String, series: impl Iterator<Item = Series>) -> Chart {
    Chart {
        title,
        x: Axis::Log("round"),
        y: Axis::Share("trusting pairs"),
        series: series.collect(),
    }
}

fn curve(report: &Report, name: &str, style: usize) -> Series {
    report.series(name, style, |round| round.trust)
}

fn svg(title: &str, columns: usize, charts: impl IntoIterator<Item = Chart>) -> String {
    Figure { title: title.into(), columns, charts: charts.into_iter().collect() }.to_svg()
}

fn trust(evaluation: &Evaluation) -> String {
    let label = |variant| {
        let largest = |topology| evaluation.by_size(variant, topology).last();
        let topologies = &Topology::GENERATED;
        let total: f64 = topologies.iter().filter_map(largest).map(|it| it.kib_per_round).sum();
        match total / topologies.len() as f64 {
            0.0 => name(variant).into(),
            kib => format!("{}: {} KiB", name(variant), grouped(kib, 1)),
        }
    };
    let chart = |topology: Topology| {
        let series = VARIANTS.into_iter().filter_map(|(variant, style)| {
            Some(curve(evaluation.by_size(variant, &topology).last()?, &label(variant), style))
        });
        trust_chart(title(&topology).into(), series)
    };
    svg(
        &format!("Trust among {LARGEST} nodes, and the mean traffic a round"),
        2,
        Topology::GENERATED.map(chart),
    )
}

fn against_size(
    evaluation: &Evaluation,
    heading: &str,
    y: Axis,
    value: fn(&Report) -> f64,
) -> String {
    let chart = |topology: Topology| {
        let series = VARIANTS.into_iter().filter_map(|(variant, style)| {
            let reports = evaluation.by_size(variant, &topology);
            let points: Vec<_> = reports.map(|it| (it.nodes as f64, value(it))).collect();
            let shows = points.iter().any(|&(_, y)| y > 0.0);
            shows.then(|| Series { name: name(variant).into(), style, points })
        });
        let series = series.collect();
        Chart { title: title(&topology).into(), x: Axis::Linear("nodes"), y, series }
    };
    svg(heading, 2, Topology::GENERATED.map(chart))
}

fn propagation(evaluation: &Evaluation) -> String {
    let mut charts = Vec::new();
    for topology in Topology::GENERATED {
        for variant in Variant::ALL {
            let reports = Vec::from_iter(evaluation.by_size(variant, &topology));
            let series = reports.into_iter().rev().enumerate();
            let series = series.map(|(style, it)| curve(it, &format!("{} nodes", it.nodes), style));
            charts.push(trust_chart(format!("{}, {variant}", title(&topology)), series));
        }
    }
    svg("Trust by topology, variant and size", 4, charts)
}

fn failures(evaluation: &Evaluation) -> String {
    let chart = |variant| {
        let series = evaluation.by_success_rate(variant).enumerate().map(|(style, report)| {
            curve(report, &format!("{:.0}% succeed", report.success_rate * 100.0), style)
        });
        trust_chart(name(variant).into(), series)
    };
    let heading = format!("Trust when attestations fail: {LARGEST} nodes, complete graph");
    svg(&heading, 2, Variant::ALL.map(chart))
}

pub(super) fn sections(evaluation: &Evaluation) -> Vec<Section> {
    let sized = |heading, label, value| against_size(evaluation, heading, Axis::Log(label), value);
    vec![
        Section {
            file: "trust.svg",
            heading: "Trust",
            text: "The share of ordered pairs in which the first node trusts the second. A fixed \
                   Bloom filter hides the same entries at every meeting, so a node learns those \
                   only by attesting them, and on a sparse graph most are not its neighbours.",
            svg: trust(evaluation),
        },
        Section {
            file: "bytes.svg",
            heading: "Bytes",
            text: "For exact, every encoded byte of Connect, Verify and Sync. For the others, the \
                   paper's accounting: 128 bytes an entry and 64 a filter. TLS and evidence are \
                   left out of both, so naive sends nothing.",
            svg: sized("Traffic by network size", "KiB a round", |it| it.kib_per_round),
        },
        Section {
            file: "attestations.svg",
            heading: "Attestations",
            text: "How many a trial takes. All nodes start at once as strangers, so the first \
                   meetings attest whatever the variant.",
            svg: sized("Attestations by network size", "attestations", |it| it.attestations),
        },
        Section {
            file: "runtime.svg",
            heading: "Run time",
            text: "The simulator's own CPU time on the machine that made this page. Only exact \
                   encodes, decodes and judges records; the others flip bits and add up sizes, so \
                   this does not compare the protocols.",
            svg: sized("Run time by network size", "ms a round", |it| it.seconds_per_round * 1e3),
        },
        Section {
            file: "propagation.svg",
            heading: "Sizes and topologies",
            text: "Small Erdős–Rényi graphs fall into pieces, which no variant can join. The \
                   table below gives the share of pairs that are reachable.",
            svg: propagation(evaluation),
        },
        Section {
            file: "failures.svg",
            heading: "Failing attestations",
            text: "In the paper's variants a failure ends the meeting, and a node learns from any \
                   peer that it has attested. In exact both directions are tried, and records \
                   pass only once each node trusts the other.",
            svg: failures(evaluation),
        },
    ]
}
