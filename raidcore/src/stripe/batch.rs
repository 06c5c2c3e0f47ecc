//! Cutting many or huge changes into batches that put a bounded load on any one member.

use crate::buffer::SHARED_ZERO_BYTES;
use crate::format::BLOCK_BYTES;
use crate::layout::Layout;
use crate::member::FAST_ZERO_BYTES;
use crate::overlay::{Change, Fill};
use crate::ranges::{cut, widen};

/// Splits sorted, disjoint changes so that no member gets more than `capacity_bytes` of a batch,
/// and so that zeros are either whole stripes or plain data.
pub(crate) fn batches(
    layout: &Layout,
    changes: Vec<Change>,
    capacity_bytes: u64,
    zeroes_fast: bool,
) -> Vec<Vec<Change>> {
    let mut packer =
        Packer { layout, capacity_bytes, batches: Vec::new(), room_bytes: 0, stripe: (0, 0) };
    for change in changes {
        let range = change.range();
        let Fill::Zeros { provision, .. } = change.fill else {
            packer.add_data(&change);
            continue;
        };
        let whole = layout.whole_stripes_in(&range).unwrap_or(range.end..range.end);
        let add_edge = |packer: &mut Packer<'_>, edge| {
            for part in cut(edge, SHARED_ZERO_BYTES as u64) {
                packer.add_data(&Change::data(part.start, change.clip(&part).into_payload()));
            }
        };
        add_edge(&mut packer, range.start..whole.start);
        let member_bytes = if zeroes_fast { FAST_ZERO_BYTES } else { capacity_bytes };
        let step_bytes =
            (member_bytes / layout.geometry().chunk_bytes).max(1) * layout.stripe_bytes();
        for part in cut(whole.clone(), step_bytes) {
            // Zeros take no room in a record, but recovery may have to read all that they cover.
            let share = (part.end - part.start) as f64 / step_bytes as f64;
            let load_bytes = if zeroes_fast {
                ((capacity_bytes as f64 * share) as u64).max(BLOCK_BYTES)
            } else {
                capacity_bytes
            };
            packer.add(Change::zeros(part, provision), load_bytes);
        }
        add_edge(&mut packer, whole.end..range.end);
    }
    packer.batches
}

struct Packer<'a> {
    layout: &'a Layout,
    capacity_bytes: u64,
    batches: Vec<Vec<Change>>,
    room_bytes: u64,
    /// The stripe being packed, and what the last batch has been charged for it.
    stripe: (u64, u64),
}

impl Packer<'_> {
    /// A member holds one unit of a stripe, so a stripe costs it one chunk at the most.
    fn add_data(&mut self, change: &Change) {
        let (chunk_bytes, stripe_bytes) =
            (self.layout.geometry().chunk_bytes, self.layout.stripe_bytes());
        let step =
            if chunk_bytes <= self.capacity_bytes { stripe_bytes } else { self.capacity_bytes };
        for part in cut(change.range(), stripe_bytes).flat_map(|part| cut(part, step)) {
            let blocks = widen(&part, BLOCK_BYTES);
            let alone_bytes = chunk_bytes.min(blocks.end - blocks.start);
            let stripe = part.start / stripe_bytes;
            let charged_bytes = if self.stripe.0 == stripe { self.stripe.1 } else { 0 };
            let extra_bytes = alone_bytes.min(chunk_bytes - charged_bytes);
            if extra_bytes <= self.room_bytes {
                self.add(change.clip(&part), extra_bytes);
                self.stripe = (stripe, charged_bytes + extra_bytes);
            } else {
                self.add(change.clip(&part), alone_bytes);
                self.stripe = (stripe, alone_bytes);
            }
        }
    }

    fn add(&mut self, change: Change, load_bytes: u64) {
        // The parts of a block stay together. Apart, each would need its old contents.
        if let Some(last) = self.batches.last_mut().and_then(|batch| batch.last_mut())
            && last.range().end == change.offset
            && !change.offset.is_multiple_of(BLOCK_BYTES)
            && let Fill::Data(data) = &mut last.fill
        {
            data.extend(change.into_payload());
            self.room_bytes = self.room_bytes.saturating_sub(load_bytes);
            return;
        }
        if load_bytes > self.room_bytes {
            self.batches.push(Vec::new());
            self.room_bytes = self.capacity_bytes;
        }
        self.room_bytes -= load_bytes;
        self.batches.last_mut().expect("a batch has been started").push(change);
    }
}
