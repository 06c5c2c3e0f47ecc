//! A `dm_disk`: the layout of the sectors, and the arm.

use super::Parsed;
use super::files::{Files, excerpt};
use super::syntax::{Block, Value};
use crate::rig::{Drive, Seek, SeekPiece, Zone, ZoneLayout};

/// Only some types of seek use them.
const SEEK_FIGURES: [&str; 3] =
    ["Single cylinder seek time", "Average seek time", "Full strobe seek time"];

/// The drive, and the parameters that it leaves out.
pub(super) fn drive(model: &Block, files: &mut Files) -> Parsed<(Drive, Vec<String>)> {
    let layout = model.block("Layout Model")?.require_kind("dm_layout_g1")?;
    let mechanics = model.block("Mechanical Model")?.require_kind("dm_mech_g1")?;
    let access = mechanics.get("Access time type")?;
    if access.word()? != "trackSwitchPlusRotation" {
        return access.is_not("`trackSwitchPlusRotation`, the only type that can be imported");
    }
    let mut drive = Drive::new(
        mechanics.number("Rotation speed (in rpms)")?,
        model.count("Number of data surfaces")?,
        Vec::new(),
        seek(mechanics, model.count("Number of cylinders")?, files)?,
    );
    drive.sectors = Some(model.count("Block count")?.into());
    drive.head_switch_ms = mechanics.number("Head switch time")?;
    drive.write_settle_ms = mechanics.number_or("Add. write settling delay", 0.0)?;
    let mut ignored = mechanics.unread(&SEEK_FIGURES).collect::<Vec<_>>();
    for value in layout.list("Zones")? {
        let block = value.block()?;
        let zone = zone(block)?;
        drive.layouts.push(zone_layout(block, &zone, layout, drive.heads.into())?);
        drive.zones.push(zone);
        let defects = numbers(block.list("defects")?)?;
        let has_remapped = defects.chunks(2).any(|pair| pair.first() != pair.last());
        ignored.extend(block.unread(&[]).chain(has_remapped.then(|| "defects".into())));
    }
    Ok((drive, ignored))
}

/// The head switch that a drive's own layout implies.
///
/// The files give times as short as 0.03 ms, in which no head can settle on a track. A maker
/// skews the tracks by just what a switch and a write need, and a switch is no slower than a seek.
pub(super) fn switch_allowed_ms(drive: &Drive) -> f64 {
    let turns = |zone: &Zone| f64::from(zone.track_skew) / f64::from(zone.sectors_per_track);
    let least_turns = drive.zones.iter().map(turns).fold(1.0, f64::min);
    let skew_ms = least_turns * drive.revolution_ms() - drive.write_settle_ms.max(0.0);
    // Rounding down keeps it within the skew.
    ((skew_ms * 1e3 - 0.5).floor() / 1e3).min(drive.seek_ms(1.0))
}

fn numbers(list: &[Value]) -> Parsed<Vec<f64>> {
    list.iter().map(Value::number).collect()
}

/// An angle in sectors, to the nearest.
fn slots(zone: &Block, key: &str) -> Parsed<u32> {
    let track = zone.count("Blocks per track")?.max(1);
    Ok(zone.number_or(key, 0.0)?.round().rem_euclid(track.into()) as u32)
}

fn zone(zone: &Block) -> Parsed<Zone> {
    Ok(Zone {
        first_cylinder: zone.count("First cylinder number")?,
        last_cylinder: zone.count("Last cylinder number")?,
        sectors_per_track: zone.count("Blocks per track")?,
        track_skew: slots(zone, "Skew for track switch")?,
        cylinder_skew: slots(zone, "Skew for cylinder switch")?,
    })
}

/// The order of the heads within a cylinder is left out: any seek hides a head switch.
fn zone_layout(block: &Block, zone: &Zone, layout: &Block, heads: u64) -> Parsed<ZoneLayout> {
    let spares = u64::from(block.count_or("Number of spares", 0)?);
    let mut slips = block.list("slips")?.iter().map(Value::count).collect::<Parsed<Vec<_>>>()?;
    slips.sort_unstable();
    slips.dedup();
    let scheme = layout.get("Sparing scheme used")?;
    let (track, range) =
        (u64::from(zone.sectors_per_track), layout.count_or("Rangesize for sparing", 1)?);
    // How many sectors a slip covers, how many are spare, and after how many tracks.
    let (slip_sectors, spare_sectors, spare_every_tracks) = match scheme.count()? {
        1 => (track, spares * track, None),
        2 => (1, spares, Some(heads)),
        3 => (1, spares, Some(1)),
        8 => (1, spares, Some(heads * u64::from(range))),
        9 => (1, spares, None),
        // Slips push all later sectors on, so the zone holds that many fewer.
        0 | 7 | 10 => (1, spares + slips.len() as u64, None),
        _ => return scheme.is_not("a sparing scheme that can be imported: 0 to 3, or 7 to 10"),
    };
    Ok(ZoneLayout {
        first_slot: slots(block, "Offset of first block")?,
        reserved_sectors: block.count_or("Empty space at zone front", 0)?.into(),
        spare_sectors,
        spare_every_tracks,
        slips: slips.iter().map(|&slip| (u64::from(slip) * slip_sectors, slip_sectors)).collect(),
    })
}

fn seek(mechanics: &Block, cylinders: u32, files: &mut Files) -> Parsed<Seek> {
    let three = || -> Parsed<_> {
        let [single, mean, full] = SEEK_FIGURES.map(|key| mechanics.number(key));
        Ok((single?, mean?, full?))
    };
    let kind = mechanics.get("Seek type")?;
    Ok(match kind.word()? {
        "extracted" => Seek::Table(seek_table(mechanics.get("Full seek curve")?, files)?),
        "hpl" => Seek::Formula(hpl_formula(mechanics, &[])?),
        "hplplus10" => {
            let first_ten = numbers(mechanics.list("First ten seek times")?)?;
            Seek::Formula(hpl_formula(mechanics, &first_ten)?)
        }
        "curve" => {
            let (single_ms, mean_ms, full_ms) = three()?;
            Seek::ThreePoint { single_ms, mean_ms, full_ms }
        }
        "linear" => {
            let (single_ms, mean_ms, full_ms) = three()?;
            Seek::Table(vec![(1, single_ms), (cylinders / 3, mean_ms), (cylinders, full_ms)])
        }
        _ => return kind.is_not("one of extracted, hpl, hplplus10, curve and linear"),
    })
}

/// HP Labs' curve: a root up to a distance, then a line. The shortest seeks may be given apart.
fn hpl_formula(mechanics: &Block, shortest_ms: &[f64]) -> Parsed<Vec<SeekPiece>> {
    const KEY: &str = "HPL seek equation values";
    let [coast_from, short_ms, sqrt_ms, long_ms, linear_ms, single_ms] =
        numbers(mechanics.list(KEY)?)?[..]
    else {
        return mechanics.get(KEY)?.is_not("a list of six numbers");
    };
    let flat = |from, constant_ms| SeekPiece { from, constant_ms, sqrt_ms: 0.0, linear_ms: 0.0 };
    let mut pieces: Vec<_> = (1..).zip(shortest_ms).map(|(from, &ms)| flat(from, ms)).collect();
    if pieces.is_empty() && single_ms >= 0.0 {
        pieces.push(flat(1, single_ms));
    }
    let (next, coast_from) = (pieces.len() as u32 + 1, coast_from as u32);
    if next < coast_from {
        pieces.push(SeekPiece { sqrt_ms, ..flat(next, short_ms) });
    }
    pieces.push(SeekPiece { linear_ms, ..flat(coast_from.max(next), long_ms) });
    Ok(pieces)
}

/// A `.seek` file: `Seek distances measured: N`, and then N lines of `distance, ms`.
fn seek_table(name: &Value, files: &mut Files) -> Parsed<Vec<(u32, f64)>> {
    let (text, mut origin) = files.read(&name.origin.resolve(name.word()?))?;
    let (mut announced, mut points) = (None, Vec::new());
    for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        origin.line = number;
        let bad = |what| origin.error(format!("`{}` is not {what}", excerpt(line.trim())));
        if announced.is_none() {
            let count = line.split_once(':').and_then(|(_, count)| count.trim().parse().ok());
            announced = Some(count.ok_or_else(|| bad("`Seek distances measured: N`"))?);
        } else {
            let point = line.split_once(',').and_then(|(distance, ms)| {
                Some((distance.trim().parse().ok()?, ms.trim().parse().ok()?))
            });
            points.push(point.ok_or_else(|| bad("`DISTANCE, MS`"))?);
        }
    }
    match announced.ok_or_else(|| origin.error("the seek curve is empty"))? {
        count if count <= points.len() => points.truncate(count),
        count => {
            return Err(origin.error(format!("it ends after {} of {count} seeks", points.len())));
        }
    }
    Ok(points)
}
