use std::collections::BTreeSet;
use std::convert::Infallible;

use futures_util::FutureExt;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use raidcore::disk::{Content, Durability};

use super::history::{Entry, History, MAX_DATA_BYTES, Write};
use super::image::{Image, Sectors};
use super::log::{self, LogError, LogReader};
use super::states::{Loss, Plan, Stage, State, StateName, explain, shrink};

const SECTORS: u64 = 5;

/// An entry, and for a write the byte that fills it.
type Step = (Entry, u8);
/// The byte in each sector, and the mark.
type Outcome = (Vec<u8>, Option<String>);

fn write(sectors: Sectors, fill: u8, durability: Durability) -> Step {
    (Entry::Write(Write { sectors, durability, is_discard: fill == 0 }), fill)
}

fn cached(sector: u64, fill: u8) -> Step {
    write(sector..sector + 1, fill, Durability::Cached)
}

fn mark(text: impl ToString) -> Step {
    (Entry::Mark(text.to_string()), 0)
}

const FLUSH: Step = (Entry::Flush, 0);

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let writes = (0..SECTORS, 1..3u64, 0..4u8, prop::bool::weighted(0.2));
    let writes = writes.prop_map(|(first, len, fill, is_stable)| {
        let durability = if is_stable { Durability::Stable } else { Durability::Cached };
        write(first..SECTORS.min(first + len), fill, durability)
    });
    prop::collection::vec(
        prop_oneof![5 => writes, 1 => Just(FLUSH), 1 => (0..3).prop_map(mark)],
        0..9,
    )
}

fn history(sectors: u64, steps: &[Step]) -> History {
    let mut history = History::new(Image::blank(sectors), None);
    for (entry, fill) in steps {
        let mut source = Image::blank(sectors);
        if let Entry::Write(Write { sectors, .. }) = entry {
            source.write(sectors.start, &vec![*fill; (sectors.end - sectors.start) as usize * 512]);
        }
        history.push(entry.clone(), &source).unwrap();
    }
    history
}

fn fills(image: &Image) -> Vec<u8> {
    image.read(&(0..image.sectors())).into_iter().step_by(512).collect()
}

/// A disk that keeps every content which each sector may have, cut after every step.
fn legal_outcomes(steps: &[Step]) -> BTreeSet<Outcome> {
    let (mut versions, mut mark, mut outcomes) =
        (vec![vec![0]; SECTORS as usize], None, BTreeSet::new());
    let mut cut = |versions: &[Vec<u8>], mark: &Option<String>| {
        let images = versions.iter().fold(vec![vec![]], |images: Vec<Vec<u8>>, fills| {
            let longer = |image: &Vec<u8>| {
                fills.iter().map(|&fill| [&image[..], &[fill]].concat()).collect::<Vec<_>>()
            };
            images.iter().flat_map(longer).collect()
        });
        outcomes.extend(images.into_iter().map(|image| (image, mark.clone())));
    };
    let settle = |fills: &mut Vec<u8>| _ = fills.drain(..fills.len() - 1);
    cut(&versions, &mark);
    for (entry, fill) in steps {
        let mut durable = 0..0;
        match entry {
            Entry::Write(write) => {
                let sectors = write.sectors.start as usize..write.sectors.end as usize;
                versions[sectors.clone()].iter_mut().for_each(|fills| fills.push(*fill));
                if write.durability == Durability::Stable {
                    durable = sectors;
                }
            }
            Entry::Flush => durable = 0..SECTORS as usize,
            Entry::Mark(text) => mark = Some(text.clone()),
        }
        cut(&versions, &mark);
        versions[durable].iter_mut().for_each(settle);
    }
    outcomes
}

fn logged(history: &History) -> Vec<u8> {
    let mut bytes = Vec::new();
    log::write(history, &mut bytes).unwrap();
    bytes
}

fn read(bytes: &[u8], sectors: u64) -> Result<History, LogError> {
    LogReader::new(bytes)?.read(History::new(Image::blank(sectors), None), None)
}

fn shrunk(state: State, fails: impl Fn(&State) -> bool) -> State {
    let shrinking = shrink(state, async |state| Ok::<_, Infallible>(fails(state)));
    shrinking.now_or_never().unwrap().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn an_image_reads_as_flat_memory(edits in prop::collection::vec((0..37u64, 1..20u64, 0..5u8), 0..30)) {
        let mut past = vec![(Image::blank(37), vec![0; 37])];
        for (first, len, fill) in edits {
            let (mut image, mut flat) = past[past.len() - 1].clone();
            let sectors = first..37.min(first + len);
            let range = first as usize..sectors.end as usize;
            if fill == 4 {
                let (old_image, old_flat) = &past[past.len() / 2];
                image.copy_from(old_image, &sectors);
                flat[range.clone()].copy_from_slice(&old_flat[range]);
            } else {
                image.write(first, &vec![fill; range.len() * 512]);
                flat[range].fill(fill);
            }
            prop_assert_eq!(&fills(&image), &flat);
            let hole = sectors.clone().find(|&sector| flat[sector as usize] == 0);
            prop_assert_eq!(image.find(Content::Hole, &sectors), hole);
            for (old_image, old_flat) in &past {
                prop_assert_eq!(old_image.hash() == image.hash(), *old_flat == flat);
            }
            past.push((image, flat));
        }
    }

    #[test]
    fn the_plan_has_every_legal_state_once_and_no_other(steps in steps(), seed: u64) {
        let history = history(SECTORS, &steps);
        let (mut plan, mut outcomes) = (Plan::new(&history, seed), Vec::new());
        for (state, aftermath) in plan.by_ref() {
            let name: StateName = StateName::new(&state, &history, 7).to_string().parse().unwrap();
            prop_assert_eq!(name.state(&history), Some(state));
            outcomes.push((fills(&aftermath.image), aftermath.mark.map(str::to_owned)));
        }
        prop_assert!(plan.is_complete());
        prop_assert!(10f64.powf(plan.states_log10()).round() >= outcomes.len() as f64);
        outcomes.sort();
        prop_assert_eq!(outcomes, Vec::from_iter(legal_outcomes(&steps)));
    }

    #[test]
    fn a_shrunk_state_fails_and_has_nothing_to_spare(steps in steps(), pick: prop::sample::Index) {
        let history = history(SECTORS, &steps);
        let states: Vec<_> = Plan::new(&history, 0).map(|(state, _)| state).collect();
        let symptom = |state: &State| fills(&state.aftermath(&history).image)[1..3].to_vec();
        let found = pick.get(&states);
        let fails = |state: &State| symptom(state) == symptom(found);
        let state = shrunk(found.clone(), fails);
        prop_assert!(fails(&state));
        prop_assert_eq!(StateName::new(&state, &history, 0).state(&history), Some(state.clone()));
        for spared in 0..state.lost.len() {
            let mut simpler = state.clone();
            simpler.lost.remove(spared);
            prop_assert!(!fails(&simpler));
        }
    }

    #[test]
    fn a_log_gives_its_history_back(setup in steps(), workload in steps()) {
        let (mut history, source) = (history(SECTORS, &setup).sequel(), history(SECTORS, &workload));
        for (entry, moment) in source.entries().iter().zip(1..) {
            history.push(entry.clone(), source.image(moment)).unwrap();
        }
        let copy = read(&logged(&history), SECTORS).unwrap();
        prop_assert_eq!(copy.entries(), history.entries());
        prop_assert_eq!(fills(copy.image(0)), fills(history.image(0)));
        prop_assert_eq!(copy.fingerprint(), history.fingerprint());
    }

    #[test]
    fn a_damaged_log_is_read_or_refused_and_a_short_one_refused(
        steps in steps(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), 0..56usize, any::<u8>()), 1..4),
        end: prop::sample::Index,
    ) {
        let mut bytes = logged(&history(SECTORS, &steps));
        prop_assert!(read(&bytes[..end.index(bytes.len())], SECTORS).is_err());
        for (sector, at, byte) in damage {
            let at = sector.index(bytes.len() / 512) * 512 + at;
            bytes[at] = byte;
        }
        super::fuzz_log(&bytes);
    }

    #[test]
    fn any_name_is_a_legal_state_or_none(steps in steps(), name in r"0\.[0-9](\.[0-9](:[0-2])?(-[0-9])?(,[0-9](:[0-2])?)?)?") {
        let history = history(SECTORS, &steps);
        if let Some(state) = name.parse::<StateName>().ok().and_then(|name| name.state(&history)) {
            let aftermath = state.aftermath(&history);
            let outcome = (fills(&aftermath.image), aftermath.mark.map(str::to_owned));
            prop_assert!(legal_outcomes(&steps).contains(&outcome));
        }
    }
}

#[test]
fn one_missing_flush_among_many_is_a_single_loss_and_is_explained() {
    // Transaction n writes its data to sector n, and then n to sector 0.
    let transaction = |n: u8| {
        let barrier = (n != 77).then_some(FLUSH);
        [cached(n.into(), n)].into_iter().chain(barrier).chain([cached(0, n), FLUSH, mark(n)])
    };
    let history = history(128, &(1..128).flat_map(transaction).collect::<Vec<_>>());
    let fails = |state: &State| {
        let fill = |sector: u64| state.aftermath(&history).image.read(&(sector..sector + 1))[0];
        fill(fill(0).into()) != fill(0)
    };
    let mut plan = Plan::new(&history, 0);
    let (state, _) = plan.find(|(state, _)| fails(state)).unwrap();
    assert_eq!(plan.stage(), Stage::SingleLosses);
    assert_eq!(
        explain(&shrunk(state, fails), &history).explanation,
        "The disk lost write 381 (512 B at byte 39424, after mark \"76\").\n\
         That was overtaken by write 382 (512 B at byte 0, after mark \"76\"), with no flush in between."
    );
    assert!(!plan.any(|(state, _)| fails(&state)));
}

#[test]
fn a_long_run_of_writes_is_sampled_by_the_seed_and_shrinks_to_the_cause() {
    let steps: Vec<_> =
        (0..40).map(|n| write(n * 64..n * 64 + 64, 1, Durability::Cached)).collect();
    let history = history(1 << 31, &steps);
    let states =
        |seed| Plan::new(&history, seed).take(200).map(|(state, _)| state).collect::<Vec<_>>();
    assert!(states(1) == states(1) && states(1) != states(2));
    assert!(
        states(1)
            .iter()
            .flat_map(|state| &state.lost)
            .any(|it| it.sectors.end - it.sectors.start < 64)
    );
    assert_eq!(Plan::new(&history, 0).states_log10().round(), (2560.0 * 2f64.log10()).round());

    let loss = |n: u64| Loss { entry: n as usize, sectors: n * 64..n * 64 + 64 };
    let all = State { moment: 40, lost: (0..40).map(loss).collect() };
    let fails =
        |state: &State| state.moment > 30 && [3, 17].iter().all(|&n| state.lost.contains(&loss(n)));
    assert_eq!(shrunk(all, fails), State { moment: 31, lost: vec![loss(3), loss(17)] });
}

#[test]
fn only_the_superblock_of_ext4_is_never_torn() {
    let states = |magic: [u8; 2]| {
        let (mut history, mut source) = (History::new(Image::blank(4), None), Image::blank(4));
        source.write(1, &magic.repeat(3 * 256));
        history.push(write(1..4, 1, Durability::Cached).0, &source).unwrap();
        Plan::new(&history, 0).count()
    };
    assert_eq!([[0x53, 0xef], [1, 1]].map(states), [4, 8]);
}

#[test]
fn a_log_counts_in_its_own_sectors_and_is_held_to_the_limits() {
    let sector = |fields: [u64; 4], rest: &[u8]| {
        let mut bytes = [&fields.map(u64::to_le_bytes).concat(), rest].concat();
        bytes.resize(4096, 0);
        bytes
    };
    let log = |entries: u64, rest: &[Vec<u8>]| {
        [sector([0x6a736677736872, 1, entries, 4096], b""), rest.concat()].concat()
    };
    let closing = sector([0, 0, 8, 17], b"dm-log-writes-end");
    let history =
        read(&log(2, &[sector([2, 1, 1 | 2 | 16, 0], b""), vec![7; 4096], closing]), 24).unwrap();
    assert_eq!(history.entries(), [Entry::Flush, write(16..24, 7, Durability::Stable).0]);

    let refusal = |bytes: Vec<u8>| read(&bytes, 1 << 31).err().unwrap().to_string();
    assert!(refusal(log(u64::MAX, &[])).contains("more than 1000000"));
    assert!(
        refusal(log(1, &[sector([0, MAX_DATA_BYTES / 4096 + 1, 0, 0], b"")])).contains("4 GiB")
    );
    assert!(refusal(log(1, &[sector([u64::MAX, 1, 0, 0], b"")])).contains("--size"));
    assert!(refusal(log(2, &[sector([0, 0, 1, 0], b"")])).contains("ends in entry 2 of 2"));
}
