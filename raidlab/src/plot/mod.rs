//! Timelines of disks and their bus, as SVG.

use std::io;
use std::time::Duration;

use emudisk::timing::{Activity, Span};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const WIDTH: i32 = 1200;
const LEFT: i32 = 70;
const RIGHT: i32 = WIDTH - 25;
const HEADER: i32 = 78;
const LANE: i32 = 30;
const BAR: i32 = 14;

const INK: RGBColor = RGBColor(35, 35, 35);
const GRID: RGBColor = RGBColor(228, 228, 228);

/// Okabe and Ito's colours, which stay apart for colour-blind readers, and two greys.
const LEGEND: [(Activity, &str, RGBColor); 8] = [
    (Activity::Seek, "seek", RGBColor(130, 130, 130)),
    (Activity::Rotate, "rotation", RGBColor(200, 200, 200)),
    (Activity::Media, "platter to cache", RGBColor(0, 158, 115)),
    (Activity::ReadAhead, "read-ahead", RGBColor(178, 226, 212)),
    (Activity::WaitForBus, "waiting for the bus", RGBColor(240, 200, 80)),
    (Activity::CacheTransfer, "data at bus rate", RGBColor(0, 114, 178)),
    (Activity::HeadTransfer, "data at head rate", RGBColor(213, 94, 0)),
    (Activity::Command, "command", INK),
];

/// One run's timeline.
#[derive(Clone, Copy, Debug)]
pub struct Panel<'a> {
    /// What it shows.
    pub caption: &'a str,
    /// What happened.
    pub spans: &'a [Span],
}

type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

/// Draws panels one under another, on one scale. Each disk has a lane with its arm above its use
/// of the bus; the bus has a lane with the number of the disk that holds it.
pub fn timeline_svg(title: &str, disks: usize, panels: &[Panel]) -> String {
    let panel_height = (disks as i32 + 1) * LANE + 72;
    let height = HEADER + panels.len() as i32 * panel_height;
    let length_ms = panels.iter().map(Panel::length_ms).fold(f64::MAX, f64::min).max(1e-3);
    let mut svg = String::new();
    let draw = |canvas: Canvas| -> Drawn {
        canvas.header(title)?;
        for (index, panel) in (0..).zip(panels) {
            canvas.panel(panel, disks as i32, HEADER + index * panel_height)?;
        }
        canvas.area.present()
    };
    let area = SVGBackend::with_string(&mut svg, (WIDTH as u32, height as u32)).into_drawing_area();
    draw(Canvas { area, length_ms }).expect("drawing into a string cannot fail");
    svg
}

impl Panel<'_> {
    /// The record is whole only between the first and the last use of the bus.
    fn bus_spans(&self) -> impl Iterator<Item = &Span> {
        self.spans.iter().filter(|span| holds_bus(span.activity))
    }

    fn start(&self) -> Duration {
        self.bus_spans().map(|span| span.start).min().unwrap_or_default()
    }

    fn length_ms(&self) -> f64 {
        let end = self.bus_spans().map(|span| span.end).max().unwrap_or_default();
        // The last fifth may lack the seeks and waits that were still going on at the end.
        (end - self.start()).as_secs_f64() * 1e3 * 0.8
    }
}

fn holds_bus(activity: Activity) -> bool {
    matches!(activity, Activity::Command | Activity::CacheTransfer | Activity::HeadTransfer)
}

struct Canvas<'a> {
    area: DrawingArea<SVGBackend<'a>, Shift>,
    length_ms: f64,
}

impl Canvas<'_> {
    fn header(&self, title: &str) -> Drawn {
        self.area.fill(&WHITE)?;
        self.text(title, (LEFT, 22), 21, HPos::Left, INK)?;
        let mut x = LEFT;
        for (_, label, colour) in LEGEND {
            self.bar(x, x + 16, 45, BAR - 2, colour)?;
            self.text(label, (x + 21, 52), 15, HPos::Left, INK)?;
            x += 46 + 13 * label.len() as i32 / 2;
        }
        Ok(())
    }

    fn panel(&self, panel: &Panel, disks: i32, top: i32) -> Drawn {
        self.text(panel.caption, (LEFT, top + 12), 17, HPos::Left, INK)?;
        let lane_top = |lane: i32| top + 30 + lane * LANE;
        let bus_top = lane_top(disks) + 4;
        self.axis(lane_top(0), bus_top + LANE - 4)?;
        for disk in 0..disks {
            self.text(
                &format!("disk {disk}"),
                (LEFT - 8, lane_top(disk) + 12),
                15,
                HPos::Right,
                INK,
            )?;
        }
        self.text("bus", (LEFT - 8, bus_top + 11), 15, HPos::Right, INK)?;
        let start = panel.start();
        // In the legend's order, so that the thin commands end up on top.
        for (activity, _, colour) in LEGEND {
            for span in
                panel.spans.iter().filter(|span| span.activity == activity && span.end > start)
            {
                let [from, to] = [span.start, span.end]
                    .map(|at| self.x(at.saturating_sub(start).as_secs_f64() * 1e3));
                if from == RIGHT {
                    continue;
                }
                let top = lane_top(span.disk as i32);
                if holds_bus(activity) || activity == Activity::WaitForBus {
                    self.bar(from, to, top + BAR, BAR - 5, colour)?;
                } else {
                    self.bar(from, to, top, BAR - 1, colour)?;
                }
                if holds_bus(activity) {
                    self.bar(from, to, bus_top, 22, colour)?;
                }
                if holds_bus(activity) && to - from >= 12 {
                    self.text(
                        &span.disk.to_string(),
                        ((from + to) / 2, bus_top + 12),
                        14,
                        HPos::Center,
                        WHITE,
                    )?;
                }
            }
        }
        Ok(())
    }

    fn axis(&self, top: i32, bottom: i32) -> Drawn {
        let decade = 10f64.powf((self.length_ms / 12.0).log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|factor| factor * decade);
        let step =
            steps.into_iter().find(|step| self.length_ms / step <= 12.0).unwrap_or(10.0 * decade);
        let decimals = (-step.log10()).ceil().max(0.0) as usize;
        for ms in (0..).map(|tick| f64::from(tick) * step).take_while(|&ms| ms <= self.length_ms) {
            let x = self.x(ms);
            self.bar(x, x + 1, top, bottom - top, GRID)?;
            self.text(&format!("{ms:.decimals$} ms"), (x, bottom + 11), 14, HPos::Center, INK)?;
        }
        Ok(())
    }

    fn x(&self, ms: f64) -> i32 {
        LEFT + ((ms / self.length_ms).min(1.0) * f64::from(RIGHT - LEFT)).round() as i32
    }

    fn bar(&self, from: i32, to: i32, top: i32, height: i32, colour: RGBColor) -> Drawn {
        self.area
            .draw(&Rectangle::new([(from, top), (to.max(from + 1), top + height)], colour.filled()))
    }

    fn text(&self, text: &str, at: (i32, i32), size: i32, align: HPos, colour: RGBColor) -> Drawn {
        let style =
            ("sans-serif", size).into_font().color(&colour).pos(Pos::new(align, VPos::Center));
        self.area.draw_text(text, &style, at)
    }
}
