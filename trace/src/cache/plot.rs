//! Draws miss ratio against cache size.

use std::collections::BTreeMap;

use plotters::prelude::*;

use super::Report;
use crate::{Error, Geometry, Result};

const PIXELS: (u32, u32) = (760, 460);
const FONT: &str = "sans-serif";
/// The palette of Okabe and Ito, whose colours stay apart for the colour-blind.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// An SVG plot of miss ratio against size, with a curve for each associativity and line size.
pub fn plot(reports: &[Report]) -> Result<String> {
    let mut svg = String::new();
    draw(reports, &mut svg).map_err(|error| Error::Options(format!("cannot plot: {error}")))?;
    Ok(svg)
}

fn draw(reports: &[Report], svg: &mut String) -> Result<(), Box<dyn std::error::Error>> {
    let position = |report: &Report| (report.geometry.size() as f64).log2();
    let mut curves = BTreeMap::<_, Vec<(f64, f64)>>::new();
    for report in reports {
        let curve = curves.entry((report.geometry.line(), report.geometry.ways())).or_default();
        curve.push((position(report), 100.0 * report.miss_ratio));
        curve.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    let left = reports.iter().map(position).reduce(f64::min).ok_or("there are no caches")?.floor();
    let right = reports.iter().map(position).fold(left + 1.0, f64::max).ceil();
    let highest = reports.iter().map(|report| 100.0 * report.miss_ratio).fold(0.0, f64::max);
    let top = if highest > 0.0 { 1.1 * highest } else { 1.0 };
    let estimated = reports.iter().any(|report| report.estimate);

    let area = SVGBackend::with_string(svg, PIXELS).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(20)
        .x_label_area_size(45)
        .y_label_area_size(65)
        .build_cartesian_2d(left..right, 0.0..top)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style((FONT, 15))
        .x_labels((right - left) as usize + 1)
        .x_label_formatter(&|power| Geometry::format_size(power.exp2().round() as u64))
        .x_desc("cache size (bytes)")
        .y_desc(if estimated { "estimated miss ratio (%)" } else { "miss ratio (%)" })
        .draw()?;
    for (((line, ways), points), colour) in curves.iter().zip(COLOURS.iter().cycle()) {
        let style = colour.filled().stroke_width(2);
        chart
            .draw_series(LineSeries::new(points.iter().copied(), style).point_size(3))?
            .label(format!("{ways}-way, {line}-byte lines"))
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 15))
        .background_style(WHITE.mix(0.85))
        .draw()?;
    Ok(area.present()?)
}
