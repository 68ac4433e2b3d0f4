//! Charts as inline SVG, with their legends as HTML.

use anyhow::Result;
use html_escape::encode_text;
use plotters::prelude::*;

pub(super) const INK: RGBColor = RGBColor(40, 40, 40);
/// After Okabe and Ito: told apart with any kind of colour vision.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(150, 140, 20),
];

/// The same for one index on every chart.
pub(super) fn colour(index: usize) -> RGBColor {
    COLOURS.get(index).copied().unwrap_or_else(|| {
        let (red, green, blue) =
            HSLColor((index as f64 * 0.618).fract(), 0.6, 0.35).to_rgba().rgb();
        RGBColor(red, green, blue)
    })
}

pub(super) struct Line {
    pub(super) name: String,
    pub(super) colour: RGBColor,
    pub(super) points: Vec<(f64, f64)>,
}

pub(super) struct Chart<'a> {
    pub(super) title: &'a str,
    pub(super) x: &'a str,
    pub(super) y: &'a str,
    pub(super) height: u32,
    pub(super) lines: Vec<Line>,
}

impl Chart<'_> {
    pub(super) fn html(&self) -> Result<String> {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let (x_max, y_max) =
            points().fold((1.0, 1.0), |(x, y): (f64, f64), point| (x.max(point.0), y.max(point.1)));
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (960, self.height)).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(12)
                .x_label_area_size(42)
                .y_label_area_size(70)
                .build_cartesian_2d(0.0..x_max, 0.0..y_max * 1.05)?;
            let plain = |value: &f64| ((value * 1e3).round() / 1e3).to_string();
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(self.x)
                .y_desc(self.y)
                .y_labels(6)
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.08));
            mesh.label_style(("sans-serif", 16))
                .x_label_formatter(&plain)
                .y_label_formatter(&plain)
                .draw()?;
            for line in &self.lines {
                if let [point] = line.points[..] {
                    chart.draw_series([Circle::new(point, 6, line.colour.filled())])?;
                }
                chart.draw_series(LineSeries::new(
                    line.points.iter().copied(),
                    line.colour.stroke_width(2),
                ))?;
            }
            area.present()?;
        }
        let key = |Line { name, colour: RGBColor(red, green, blue), .. }: &Line| {
            format!(
                "<span><i style=\"background:rgb({red},{green},{blue})\"></i>{}</span> ",
                encode_text(name)
            )
        };
        let legend: String = self.lines.iter().map(key).collect();
        Ok(format!(
            "<figure><figcaption><b>{}</b> {legend}</figcaption>{svg}</figure>\n",
            encode_text(self.title)
        ))
    }
}
