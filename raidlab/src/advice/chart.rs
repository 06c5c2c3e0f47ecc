//! Throughput against chunk size, as a picture.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::ChunkComparison;

/// Okabe and Ito's colours, which those who confuse red and green can tell apart.
const COLORS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

const FONT: &str = "sans-serif";
const MIB: f64 = (1 << 20) as f64;

impl ChunkComparison {
    /// An SVG with a line for each workload, named by `labels`, and an upright line for the
    /// recommendation and for each of `rules`, a name with its chunk. One workload is drawn in
    /// MiB/s, and several as shares of their best.
    pub fn to_svg(&self, title: &str, labels: &[String], rules: &[(&str, f64)]) -> String {
        let mut svg = String::new();
        self.draw(&mut svg, title, labels, rules).expect("drawing into a string cannot fail");
        svg
    }

    fn draw(
        &self,
        svg: &mut String,
        title: &str,
        labels: &[String],
        rules: &[(&str, f64)],
    ) -> Result<(), Box<dyn std::error::Error>> {
        let (unit, lines) = self.lines();
        let top = 1.15 * lines.iter().flatten().map(|&(_, y)| y).fold(0.0, f64::max);
        let (left, right) = (lines[0][0].0, lines[0][lines[0].len() - 1].0);
        let canvas = SVGBackend::with_string(svg, (960, 480)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&canvas)
            .caption(title, (FONT, 20))
            .margin(16)
            .margin_right(32)
            .x_label_area_size(48)
            .y_label_area_size(64)
            .build_cartesian_2d(left..right.max(left + 1.0), 0.0..top)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .x_labels(lines[0].len() + 1)
            .x_label_formatter(&|&power| size_label(power))
            .label_style((FONT, 15))
            .x_desc("chunk")
            .y_desc(unit)
            .draw()?;
        let recommended = [("recommended", self.recommended().chunk_bytes as f64)];
        for (row, &(name, bytes)) in recommended.iter().chain(rules).enumerate() {
            let (x, shade) = (bytes.log2().clamp(left, right), if row == 0 { 0.9 } else { 0.5 });
            // A name goes on the side that is away from the recommendation, so no line crosses it.
            let (side, gap) =
                if bytes < recommended[0].1 { (HPos::Right, -0.05) } else { (HPos::Left, 0.05) };
            let at = (x + gap, top * (1.0 - 0.035 * row as f64));
            let style = TextStyle::from((FONT, 15)).pos(Pos::new(side, VPos::Top));
            chart.draw_series(LineSeries::new([(x, 0.0), (x, at.1)], BLACK.mix(shade)))?;
            chart.draw_series([Text::new(name.to_owned(), at, style)])?;
        }
        for (index, (line, label)) in lines.into_iter().zip(labels).enumerate() {
            let (color, is_thin) = (COLORS[index % COLORS.len()], index >= COLORS.len());
            let style = color.stroke_width(if is_thin { 1 } else { 3 });
            chart
                .draw_series(LineSeries::new(line, style))?
                .label(label)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::LowerRight).label_font((FONT, 15));
        legend.background_style(WHITE.mix(0.9)).border_style(BLACK.mix(0.2)).draw()?;
        Ok(canvas.present()?)
    }

    /// The vertical axis, and each workload's values by the chunk's power of two.
    fn lines(&self) -> (&'static str, Vec<Vec<(f64, f64)>>) {
        let workloads = self.recommended().shares.len();
        let line = |workload: usize| {
            let points = self.candidates().iter().map(|candidate| {
                let value = match workloads {
                    1 => candidate.predictions[workload].bytes_per_s / MIB,
                    _ => 100.0 * candidate.shares[workload],
                };
                ((candidate.chunk_bytes as f64).log2(), value)
            });
            points.collect()
        };
        let unit = if workloads == 1 { "predicted MiB/s" } else { "% of the best throughput" };
        (unit, (0..workloads).map(line).collect())
    }
}

fn size_label(power: f64) -> String {
    match power as u32 {
        _ if power.fract() != 0.0 => String::new(),
        power @ 20.. => format!("{}M", 1 << (power - 20)),
        power => format!("{}K", (1 << power) / 1024),
    }
}
