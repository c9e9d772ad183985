//! Draws bar charts and line charts with plotters, into the directory that `--svg` names.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// Okabe and Ito's colours, which stay apart under colour blindness. Further series repeat them.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0xf0, 0xe4, 0x42),
];
const FONT: (&str, u32) = ("sans-serif", 15);
/// A generous width for one character of [`FONT`], whichever font the viewer has, in pixels.
const CHARACTER_WIDTH: usize = 7;
const HEIGHT: u32 = 380;
/// The width of the y axis's labels and title.
const AXIS_WIDTH: usize = 80;
/// The least width of the x axis. It grows if the groups' names need more.
const MIN_PLOT_WIDTH: usize = 640;
/// The share of a group's width that its bars fill.
const BARS_SHARE: f64 = 0.8;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// A chart whose y axis starts at zero. It has either bars or lines, never both.
pub struct Chart {
    /// The file's name without `.svg`.
    stem: String,
    title: String,
    x_label: &'static str,
    y_label: &'static str,
    /// The names of the groups of bars, whose x is their index. A line chart has none.
    groups: Vec<String>,
    series: Vec<Series>,
}

/// The values that share a colour, and a name in the legend.
struct Series {
    name: String,
    colour: RGBColor,
    points: Vec<(f64, f64)>,
}

/// The directory for charts. If `--svg` was not given, there is none and nothing is written.
pub struct ChartDirectory(Option<PathBuf>);

impl Chart {
    pub fn new(stem: &str, title: String, x_label: &'static str, y_label: &'static str) -> Self {
        Self {
            stem: stem.into(),
            title,
            x_label,
            y_label,
            groups: Vec::new(),
            series: Vec::new(),
        }
    }

    /// Sets a bar. Groups and series stand in the order in which they are first named.
    pub fn bar(&mut self, group: &str, series: &str, value: f64) {
        let known = self.groups.iter().position(|known| known == group);
        let index = known.unwrap_or_else(|| {
            self.groups.push(group.into());
            self.groups.len() - 1
        });
        self.point(series, index as f64, value);
    }

    /// Sets a point of a line. A `y` that is not finite is left out.
    pub fn point(&mut self, series: &str, x: f64, y: f64) {
        let known = self.series.iter().position(|known| known.name == series);
        let index = known.unwrap_or_else(|| {
            self.series.push(Series {
                name: series.into(),
                colour: COLOURS[self.series.len() % COLOURS.len()],
                points: Vec::new(),
            });
            self.series.len() - 1
        });
        let points = &mut self.series[index].points;
        points.retain(|point| point.0 != x);
        points.extend(y.is_finite().then_some((x, y)));
    }

    /// The text of the SVG file. It has a white background, so it can be read on a dark page too.
    fn to_svg(&self) -> Result<String> {
        let plot_width = MIN_PLOT_WIDTH.max(self.groups.len() * width_of(&self.groups));
        let legend_width = 20 + width_of(self.series.iter().map(|series| &series.name));
        let width = AXIS_WIDTH + plot_width + legend_width;
        let mut svg = String::new();
        {
            let whole =
                SVGBackend::with_string(&mut svg, (width as u32, HEIGHT)).into_drawing_area();
            whole.fill(&WHITE)?;
            let title_font = (FONT.0, 19, FontStyle::Bold);
            let body = whole.margin(12, 8, 0, 0).titled(&self.title, title_font)?;
            let (left, right) = body.split_horizontally((width - legend_width) as u32);
            let mut plot = self.draw_axes(&left)?;
            if self.groups.is_empty() {
                self.draw_lines(&mut plot)?;
            } else {
                self.draw_bars(&mut plot, plot_width)?;
            }
            self.draw_legend(&right)?;
            whole.present()?;
        }
        Ok(svg)
    }

    fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.series
            .iter()
            .flat_map(|series| &series.points)
            .copied()
    }

    fn draw_axes<'a, 'b>(&self, area: &'a Area<'b>) -> Result<Plot<'a, 'b>> {
        let positive_or_one = |most: f64| if most > 0.0 { most } else { 1.0 };
        let x_max = positive_or_one(self.points().map(|(x, _)| x).fold(0.0, f64::max));
        let y_max = positive_or_one(self.points().map(|(_, y)| y).fold(0.0, f64::max));
        let (x_range, x_labels) = match self.groups.len() {
            0 => (0.0..x_max, 10),
            groups => (-0.5..groups as f64 - 0.5, groups),
        };
        // The room above the highest value is for its label.
        let mut plot = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(AXIS_WIDTH as u32 - 12)
            .build_cartesian_2d(x_range, 0.0..1.08 * y_max)?;
        let group_or_number = |&x: &f64| match self.groups.get(x.round() as usize) {
            Some(group) => group.clone(),
            None => format_tick(x),
        };
        plot.configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .label_style(FONT)
            .x_desc(self.x_label)
            .x_labels(x_labels)
            .x_label_formatter(&group_or_number)
            .y_desc(self.y_label)
            .y_labels(8)
            .y_label_formatter(&|&y| format_tick(y))
            .draw()?;
        Ok(plot)
    }

    fn draw_lines(&self, plot: &mut Plot) -> Result<()> {
        // The first series is drawn last, and so on top.
        for series in self.series.iter().rev() {
            let style = series.colour.stroke_width(2);
            plot.draw_series(LineSeries::new(series.points.clone(), style))?;
        }
        Ok(())
    }

    /// Draws each group's bars side by side, with their values above them if all of those fit.
    fn draw_bars(&self, plot: &mut Plot, plot_width: usize) -> Result<()> {
        let bar_width = BARS_SHARE / self.series.len() as f64;
        let bar_pixels = bar_width * (plot_width / self.groups.len()) as f64;
        let fits = |(_, y)| (format_value(y).len() * CHARACTER_WIDTH) as f64 <= bar_pixels;
        let is_labelled = self.points().all(fits);
        let above = TextStyle::from((FONT.0, 13)).pos(Pos::new(HPos::Center, VPos::Bottom));
        for (index, series) in self.series.iter().enumerate() {
            for &(x, y) in &series.points {
                let left = x - BARS_SHARE / 2.0 + bar_width * index as f64;
                let corners = [(left, 0.0), (left + bar_width, y)];
                plot.draw_series([Rectangle::new(corners, series.colour.filled())])?;
                if is_labelled {
                    let top = (left + bar_width / 2.0, y);
                    plot.draw_series([Text::new(format_value(y), top, &above)])?;
                }
            }
        }
        Ok(())
    }

    /// Draws the legend in an area of its own, since that of plotters would cover some of the bars.
    fn draw_legend(&self, area: &Area) -> Result<()> {
        for (y, series) in (16..).step_by(20).zip(&self.series) {
            let swatch = [(0, y), (12, y + 12)];
            area.draw(&Rectangle::new(swatch, series.colour.filled()))?;
            area.draw(&Text::new(series.name.as_str(), (18, y + 1), FONT))?;
        }
        Ok(())
    }
}

impl ChartDirectory {
    /// Makes the directory. Call this before any long work, so that a bad path fails at once.
    pub fn prepare(directory: Option<&Path>) -> Result<Self> {
        if let Some(directory) = directory {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot make the directory {}", directory.display()))?;
        }
        Ok(Self(directory.map(Into::into)))
    }

    /// Writes each chart to its file, replacing any that is there.
    pub fn write(&self, charts: impl IntoIterator<Item = Chart>) -> Result<()> {
        let Some(directory) = &self.0 else {
            return Ok(());
        };
        for chart in charts {
            let path = directory.join(format!("{}.svg", chart.stem));
            dpillar_config::file::write(&path, chart.to_svg()?)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

/// The pixels that the longest of these names takes, with a gap after it.
fn width_of<'a>(names: impl IntoIterator<Item = &'a String>) -> usize {
    let longest = names.into_iter().map(|name| name.chars().count()).max();
    (longest.unwrap_or(0) + 2) * CHARACTER_WIDTH
}

/// Writes a round number on an axis, without the floating-point error that it may have.
fn format_tick(value: f64) -> String {
    if value < 1e6 {
        (value as f32).to_string()
    } else {
        format!("{value:.1e}")
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The height of the first rectangle of this colour.
    fn bar_height(svg: &str, colour: &str) -> f64 {
        let bar = svg.lines().find(|line| line.contains(colour)).unwrap();
        let (_, rest) = bar.split_once("height=\"").unwrap();
        rest.split('"').next().unwrap().parse().unwrap()
    }

    #[test]
    fn bars_are_to_scale_and_text_stays_text() {
        let mut chart = Chart::new("", "a <b> & c".into(), "x", "y");
        chart.bar("</svg>", "full", 10.0);
        chart.bar("</svg>", "half", 70.0);
        chart.bar("</svg>", "half", 5.0);
        let svg = chart.to_svg().unwrap();
        assert!(svg.contains("a &lt;b&gt; &amp; c") && svg.contains("&lt;/svg&gt;"));
        let [full, half] = ["#0072B2", "#E69F00"].map(|colour| bar_height(&svg, colour));
        assert!(full > 200.0 && (full - 2.0 * half).abs() <= 2.0, "{svg}");
    }

    #[test]
    fn every_group_is_named_once() {
        for groups in 1..=40 {
            let mut chart = Chart::new("", String::new(), "", "");
            let names = Vec::from_iter((0..groups).map(|group| format!("group {group}.")));
            names.iter().for_each(|name| chart.bar(name, "s", 1.0));
            let svg = chart.to_svg().unwrap();
            let is_named_once = |name: &String| svg.matches(name).count() == 1;
            assert!(names.iter().all(is_named_once), "{svg}");
        }
    }

    #[test]
    fn odd_values_leave_the_geometry_finite() {
        for values in [
            &[][..],
            &[0.0],
            &[f64::NAN],
            &[f64::INFINITY],
            &[1e-9],
            &[4e10],
        ] {
            let mut chart = Chart::new("", String::new(), "", "");
            values.iter().for_each(|&value| chart.bar("g", "s", value));
            let svg = chart.to_svg().unwrap();
            let is_sound = ["NaN", "inf", "height=\"-"]
                .iter()
                .all(|bad| !svg.contains(bad));
            assert!(is_sound, "{svg}");
        }
    }
}
