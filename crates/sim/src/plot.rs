//! Line charts as SVG. They have a white ground of their own, so they read on a dark page too.

const PANEL: [f64; 2] = [350.0, 250.0];
/// From a panel's edges to its axes: left, top, right, bottom.
const MARGINS: [f64; 4] = [68.0, 32.0, 18.0, 46.0];
const HEADER: f64 = 66.0;
/// Okabe and Ito's colours, which stay apart for the colour-blind, with widths and dashes that
/// keep both of two equal curves in sight.
const STYLES: [(&str, f64, &str); 4] = [
    ("#0072b2", 3.2, "none"),
    ("#d55e00", 2.0, "none"),
    ("#009e73", 2.0, "none"),
    ("#e69f00", 2.0, "5 4"),
];
/// A longer curve is thinned to about this many points.
const MAX_POINTS: usize = 2000;

/// A scale, with its label.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Axis {
    /// From zero to the largest value.
    Linear(&'static str),
    /// Values of zero are left out.
    Log(&'static str),
    /// From 0% to 100%.
    Share(&'static str),
}

#[derive(Debug)]
pub(crate) struct Series {
    /// For the legend; empty to stay out of it.
    pub(crate) name: String,
    pub(crate) style: usize,
    pub(crate) points: Vec<(f64, f64)>,
}

#[derive(Debug)]
pub(crate) struct Chart {
    pub(crate) title: String,
    pub(crate) x: Axis,
    pub(crate) y: Axis,
    pub(crate) series: Vec<Series>,
}

/// Charts in a grid, under the legend of the first.
#[derive(Debug)]
pub(crate) struct Figure {
    pub(crate) title: String,
    pub(crate) columns: usize,
    pub(crate) charts: Vec<Chart>,
}

/// `4897.42` as `4,897.4`.
pub(crate) fn grouped(value: f64, decimals: usize) -> String {
    let mut text = format!("{value:.decimals$}");
    let whole = text.find('.').unwrap_or(text.len());
    for place in (1..whole).rev().skip(2).step_by(3) {
        text.insert(place, ',');
    }
    text
}

/// Only all reads as 100.0%, and only none as 0.0%.
pub(crate) fn percent(share: f64) -> String {
    match share * 100.0 {
        value if 99.9 < value && value < 100.0 => ">99.9%".into(),
        value if 0.0 < value && value < 0.1 => "<0.1%".into(),
        value => format!("{value:.1}%"),
    }
}

pub(crate) fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn text([x, y]: [f64; 2], attributes: &str, content: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{}</text>\n", escaped(content))
}

fn path(points: impl IntoIterator<Item = [f64; 2]>, attributes: &str) -> String {
    let mut steps: Vec<String> =
        points.into_iter().map(|[x, y]| format!("{x:.1},{y:.1}")).collect();
    // A curve of one point still shows, as a dot.
    steps.extend(steps.first().filter(|_| steps.len() == 1).cloned());
    format!("<polyline points=\"{}\" fill=\"none\" {attributes}/>\n", steps.join(" "))
}

/// Drops the points that lie between two others of the same height.
fn corners(points: &[[f64; 2]]) -> impl Iterator<Item = [f64; 2]> {
    let height = |index: usize| points.get(index).map(|[_, y]| (y * 10.0).round());
    (0..points.len())
        .filter(move |&at| at == 0 || height(at - 1) != height(at) || height(at) != height(at + 1))
        .map(|at| points[at])
}

struct Scale {
    axis: Axis,
    ends: [f64; 2],
    ticks: Vec<f64>,
}

impl Scale {
    /// With `is_tight` it ends at the last value, and otherwise at the next round number.
    fn new(axis: Axis, values: impl Iterator<Item = f64>, is_tight: bool) -> Self {
        let range = values.filter(|&value| value > 0.0).map(|value| (value, value));
        let (low, high) = range.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((1.0, 1.0));
        let (start, mut ticks): (f64, Vec<f64>) = match axis {
            Axis::Share(_) => (0.0, vec![0.0, 0.25, 0.5, 0.75, 1.0]),
            Axis::Linear(_) => {
                let unit = 10f64.powi((high / 5.0).log10().floor() as i32);
                let mut steps = [1.0, 2.0, 5.0].into_iter().map(|times| times * unit);
                let step = steps.find(|step| high / step <= 5.0).unwrap_or(10.0 * unit);
                (0.0, (0..=(high / step).ceil() as i32).map(|n| f64::from(n) * step).collect())
            }
            Axis::Log(_) => {
                let first = low.log10().floor() as i32;
                let last = (high.log10().ceil() as i32).max(first + 1);
                (10f64.powi(first), (first..=last).map(|power| 10f64.powi(power)).collect())
            }
        };
        if is_tight && high > start {
            ticks.retain(|&tick| tick < high * 0.9);
            ticks.push(high);
        }
        Self { axis, ends: [start, ticks.last().copied().unwrap_or(high)], ticks }
    }

    /// How far along the axis `value` lies, from 0 to 1; `None` if it has no place.
    fn place(&self, value: f64) -> Option<f64> {
        let [low, high] = self.ends;
        match self.axis {
            Axis::Log(_) => (value > 0.0).then(|| (value / low).ln() / (high / low).ln()),
            _ => Some((value - low) / (high - low)),
        }
    }

    fn marks(&self) -> impl Iterator<Item = (f64, String)> {
        self.ticks.iter().filter_map(|&tick| {
            let label = match self.axis {
                Axis::Share(_) => format!("{:.0}%", tick * 100.0),
                _ => grouped(tick, 6).trim_end_matches('0').trim_end_matches('.').into(),
            };
            Some((self.place(tick)?, label))
        })
    }

    fn label(&self) -> String {
        match self.axis {
            Axis::Log(label) => format!("{label} (log scale)"),
            Axis::Linear(label) | Axis::Share(label) => label.into(),
        }
    }
}

impl Series {
    fn stroke(&self) -> String {
        let (colour, width, dashes) = STYLES[self.style % STYLES.len()];
        let cap = if dashes == "none" { "round" } else { "butt" };
        format!(
            "stroke=\"{colour}\" stroke-width=\"{width}\" stroke-dasharray=\"{dashes}\" \
             stroke-linejoin=\"round\" stroke-linecap=\"{cap}\""
        )
    }
}

impl Chart {
    fn draw(&self, [left, top]: [f64; 2]) -> String {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x = Scale::new(self.x, points().map(|point| point.0), true);
        let y = Scale::new(self.y, points().map(|point| point.1), false);
        let width = PANEL[0] - MARGINS[0] - MARGINS[2];
        let height = PANEL[1] - MARGINS[1] - MARGINS[3];
        let at =
            |x: f64, y: f64| [left + MARGINS[0] + x * width, top + MARGINS[1] + (1.0 - y) * height];
        let shifted = |[x, y]: [f64; 2], right: f64, down: f64| [x + right, y + down];
        let middle = "text-anchor=\"middle\"";
        let grid = "stroke=\"#e3e3e3\"";

        let bold = "text-anchor=\"middle\" font-size=\"13\" font-weight=\"bold\"";
        let mut svg = text(shifted(at(0.5, 1.0), 0.0, -12.0), bold, &self.title);
        for (place, label) in x.marks() {
            svg += &path([at(place, 0.0), at(place, 1.0)], grid);
            svg += &text(shifted(at(place, 0.0), 0.0, 16.0), middle, &label);
        }
        for (place, label) in y.marks() {
            svg += &path([at(0.0, place), at(1.0, place)], grid);
            svg += &text(shifted(at(0.0, place), -6.0, 4.0), "text-anchor=\"end\"", &label);
        }
        svg += &path([at(0.0, 1.0), at(0.0, 0.0), at(1.0, 0.0)], "stroke=\"#777\"");
        svg += &text(shifted(at(0.5, 0.0), 0.0, 33.0), middle, &x.label());
        let [side, centre] = shifted(at(0.0, 0.5), 16.0 - MARGINS[0], 0.0);
        let upright = format!("{middle} transform=\"rotate(-90 {side:.1} {centre:.1})\"");
        svg += &text([side, centre], &upright, &y.label());

        for series in &self.series {
            let kept = series.points.iter().step_by(series.points.len() / MAX_POINTS + 1);
            let placed: Vec<[f64; 2]> =
                kept.filter_map(|&(a, b)| Some(at(x.place(a)?, y.place(b)?))).collect();
            svg += &path(corners(&placed), &series.stroke());
        }
        svg
    }
}

impl Figure {
    pub(crate) fn to_svg(&self) -> String {
        let width = self.columns as f64 * PANEL[0];
        let height = HEADER + self.charts.len().div_ceil(self.columns) as f64 * PANEL[1];
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             viewBox=\"0 0 {width} {height}\" role=\"img\" fill=\"#222\" font-size=\"11\" \
             font-family=\"Helvetica, Arial, sans-serif\">\n<title>{}</title>\n\
             <rect width=\"{width}\" height=\"{height}\" rx=\"6\" fill=\"#fff\"/>\n",
            escaped(&self.title)
        );
        svg += &text([16.0, 26.0], "font-size=\"15\" font-weight=\"bold\"", &self.title);
        let mut left = 18.0;
        let legend = self.charts.iter().take(1).flat_map(|chart| &chart.series);
        for series in legend.filter(|series| !series.name.is_empty()) {
            svg += &path([[left, 48.0], [left + 24.0, 48.0]], &series.stroke());
            svg += &text([left + 31.0, 52.0], "font-size=\"12\"", &series.name);
            left += 56.0 + 6.0 * series.name.chars().count() as f64;
        }
        for (index, chart) in self.charts.iter().enumerate() {
            let column = index % self.columns;
            let row = index / self.columns;
            svg += &chart.draw([column as f64 * PANEL[0], HEADER + row as f64 * PANEL[1]]);
        }
        svg + "</svg>\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_grouped_and_nearly_all_is_not_all() {
        let texts = [0.0, 999.0, 4897.42, 1e6].map(|value| grouped(value, 1));
        assert_eq!(texts, ["0.0", "999.0", "4,897.4", "1,000,000.0"]);
        assert_eq!([0.0, 1e-5, 0.9999, 1.0].map(percent), ["0.0%", "<0.1%", ">99.9%", "100.0%"]);
    }

    #[test]
    fn a_flat_or_single_point_is_drawn_at_real_coordinates() {
        for axis in [Axis::Linear("a"), Axis::Log("a"), Axis::Share("a")] {
            for points in [vec![(1.0, 0.0)], vec![(1.0, 1.0)], vec![(1.0, 0.0), (2.0, 0.0)]] {
                let series = vec![Series { name: "<b>".into(), style: 0, points }];
                let charts = vec![Chart { title: String::new(), x: axis, y: axis, series }];
                let svg = Figure { title: String::new(), columns: 1, charts }.to_svg();
                assert!(!["NaN", "inf", "<b>"].iter().any(|bad| svg.contains(bad)), "{svg}");
            }
        }
    }
}
