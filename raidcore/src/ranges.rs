//! Arithmetic on byte ranges.

use std::ops::Range;

pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

pub(crate) fn intersection(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// `range` as indexes into a buffer that starts at `base`.
pub(crate) fn relative(range: &Range<u64>, base: u64) -> Range<usize> {
    (range.start - base) as usize..(range.end - base) as usize
}

/// `range`, widened to multiples of `step`.
pub(crate) fn widen(range: &Range<u64>, step: u64) -> Range<u64> {
    range.start / step * step..range.end.next_multiple_of(step)
}

/// `range`, cut at every multiple of `step`.
pub(crate) fn cut(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let next = move |start: u64| {
        (start < range.end).then(|| start..range.end.min((start / step + 1) * step))
    };
    std::iter::successors(next(range.start), move |previous| next(previous.end))
}

/// The parts of `range` outside sorted `holes`.
pub(crate) fn gaps(range: Range<u64>, holes: &[Range<u64>]) -> impl Iterator<Item = Range<u64>> {
    let starts =
        [range.start].into_iter().chain(holes.iter().map(move |hole| hole.end.max(range.start)));
    let ends = holes.iter().map(move |hole| hole.start.min(range.end)).chain([range.end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|part| !part.is_empty())
}

/// Ascending `ranges`, with those that touch or overlap made one.
pub(crate) fn joined(ranges: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        match runs.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => runs.push(range),
        }
    }
    runs
}
