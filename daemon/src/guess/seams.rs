//! The continuity of data: the end of a chunk tends to resemble the start of the next.
//!
//! How much a resemblance means is learnt from the disks themselves, by comparing pages that do
//! follow each other with pages of different disks.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;
use raidcore::buffer::is_zero;
use raidcore::layout::Level;

use super::evidence::Evidence;
use super::rows::{PAGE, PAGE_BYTES, Row, Rows};
use super::shape;

const EDGE_BYTES: usize = 512;
const PROBES: u64 = 512;
const MAX_PLACES: usize = 48;
/// Neighbouring seams are often in one file, so together they say less than their sum.
const WEIGHT: f32 = 0.5;

/// The triples of bytes in an edge, as a set of 4096 hashes.
struct Edge {
    triples: [u64; 64],
    count: u32,
}

/// The kinds of two edges, and how much they have in common.
type Likeness = (u8, u8, u32);

impl Edge {
    fn of(bytes: &[u8]) -> Self {
        let (mut triples, mut triple) = ([0u64; 64], 0u32);
        for &byte in if is_zero(bytes) { &[] } else { bytes } {
            triple = (triple << 8 | u32::from(byte)) & 0xff_ffff;
            let hash = triple.wrapping_mul(0x9e37_79b1) >> 20;
            triples[hash as usize / 64] |= 1 << (hash % 64);
        }
        Self { triples, count: triples.iter().map(|word| word.count_ones()).sum() }
    }

    /// Zeros, something with a pattern, or noise.
    fn kind(&self) -> u8 {
        u8::from(self.count > 0) + u8::from(self.count > 450)
    }

    fn likeness(&self, next: &Self) -> Likeness {
        let kinds = (self.kind(), next.kind());
        if kinds != (1, 1) {
            return (kinds.0, kinds.1, 0);
        }
        let both = self.triples.iter().zip(&next.triples).map(|(a, b)| (a & b).count_ones());
        (1, 1, (24 * both.sum::<u32>() / (self.count + next.count)).min(6))
    }
}

/// The edges of a row's disks, and last of their sum.
fn edges(row: &Row, at: usize) -> Vec<Option<Edge>> {
    let edge = |bytes: &Option<Bytes>| Some(Edge::of(&bytes.as_ref()?[at..at + EDGE_BYTES]));
    row.disks.iter().chain([&row.sum]).map(edge).collect()
}

/// How often each likeness is seen between neighbours, and between strangers.
#[derive(Default)]
struct Odds {
    counts: HashMap<Likeness, [f32; 2]>,
    totals: [f32; 2],
}

impl Odds {
    fn learn(&mut self, two_pages: &Row) {
        let (ends, starts) =
            (edges(two_pages, PAGE_BYTES - EDGE_BYTES), edges(two_pages, PAGE_BYTES));
        let disks = 0..two_pages.disks.len();
        for (a, b) in disks.clone().flat_map(|a| disks.clone().map(move |b| (a, b))) {
            if let (Some(end), Some(start)) = (&ends[a], &starts[b]) {
                self.counts.entry(end.likeness(start)).or_default()[usize::from(a != b)] += 1.0;
                self.totals[usize::from(a != b)] += 1.0;
            }
        }
    }

    /// The score of each of `ends` being followed by each of `starts`.
    fn scores(&self, ends: &[Option<Edge>], starts: &[Option<Edge>]) -> Vec<Vec<f32>> {
        let score = |end: &Option<Edge>, start: &Option<Edge>| {
            let likeness = end.as_ref()?.likeness(start.as_ref()?);
            // Empty space goes on anywhere.
            let counts = self.counts.get(&likeness).filter(|_| likeness != (0, 0, 0))?;
            let share = |side: usize| counts[side] / self.totals[side].max(1.0) + 0.01;
            Some(WEIGHT * (share(0) / share(1)).ln())
        };
        let row = |end| starts.iter().map(|start| score(end, start).unwrap_or(0.0)).collect();
        ends.iter().map(row).collect()
    }
}

/// Adds the seams around some places that hold data to the evidence on each shape.
pub(crate) async fn weigh(rows: &Rows<'_>, data_offset: u64, all: &mut [Evidence]) {
    let (mut odds, mut places) = (Odds::default(), Vec::new());
    let pairs = (rows.longest_bytes() - data_offset) / (2 * PAGE);
    for probe in 0..PROBES {
        // Any first few are spread over the disks, but favour the start, which fills first.
        let share = (probe as f64 * 0.618_033_988_75).fract().powi(3);
        let place = (share * pairs as f64) as u64 * 2 * PAGE;
        let row = rows.read(data_offset + place, 2 * PAGE_BYTES).await;
        if !row.is_blank() {
            odds.learn(&row);
            places.push(place);
        }
    }
    places.truncate(MAX_PLACES);
    let chunks: BTreeSet<_> = all.iter().map(|it| it.layout.geometry().chunk_bytes).collect();
    for chunk_bytes in chunks {
        for row in places.iter().map(|place| place / chunk_bytes).collect::<BTreeSet<_>>() {
            let edges_at =
                async |offset| edges(&rows.read(data_offset + offset, EDGE_BYTES).await, 0);
            let (start, end) = (row * chunk_bytes, (row + 1) * chunk_bytes);
            let ends = edges_at(end - EDGE_BYTES as u64).await;
            let scores =
                [edges_at(start).await, edges_at(end).await].map(|it| odds.scores(&ends, &it));
            let shapes =
                all.iter_mut().filter(|it| it.layout.geometry().chunk_bytes == chunk_bytes);
            shapes.for_each(|evidence| add_row(evidence, row, &scores));
        }
    }
}

/// `scores` are for going on in the same row of chunks, and in the next.
fn add_row(evidence: &mut Evidence, row: u64, scores: &[Vec<Vec<f32>>; 2]) {
    let (roles, copies) = (evidence.roles(), evidence.copies());
    let Evidence { layout, disks, seams, .. } = evidence;
    let (level, chunk_bytes) = (layout.geometry().level, layout.geometry().chunk_bytes);
    let units = if level.has_parity() { layout.geometry().data_units() } else { roles } as u64;
    let known = if matches!(level, Level::Raid4 | Level::Raid5) { roles } else { *disks };
    for chunk in (row * units).div_ceil(copies as u64)..((row + 1) * units).div_ceil(copies as u64)
    {
        let places = |chunk| shape::copies(layout, chunk * chunk_bytes);
        for (from, to) in places(chunk).flat_map(|from| places(chunk + 1).map(move |to| (from, to)))
        {
            let next_row = (to.offset.0 / chunk_bytes).checked_sub(row);
            let scores = next_row.and_then(|next_row| scores.get(next_row as usize));
            let Some(scores) = scores.filter(|_| from.offset.0 / chunk_bytes == row) else {
                continue;
            };
            let sums = seams.entry((from.role.0, to.role.0));
            let sums = sums.or_insert_with(|| vec![vec![0.0; roles]; roles]);
            for (sums, scores) in sums.iter_mut().zip(scores).take(known) {
                for (sum, score) in sums.iter_mut().zip(scores).take(known) {
                    *sum += score / (copies * copies) as f32;
                }
            }
        }
    }
}
