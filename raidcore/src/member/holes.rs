//! Finding what has never been written. A disk's word for it saves time, and needs a witness.

use std::ops::Range;
use std::sync::Arc;

use super::commands::{Commands, Effect};
use super::{Member, Members};
use crate::buffer::is_zero;
use crate::disk::{Content, Run};
use crate::format::BLOCK_BYTES;
use crate::options::safeguard::Rule;

/// The most pages of checksums that one look loads.
const MOST_PAGES: u64 = 256;

/// What can bear out a hole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Witness {
    /// The checksums that we wrote. They also show data that has turned into a hole.
    Checksums,
    /// A disk that knows its holes, or else reading up to this much of it.
    Disk { most_read_bytes: u64 },
}

impl Members {
    /// What the disks say that the start of each range of a data area holds. In doubt, data.
    pub(crate) async fn hinted_runs(&self, ranges: &[(&Arc<Member>, Range<u64>)]) -> Vec<Run> {
        let on_disk: Vec<_> = ranges.iter().map(|(m, range)| (*m, m.on_disk(range))).collect();
        let mut runs = self.ask_allocation(&on_disk).await;
        for ((member, range), run) in ranges.iter().zip(&mut runs) {
            if member.lists_as_bad(range) {
                *run = Run { len: range.end - range.start, content: Content::Data };
            }
        }
        runs
    }

    async fn ask_allocation(&self, ranges: &[(&Arc<Member>, Range<u64>)]) -> Vec<Run> {
        let mut commands = Commands::new(self, Effect::Reads);
        for (member, range) in ranges {
            commands.push(member, member.disk.allocation(range.start, range.end - range.start));
        }
        let results = commands.finish().await;
        let run = |((member, range), result): (&(&Arc<Member>, Range<u64>), Result<Run, _>)| {
            let len = range.end - range.start;
            let is_plain = member.is_working() && !member.has_held_writes();
            let run = result.ok().filter(|run| is_plain && run.len <= len);
            run.unwrap_or(Run { len, content: Content::Data })
        };
        ranges.iter().zip(results).map(run).collect()
    }

    /// How far a `hole` in a member's data area is borne out. It may stop early, to bound its work.
    pub(crate) async fn proven_end(
        &self,
        member: &Arc<Member>,
        hole: Range<u64>,
        by: Witness,
    ) -> u64 {
        match by {
            _ if !Rule::Hints.is_kept(&self.options) => hole.end,
            Witness::Checksums => self.blank_checksums_end(member, hole).await,
            Witness::Disk { .. } if member.raw_disk.knows_holes() => hole.end,
            Witness::Disk { most_read_bytes: 0 } => hole.start,
            Witness::Disk { most_read_bytes } => {
                let part = hole.start..hole.end.min(hole.start + most_read_bytes);
                let read = self.read_raw([(member, member.on_disk(&part))]).await.remove(0);
                let stored = read.unwrap_or_default();
                let zeros = stored.chunks(BLOCK_BYTES as usize).take_while(|block| is_zero(block));
                part.start + zeros.map(|block| block.len() as u64).sum::<u64>()
            }
        }
    }

    async fn blank_checksums_end(&self, member: &Arc<Member>, hole: Range<u64>) -> u64 {
        let Some(table) = &member.checksums else { return hole.start };
        let (pages, page_bytes) = (table.pages_under(&hole), table.page_data_bytes());
        if member.raw_disk.knows_holes() {
            let run = self.ask_allocation(&[(member, table.on_disk(pages.clone()))]).await[0];
            let blank_pages = if run.content == Content::Hole { run.len / BLOCK_BYTES } else { 0 };
            let end = table.first_cached_entry(pages.start..pages.start + blank_pages) * page_bytes;
            if end > hole.start {
                return end.min(hole.end);
            }
        }
        let part = hole.start..hole.end.min((pages.start + MOST_PAGES) * page_bytes);
        let pinned = table.pin(&part);
        self.load_checksums(vec![(member, &pinned)]).await;
        if pinned.is_loaded() { pinned.blank_end(&part) } else { hole.start }
    }
}
