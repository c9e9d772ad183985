//! Grouped bar charts, and curves, as SVG.

/// Okabe and Ito's colours, which stay apart under colour blindness. Further series repeat them.
const COLOURS: [&str; 7] = [
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442",
];
const LEFT: f64 = 76.0;
const RIGHT: f64 = 20.0;
const TOP: f64 = 72.0;
const BOTTOM: f64 = 320.0;
const HEIGHT: f64 = 376.0;
const MIN_WIDTH: f64 = 720.0;
/// A generous width for one character of the 12-pixel font, whichever font the viewer has.
const CHARACTER: f64 = 7.2;

/// One bar for each series in each group, on an axis from zero.
#[derive(Clone, Debug, Default)]
pub struct BarChart {
    title: String,
    x_label: String,
    y_label: String,
    groups: Vec<String>,
    series: Vec<String>,
    /// Group, series and value.
    bars: Vec<(usize, usize, f64)>,
    lines: bool,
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
        let place = |names: &mut Vec<String>, name: &str| {
            let known = names.iter().position(|known| known == name);
            known.unwrap_or_else(|| {
                names.push(name.into());
                names.len() - 1
            })
        };
        let (group, series) = (
            place(&mut self.groups, group),
            place(&mut self.series, series),
        );
        self.bars.retain(|bar| (bar.0, bar.1) != (group, series));
        if value.is_finite() && value >= 0.0 {
            self.bars.push((group, series, value));
        }
    }

    /// The whole file. It has a white ground of its own, so it reads on a dark page too.
    pub fn to_svg(&self) -> String {
        let width = self.width();
        let (middle, centre) = ((TOP + BOTTOM) / 2.0, (LEFT + width - RIGHT) / 2.0);
        let upright = format!(r#"text-anchor="middle" transform="rotate(-90 18 {middle})""#);
        let mut svg = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{HEIGHT}" viewBox="0 0 {width} {HEIGHT}" role="img" font-family="sans-serif" font-size="12">"#
            ),
            format!("<title>{}</title>", escape(&self.title)),
            rect([0.0, 0.0, width, HEIGHT], "#fff", ""),
            text(
                LEFT,
                26.0,
                r#"font-size="15" font-weight="bold""#,
                &self.title,
            ),
            text(18.0, middle, &upright, &self.y_label),
            text(
                centre,
                HEIGHT - 14.0,
                r#"text-anchor="middle""#,
                &self.x_label,
            ),
        ];
        let mut x = LEFT;
        for (name, colour) in self.series.iter().zip(COLOURS.iter().cycle()) {
            svg.push(rect([x, 41.0, 12.0, 12.0], colour, ""));
            svg.push(text(x + 17.0, 51.0, "", name));
            x += legend_width(name);
        }
        let top = self.draw_axis(width, &mut svg);
        match self.lines {
            true => self.draw_lines(width, top, &mut svg),
            false => self.draw_bars(width, top, &mut svg),
        }
        svg.join("\n") + "\n</svg>\n"
    }

    /// Wide enough that no two labels meet.
    fn width(&self) -> f64 {
        let labels = self.groups.iter().map(|name| text_width(name) + 8.0);
        let group = labels.fold(6.0 * self.series.len() as f64, f64::max);
        let legend = self.series.iter().map(|name| legend_width(name)).sum();
        let widths = [
            if self.lines {
                0.0
            } else {
                group * self.groups.len() as f64
            },
            legend,
            text_width(&self.title) * 1.3,
        ];
        let inner = widths.into_iter().fold(MIN_WIDTH - LEFT - RIGHT, f64::max);
        (LEFT + inner + RIGHT).ceil()
    }

    /// Draws grid lines at round values, and returns the highest.
    fn draw_axis(&self, width: f64, svg: &mut Vec<String>) -> f64 {
        let highest = self.bars.iter().map(|bar| bar.2).fold(0.0, f64::max);
        let highest = if highest > 0.0 { highest } else { 1.0 };
        let power = 10f64.powf((highest / 6.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
        let step = steps
            .find(|step| step * 6.0 >= highest)
            .unwrap_or(10.0 * power);
        let (lines, decimals) = ((highest / step).ceil(), (-step.log10()).ceil() as usize);
        for line in (0..=lines as u32).map(f64::from) {
            let (y, value) = (BOTTOM - (BOTTOM - TOP) * line / lines, line * step);
            let label = if value < 1e6 {
                format!("{value:.decimals$}")
            } else {
                format!("{value:.1e}")
            };
            svg.push(rect([LEFT, y, width - LEFT - RIGHT, 1.0], "#ddd", ""));
            svg.push(text(LEFT - 6.0, y + 4.0, r#"text-anchor="end""#, &label));
        }
        lines * step
    }

    fn draw_lines(&self, width: f64, top: f64, svg: &mut Vec<String>) {
        /// The most labels on the x axis.
        const LABELS: usize = 12;
        let pitch = (width - LEFT - RIGHT) / self.groups.len() as f64;
        let centre = |group: usize| LEFT + pitch * (group as f64 + 0.5);
        let step = self.groups.len().div_ceil(LABELS).max(1);
        for (group, name) in self.groups.iter().enumerate().rev().step_by(step) {
            let style = r#"text-anchor="middle""#;
            svg.push(text(centre(group), BOTTOM + 18.0, style, name));
        }
        // The first series is drawn last, and so on top.
        for series in (0..self.series.len()).rev() {
            let point = |&(group, _, value): &(usize, usize, f64)| {
                format!(
                    "{:.1},{:.1}",
                    centre(group),
                    BOTTOM - (BOTTOM - TOP) * value / top
                )
            };
            let points = self.bars.iter().filter(|bar| bar.1 == series).map(point);
            let (points, colour) = (Vec::from_iter(points), COLOURS[series % COLOURS.len()]);
            svg.push(format!(
                r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="1.5"/>"#,
                points.join(" ")
            ));
        }
    }

    fn draw_bars(&self, width: f64, top: f64, svg: &mut Vec<String>) {
        let pitch = (width - LEFT - RIGHT) / self.groups.len() as f64;
        let centre = |group: usize| LEFT + pitch * (group as f64 + 0.5);
        let bar = (0.8 * pitch / self.series.len() as f64).min(64.0);
        for (group, name) in self.groups.iter().enumerate() {
            svg.push(text(
                centre(group),
                BOTTOM + 18.0,
                r#"text-anchor="middle""#,
                name,
            ));
        }
        let widest = self.bars.iter().map(|bar| text_width(&figure(bar.2)));
        let labelled = widest.fold(0.0, f64::max) * 10.0 / 12.0 <= bar;
        for &(group, series, value) in &self.bars {
            let x = centre(group) + bar * (series as f64 - self.series.len() as f64 / 2.0);
            let (height, label) = ((BOTTOM - TOP) * value / top, figure(value));
            let (y, colour) = (BOTTOM - height, COLOURS[series % COLOURS.len()]);
            let tip = format!("{}, {}: {label}", self.groups[group], self.series[series]);
            svg.push(rect([x, y, bar - 1.0, height], colour, &tip));
            if labelled {
                let style = r#"text-anchor="middle" font-size="10""#;
                svg.push(text(x + bar / 2.0, y - 4.0, style, &label));
            }
        }
    }
}

/// A value to three figures, or to the unit if it has more.
fn figure(value: f64) -> String {
    let decimals = match value {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}

fn text_width(text: &str) -> f64 {
    text.chars().count() as f64 * CHARACTER
}

fn legend_width(name: &str) -> f64 {
    text_width(name) + 34.0
}

fn rect([x, y, width, height]: [f64; 4], fill: &str, tip: &str) -> String {
    let end = match tip {
        "" => "/>".into(),
        _ => format!("><title>{}</title></rect>", escape(tip)),
    };
    format!(
        r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{fill}"{end}"#
    )
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" {style}>{}</text>"#,
        escape(words)
    )
}

/// Text as the content of an element. XML cannot spell most control characters at all.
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
