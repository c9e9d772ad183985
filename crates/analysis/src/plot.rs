//! Draws grouped bar charts and line charts as SVG, for the commands that take `--svg`.

/// Okabe and Ito's colours, which stay apart under colour blindness. Further series repeat them.
const COLOURS: [&str; 7] = [
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442",
];

// The layout, in pixels from the top left corner.
/// The margin to the left of the plot area, which holds the y axis's labels.
const LEFT: f64 = 76.0;
/// The margin to the right of the plot area.
const RIGHT: f64 = 20.0;
/// The y of the plot area's top edge. The title and the legend are above it.
const TOP: f64 = 72.0;
/// The y of the x axis.
const BOTTOM: f64 = 320.0;
const HEIGHT: f64 = 376.0;
const MIN_WIDTH: f64 = 720.0;
const MAX_BAR_WIDTH: f64 = 64.0;
/// A generous width for one character of the 12-pixel font, whichever font the viewer has.
const CHARACTER_WIDTH: f64 = 7.2;

/// The most intervals between the grid lines of the y axis.
const MAX_INTERVALS: f64 = 6.0;
/// The most labels on the x axis of a line chart.
const MAX_LINE_LABELS: usize = 12;

const CENTRED: &str = r#"text-anchor="middle""#;

/// A chart with one bar for each series in each group, on a y axis that starts at zero.
#[derive(Clone, Debug, Default)]
pub struct BarChart {
    title: String,
    x_label: String,
    y_label: String,
    /// The names along the x axis.
    groups: Vec<String>,
    /// The names in the legend. Each series has a colour.
    series: Vec<String>,
    bars: Vec<Bar>,
    /// Whether to draw lines instead of bars.
    lines: bool,
}

/// One value. `group` and `series` are indices into the chart's lists of names.
#[derive(Clone, Copy, Debug)]
struct Bar {
    group: usize,
    series: usize,
    value: f64,
}

impl BarChart {
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            ..Self::default()
        }
    }

    /// Draws each series as a line through the tops of its bars, for groups too many to name.
    #[must_use]
    pub fn into_lines(self) -> Self {
        Self {
            lines: true,
            ..self
        }
    }

    /// Sets a bar. Groups and series stand in the order they are first named. A value that is
    /// negative or not finite leaves a gap.
    pub fn bar(&mut self, group: &str, series: &str, value: f64) {
        let group = index_or_push(&mut self.groups, group);
        let series = index_or_push(&mut self.series, series);
        self.bars
            .retain(|bar| (bar.group, bar.series) != (group, series));
        if value.is_finite() && value >= 0.0 {
            self.bars.push(Bar {
                group,
                series,
                value,
            });
        }
    }

    /// The text of the SVG file. It has a white background, so it can be read on a dark page too.
    pub fn to_svg(&self) -> String {
        let width = self.width();
        let mut svg = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{HEIGHT}" viewBox="0 0 {width} {HEIGHT}" role="img" font-family="sans-serif" font-size="12">"#
            ),
            format!("<title>{}</title>", escape(&self.title)),
            rect([0.0, 0.0, width, HEIGHT], "#fff", ""),
        ];
        self.draw_titles(width, &mut svg);
        self.draw_legend(&mut svg);
        let y_max = self.draw_y_axis(width, &mut svg);
        if self.lines {
            self.draw_lines(width, y_max, &mut svg);
        } else {
            self.draw_bars(width, y_max, &mut svg);
        }
        svg.join("\n") + "\n</svg>\n"
    }

    /// The width of the image: enough for the groups' labels, the legend and the title.
    fn width(&self) -> f64 {
        let groups = if self.lines {
            0.0
        } else {
            let labels = self.groups.iter().map(|name| text_width(name) + 8.0);
            let thinnest_bars = 6.0 * self.series.len() as f64;
            labels.fold(thinnest_bars, f64::max) * self.groups.len() as f64
        };
        let legend = self.series.iter().map(|name| legend_width(name)).sum();
        // The title's font is larger, and bold.
        let title = text_width(&self.title) * 1.3;
        let inner = [groups, legend, title]
            .into_iter()
            .fold(MIN_WIDTH - LEFT - RIGHT, f64::max);
        (LEFT + inner + RIGHT).ceil()
    }

    /// The width that each group has on the x axis.
    fn group_width(&self, width: f64) -> f64 {
        (width - LEFT - RIGHT) / self.groups.len() as f64
    }

    /// The x of a group's centre.
    fn group_x(&self, width: f64, group: usize) -> f64 {
        LEFT + self.group_width(width) * (group as f64 + 0.5)
    }

    /// Draws the titles of the chart and of its two axes.
    fn draw_titles(&self, width: f64, svg: &mut Vec<String>) {
        let middle = (TOP + BOTTOM) / 2.0;
        let centre = (LEFT + width - RIGHT) / 2.0;
        let bold = r#"font-size="15" font-weight="bold""#;
        let upright = format!(r#"text-anchor="middle" transform="rotate(-90 18 {middle})""#);
        svg.push(text(LEFT, 26.0, bold, &self.title));
        svg.push(text(18.0, middle, &upright, &self.y_label));
        svg.push(text(centre, HEIGHT - 14.0, CENTRED, &self.x_label));
    }

    fn draw_legend(&self, svg: &mut Vec<String>) {
        let mut x = LEFT;
        for (series, name) in self.series.iter().enumerate() {
            svg.push(rect([x, 41.0, 12.0, 12.0], colour(series), ""));
            svg.push(text(x + 17.0, 51.0, "", name));
            x += legend_width(name);
        }
    }

    /// Draws labelled grid lines at round values. Returns the value of the highest.
    fn draw_y_axis(&self, width: f64, svg: &mut Vec<String>) -> f64 {
        let highest = self.bars.iter().map(|bar| bar.value).fold(0.0, f64::max);
        let highest = if highest > 0.0 { highest } else { 1.0 };
        let step = grid_step(highest);
        let intervals = (highest / step).ceil();
        let decimals = (-step.log10()).ceil() as usize;
        for line in (0..=intervals as u32).map(f64::from) {
            let y = BOTTOM - (BOTTOM - TOP) * line / intervals;
            let value = line * step;
            let label = if value < 1e6 {
                format!("{value:.decimals$}")
            } else {
                format!("{value:.1e}")
            };
            svg.push(rect([LEFT, y, width - LEFT - RIGHT, 1.0], "#ddd", ""));
            svg.push(text(LEFT - 6.0, y + 4.0, r#"text-anchor="end""#, &label));
        }
        intervals * step
    }

    fn draw_group_label(&self, width: f64, group: usize, svg: &mut Vec<String>) {
        let x = self.group_x(width, group);
        svg.push(text(x, BOTTOM + 18.0, CENTRED, &self.groups[group]));
    }

    fn draw_lines(&self, width: f64, y_max: f64, svg: &mut Vec<String>) {
        let step = self.groups.len().div_ceil(MAX_LINE_LABELS).max(1);
        for group in (0..self.groups.len()).rev().step_by(step) {
            self.draw_group_label(width, group, svg);
        }
        let point = |bar: &Bar| {
            let y = BOTTOM - bar.height(y_max);
            format!("{:.1},{:.1}", self.group_x(width, bar.group), y)
        };
        // The first series is drawn last, and so on top.
        for series in (0..self.series.len()).rev() {
            let bars = self.bars.iter().filter(|bar| bar.series == series);
            let points: Vec<_> = bars.map(point).collect();
            let colour = colour(series);
            svg.push(format!(
                r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="1.5"/>"#,
                points.join(" ")
            ));
        }
    }

    fn draw_bars(&self, width: f64, y_max: f64, svg: &mut Vec<String>) {
        for group in 0..self.groups.len() {
            self.draw_group_label(width, group, svg);
        }
        // A fifth of each group's width is left as a gap.
        let series_count = self.series.len() as f64;
        let bar_width = (0.8 * self.group_width(width) / series_count).min(MAX_BAR_WIDTH);
        // Values are written above the bars only if all of them fit, in a font of 10 pixels.
        let label_widths = self
            .bars
            .iter()
            .map(|bar| text_width(&format_value(bar.value)));
        let labelled = label_widths.fold(0.0, f64::max) * 10.0 / 12.0 <= bar_width;
        for bar in &self.bars {
            let offset = bar_width * (bar.series as f64 - series_count / 2.0);
            let x = self.group_x(width, bar.group) + offset;
            let height = bar.height(y_max);
            let y = BOTTOM - height;
            let label = format_value(bar.value);
            let tooltip = format!(
                "{}, {}: {label}",
                self.groups[bar.group], self.series[bar.series]
            );
            svg.push(rect(
                [x, y, bar_width - 1.0, height],
                colour(bar.series),
                &tooltip,
            ));
            if labelled {
                let style = r#"text-anchor="middle" font-size="10""#;
                svg.push(text(x + bar_width / 2.0, y - 4.0, style, &label));
            }
        }
    }
}

impl Bar {
    /// The height in pixels, on a y axis that ends at `y_max`.
    fn height(&self, y_max: f64) -> f64 {
        (BOTTOM - TOP) * self.value / y_max
    }
}

/// The index of `name` in `names`, to which it is added if it is new.
fn index_or_push(names: &mut Vec<String>, name: &str) -> usize {
    let known = names.iter().position(|known| known == name);
    known.unwrap_or_else(|| {
        names.push(name.into());
        names.len() - 1
    })
}

/// The distance between grid lines: the least of 1, 2 or 5 times a power of ten that reaches
/// `highest` in [`MAX_INTERVALS`] steps.
fn grid_step(highest: f64) -> f64 {
    let power = 10f64.powf((highest / MAX_INTERVALS).log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|step| step * MAX_INTERVALS >= highest)
        .unwrap_or(10.0 * power)
}

fn colour(series: usize) -> &'static str {
    COLOURS[series % COLOURS.len()]
}

/// Writes a value with two decimals below 10, one below 100, and none from there on.
fn format_value(value: f64) -> String {
    let decimals = match value {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}

fn text_width(text: &str) -> f64 {
    text.chars().count() as f64 * CHARACTER_WIDTH
}

/// The width of one entry of the legend: its colour swatch, its name and a gap.
fn legend_width(name: &str) -> f64 {
    text_width(name) + 34.0
}

/// A `<rect>` element. An empty `tooltip` is left out.
fn rect([x, y, width, height]: [f64; 4], fill: &str, tooltip: &str) -> String {
    let end = match tooltip {
        "" => "/>".into(),
        _ => format!("><title>{}</title></rect>", escape(tooltip)),
    };
    format!(
        r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{fill}"{end}"#
    )
}

/// A `<text>` element. `style` is any further attributes.
fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" {style}>{}</text>"#,
        escape(words)
    )
}

/// Escapes text for the content of an XML element. Control characters become spaces, since XML has
/// no way to write most of them.
pub fn escape(text: &str) -> String {
    let text = text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        " ",
    );
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_to_scale_and_text_stays_text() {
        let mut chart = BarChart::new("a <b> & \u{7}c", "x", "y");
        chart.bar("</text>", "full", 10.0);
        chart.bar("</text>", "half", 70.0);
        chart.bar("</text>", "half", 5.0);
        let svg = chart.to_svg();
        assert!(svg.contains("<title>a &lt;b&gt; &amp;  c</title>"));
        assert!(
            svg.contains(r##"height="248.0" fill="#0072b2"><title>&lt;/text&gt;, full: 10.0"##)
        );
        assert!(svg.contains(r##"height="124.0" fill="#e69f00""##));
    }

    #[test]
    fn odd_values_leave_the_geometry_finite() {
        for values in [
            &[][..],
            &[0.0],
            &[f64::NAN, f64::INFINITY, -1.0],
            &[1e-9],
            &[4e10],
        ] {
            let mut chart = BarChart::new("", "", "");
            values.iter().for_each(|&value| chart.bar("g", "s", value));
            let svg = chart.to_svg();
            assert!(
                ["NaN", "inf", "=\"-"].iter().all(|bad| !svg.contains(bad)),
                "{svg}"
            );
        }
    }
}
