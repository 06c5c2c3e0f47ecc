//! The contents of a volume, as a value that is cheap to copy, splice and compare.
//!
//! It is a binary tree over sector numbers whose nodes never change, so images share all that they
//! have in common. Zeros take no node. Copying a range from another image costs the depth of the
//! tree, whatever the size of the range or of the volume.

use std::ops::Range;
use std::sync::Arc;

use raidcore::SECTOR_BYTES;
use raidcore::buffer::is_zero;
use raidcore::disk::Content;
use twox_hash::XxHash64;

/// A range of sector numbers.
pub(crate) type Sectors = Range<u64>;

const SECTOR: usize = SECTOR_BYTES as usize;

#[derive(Clone)]
pub(crate) struct Image {
    root: Tree,
    sectors: u64,
}

type Tree = Option<Arc<Node>>;

struct Node {
    /// The sum of its sectors' hashes, each of which covers the sector's number too.
    hash: u64,
    stored_sectors: u64,
    below: Below,
}

enum Below {
    Sector(Box<[u8]>),
    Halves([Tree; 2]),
}

impl Image {
    pub(crate) fn blank(sectors: u64) -> Self {
        Self { root: None, sectors }
    }

    pub(crate) fn sectors(&self) -> u64 {
        self.sectors
    }

    /// The same for the same contents, however they came about.
    pub(crate) fn hash(&self) -> u64 {
        hash(&self.root)
    }

    /// The bytes in sectors that are not all zeros.
    pub(crate) fn stored_bytes(&self) -> u64 {
        stored_sectors(&self.root) * SECTOR_BYTES
    }

    /// Stores whole sectors.
    pub(crate) fn write(&mut self, first: u64, data: &[u8]) {
        let sectors = first..first + (data.len() / SECTOR) as u64;
        assert!(data.len().is_multiple_of(SECTOR) && sectors.end <= self.sectors);
        self.root = written(&self.root, self.span(), &sectors, data);
    }

    /// Makes `sectors` read as they do in `source`, which is of the same size.
    pub(crate) fn copy_from(&mut self, source: &Self, sectors: &Sectors) {
        self.root = spliced(&self.root, &source.root, self.span(), sectors);
    }

    pub(crate) fn zero(&mut self, sectors: &Sectors) {
        self.copy_from(&Self::blank(self.sectors), sectors);
    }

    pub(crate) fn read(&self, sectors: &Sectors) -> Vec<u8> {
        let mut bytes = vec![0; (sectors.end - sectors.start) as usize * SECTOR];
        visit_differences(&self.root, &None, self.span(), sectors, &mut |sector, data| {
            bytes[(sector - sectors.start) as usize * SECTOR..][..SECTOR].copy_from_slice(data);
        });
        bytes
    }

    /// Those of `sectors` that read differently in `other`.
    pub(crate) fn differences(&self, other: &Self, sectors: &Sectors) -> Vec<u64> {
        let mut found = Vec::new();
        visit_differences(&self.root, &other.root, self.span(), sectors, &mut |sector, _| {
            found.push(sector);
        });
        found
    }

    /// The first of `sectors` that holds `content`. Sectors of zeros are holes.
    pub(crate) fn find(&self, content: Content, sectors: &Sectors) -> Option<u64> {
        find(&self.root, self.span(), sectors, content)
    }

    fn span(&self) -> Sectors {
        0..self.sectors.next_power_of_two()
    }
}

pub(crate) fn overlap(a: &Sectors, b: &Sectors) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

fn hash(tree: &Tree) -> u64 {
    tree.as_ref().map_or(0, |node| node.hash)
}

fn stored_sectors(tree: &Tree) -> u64 {
    tree.as_ref().map_or(0, |node| node.stored_sectors)
}

fn halves(tree: &Tree) -> &[Tree; 2] {
    match tree.as_deref() {
        Some(Node { below: Below::Halves(halves), .. }) => halves,
        _ => &[None, None],
    }
}

fn split(span: Sectors) -> [Sectors; 2] {
    let middle = span.start.midpoint(span.end);
    [span.start..middle, middle..span.end]
}

fn joined(low: Tree, high: Tree) -> Tree {
    let stored_sectors = stored_sectors(&low) + stored_sectors(&high);
    let hash = hash(&low).wrapping_add(hash(&high));
    (stored_sectors > 0)
        .then(|| Arc::new(Node { hash, stored_sectors, below: Below::Halves([low, high]) }))
}

fn written(tree: &Tree, span: Sectors, sectors: &Sectors, data: &[u8]) -> Tree {
    if !overlap(&span, sectors) {
        return tree.clone();
    } else if span.end - span.start == 1 {
        let data = &data[(span.start - sectors.start) as usize * SECTOR..][..SECTOR];
        return (!is_zero(data)).then(|| {
            let hash = XxHash64::oneshot(span.start, data);
            Arc::new(Node { hash, stored_sectors: 1, below: Below::Sector(data.into()) })
        });
    }
    let ([low, high], [low_span, high_span]) = (halves(tree), split(span));
    joined(written(low, low_span, sectors, data), written(high, high_span, sectors, data))
}

fn spliced(tree: &Tree, source: &Tree, span: Sectors, sectors: &Sectors) -> Tree {
    if !overlap(&span, sectors) || hash(tree) == hash(source) {
        return tree.clone();
    } else if sectors.start <= span.start && span.end <= sectors.end {
        return source.clone();
    }
    let (own, theirs, [low, high]) = (halves(tree), halves(source), split(span));
    joined(spliced(&own[0], &theirs[0], low, sectors), spliced(&own[1], &theirs[1], high, sectors))
}

/// Calls `visit` with each sector in which the trees differ, and what `tree` holds there.
fn visit_differences(
    tree: &Tree,
    other: &Tree,
    span: Sectors,
    sectors: &Sectors,
    visit: &mut impl FnMut(u64, &[u8]),
) {
    if !overlap(&span, sectors) || hash(tree) == hash(other) {
        return;
    }
    match tree.as_deref() {
        Some(Node { below: Below::Sector(data), .. }) => visit(span.start, data),
        None if span.end - span.start == 1 => visit(span.start, &[0; SECTOR]),
        _ => {
            let (own, theirs, [low, high]) = (halves(tree), halves(other), split(span));
            visit_differences(&own[0], &theirs[0], low, sectors, visit);
            visit_differences(&own[1], &theirs[1], high, sectors, visit);
        }
    }
}

fn find(tree: &Tree, span: Sectors, sectors: &Sectors, content: Content) -> Option<u64> {
    let only = match stored_sectors(tree) {
        _ if !overlap(&span, sectors) => return None,
        0 => Content::Hole,
        stored if stored == span.end - span.start => Content::Data,
        _ => {
            let ([low, high], [low_span, high_span]) = (halves(tree), split(span));
            let found = find(low, low_span, sectors, content);
            return found.or_else(|| find(high, high_span, sectors, content));
        }
    };
    (only == content).then_some(span.start.max(sectors.start))
}
