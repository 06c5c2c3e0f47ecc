//! What holds for any rig under any requests.

use std::time::Duration;

use emudisk::rig::{ReadAhead, Rig};
use emudisk::timing::{Op, Request};
use proptest::prelude::*;

use crate::{Bench, rig};

prop_compose! {
    fn any_rig()(
        name in prop::sample::select(Rig::builtin_names().collect::<Vec<_>>()),
        (segments, write_segments) in (0..5u32, 1..5u32),
        segment_sectors in prop_oneof![1..8u32, 8..600u32],
        queue_depth in 1..6u32,
        fence in any::<u8>(),
        [write_back, prefetch_command, resume_on_hit] in any::<[bool; 3]>(),
        policies in any::<[bool; 10]>(),
        write_fence in any::<u8>(),
    ) -> Rig {
        let mut rig = rig(name);
        rig.controller.queue_depth = queue_depth;
        rig.controller.queues_flush = resume_on_hit;
        if let Some(flash) = &mut rig.flash {
            flash.buffer_sectors = flash.page_sectors + segment_sectors;
            (flash.dies_per_channel, flash.channels) = (write_segments, segments + 1);
            (flash.power_loss_protection, flash.scattered) = (write_back, prefetch_command);
        }
        if !rig.has_platters() {
            return rig;
        }
        rig.write_cache = self::rig("nearline-8t").write_cache.filter(|_| segments > 0 && fence % 3 == 0);
        if let Some(cache) = &mut rig.write_cache {
            (cache.runs, cache.sectors) = (write_segments * 2, 100 + 4 * u32::from(fence));
            (cache.stream_sectors, cache.idle_ms) = (300, 10.0);
        }
        rig.cache.segments = segments;
        rig.cache.write_segments = write_segments.min(segments.max(1));
        rig.cache.segment_sectors = segment_sectors;
        rig.cache.write_back = write_back;
        rig.cache.resume_on_hit = resume_on_hit;
        rig.cache.read_ahead = if segments == 0 { ReadAhead::Off } else { rig.cache.read_ahead };
        rig.controller.fence = fence;
        rig.controller.write_fence = write_fence;
        rig.controller.holds_bus = policies[0];
        rig.controller.reads_out_of_order = policies[1];
        rig.controller.writes_out_of_order = policies[2];
        rig.controller.read_end_ms = f64::from(u8::from(policies[3])) / 4.0;
        rig.controller.write_data_ms = f64::from(u8::from(policies[4]));
        rig.cache.keeps_request = policies[5];
        rig.cache.reads_on_arrival = policies[6];
        rig.cache.hits_written = policies[7];
        rig.cache.read_ahead_within_track = policies[8];
        rig.cache.separate_write_segment = policies[9] && segments > 1 && write_segments == 1;
        rig.controller.prefetch_command = prefetch_command && segments > 0;
        rig
    }
}

/// Gaps in µs, drives, and requests that often touch or overlap.
fn any_requests() -> impl Strategy<Value = Vec<(u64, usize, Op, u64, u64)>> {
    let ops =
        vec![Op::Read, Op::Read, Op::Write, Op::WriteStable, Op::Zero, Op::Flush, Op::Prefetch];
    let ops = [ops, vec![Op::Write, Op::Trim]].concat();
    let gap_us = prop_oneof![Just(0), 0..30_000u64];
    let sector = prop_oneof![(0..12u64).prop_map(|block| block * 16), 0..1500u64, 0..600_000u64];
    let sectors = prop_oneof![Just(16), 1..700u64];
    prop::collection::vec((gap_us, 0..2usize, prop::sample::select(ops), sector, sectors), 1..60)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// This is why lateness in real time cannot accumulate.
    #[test]
    fn every_request_finishes_at_a_time_that_does_not_depend_on_when_we_look(
        rig in any_rig(),
        requests in any_requests(),
    ) {
        let run = |looks_often: bool| {
            let mut bench = Bench::new(&rig, 2);
            for (tag, &(gap_us, drive, op, sector, sectors)) in (0..).zip(&requests) {
                let due = bench.now + Duration::from_micros(gap_us);
                while looks_often && bench.now + Duration::from_micros(700) < due {
                    bench.now += Duration::from_micros(700);
                    bench.channel.advance(bench.now);
                }
                bench.now = due;
                bench.channel.submit(due, drive, Request { op, sector, sectors, tag });
            }
            std::iter::from_fn(|| bench.channel.run_to_finish()).collect::<Vec<_>>()
        };
        let finished = run(false);
        let mut tags: Vec<_> = finished.iter().map(|finished| finished.tag).collect();
        tags.sort_unstable();
        prop_assert_eq!(tags, (0..requests.len() as u64).collect::<Vec<_>>());
        prop_assert!(finished.is_sorted_by_key(|finished| finished.at));
        prop_assert_eq!(finished, run(true));
    }
}
