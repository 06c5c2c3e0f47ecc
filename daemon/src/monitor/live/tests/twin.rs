//! The twin beside an array that holds real data.

use raidcore::array::Existing;

use super::*;

const COMMITS: Job = Job { clients: 1, len: 4096, read_share: 0.0, syncs: true, ..READS };

fn twin(view: &View) -> &Forecast {
    load(view).predictions.iter().find(|forecast| forecast.is_twin()).unwrap()
}

/// Holds the means and the 99th percentiles of `views`, taken together, to their aims.
#[track_caller]
fn assert_predicted(views: &[Arc<View>], case: impl std::fmt::Debug) {
    let error = |figure: &dyn Fn(&Figures, &Tails) -> Option<f64>| {
        let average = |side: fn(&View) -> (Figures, Tails)| {
            let (mut sum, mut weights) = (0.0, 0.0);
            for (figures, tails) in views.iter().map(|view| side(view)) {
                sum += figures.bytes_per_second? * figure(&figures, &tails)?;
                weights += figures.bytes_per_second?;
            }
            Some(sum / weights)
        };
        let observed = average(|view| (load(view).observed, load(view).observed_tails))?;
        let predicted = average(|view| (twin(view).figures, load(view).predicted_tails)).unwrap();
        (observed.max(predicted) >= 0.001).then_some(predicted / observed - 1.0)
    };
    let means = [
        error(&|figures, _| figures.read_latency_seconds),
        error(&|figures, _| figures.write_latency_seconds),
        error(&|figures, _| figures.flush_latency_seconds),
    ];
    let tails = [
        error(&|_, tails| Some(tails.read?[2])),
        error(&|_, tails| Some(tails.write?[2])),
        error(&|_, tails| Some(tails.flush?[2])),
    ];
    let are_within = |errors: [Option<f64>; 3], most: f64| {
        errors.iter().any(Option::is_some) && errors.iter().flatten().all(|it| it.abs() <= most)
    };
    println!("{case:?}: {means:.3?} {tails:.3?}");
    assert!(are_within(means, 0.1) && are_within(tails, 0.25), "{case:?}: {means:?} {tails:?}");
    assert!(views.iter().all(|view| slow_members(view).is_empty()), "{case:?}");
}

#[test]
fn means_and_tails_are_predicted_under_each_consistency() {
    let jobs = [
        COMMITS,
        Job { clients: 4, read_share: 0.5, ..COMMITS },
        Job { clients: 4, connections: 4, read_share: 0.5, ..COMMITS },
        Job { clients: 8, read_share: 0.7, ..READS },
        Job { clients: 1, len: 256 << 10, is_sequential: true, ..READS },
        Job { think: Duration::from_millis(30), ..READS },
        Job { clients: 24, think: Duration::from_millis(160), is_paced: true, ..READS },
    ];
    for consistency in [Consistency::Journal, Consistency::Bitmap] {
        for job in jobs {
            let view = Scene::created("cheetah-ultra1", consistency).run(job, 14);
            assert_predicted(&[view], (consistency, job));
        }
    }
}

#[test]
fn it_follows_a_failure_and_a_rebuild() {
    let mut scene = Scene::created("cheetah-ultra1", Consistency::Journal);
    let (array, emulator) = (scene.watched.array.clone(), scene.watched.emulator.clone().unwrap());
    scene.run(READS, 2);
    scene.simulation.block_on(array.fail("1")).unwrap();
    assert_predicted(&[scene.run(READS, 12)], "degraded");
    let new = emulator.attach(Arc::new(NullDisk::new("new", 1 << 30)));
    scene.simulation.block_on(array.add(new, Existing::Overwrite)).unwrap();
    // The twin is made when the rebuild is well under way.
    scene.run(IDLE, 25);
    // The tail comes from the rebuild's bursts, of which one window holds only a few.
    assert_predicted(&scene.views(READS, 50)[12..], "rebuilding");
    assert!(array.status().progress.is_some());
}

#[test]
fn it_does_not_peek() {
    let mut scene = Scene::created("cheetah-ultra1", Consistency::Journal);
    let before = scene.run(READS, 12);
    scene.slow_down("2");
    let after = scene.run(READS, 12);
    let read_seconds = |figures: Figures| figures.read_latency_seconds.unwrap();
    assert!(read_seconds(load(&after).observed) > 1.5 * read_seconds(load(&before).observed));
    assert_near(
        read_seconds(twin(&after).figures) / read_seconds(twin(&before).figures),
        1.0,
        0.05,
    );
    for (after, before) in after.paces.iter().zip(&before.paces) {
        let [after, before] = [after, before].map(|pace| pace.predicted_service_seconds.unwrap());
        assert_near(after / before, 1.0, 0.08);
    }
    assert_eq!(scene.monitor.slow_members(""), ["2"]);
}

#[test]
fn light_and_brief_loads_are_measured() {
    for think in [4, 100].map(Duration::from_secs) {
        let mut scene = Scene::created("cheetah-ultra1", Consistency::Journal);
        scene.run(IDLE, 3);
        let view = scene.run(Job { think, ..COMMITS }, 7);
        assert!(load(&view).observed.flush_latency_seconds.unwrap() > 0.01);
        assert!(twin(&view).figures.flush_latency_seconds.unwrap() > 0.01);
        assert!(scene.publishes("raidd_model_in_range{model=\"combined\"} 0"));
    }
}

#[test]
fn without_a_budget_it_only_counts() {
    let mut scene = Scene::cheetahs();
    scene.sampler = Sampler::new(scene.watched.clone(), Duration::ZERO, 0.0);
    let view = scene.run(READS, 4);
    assert!(!load(&view).predictions.iter().any(Forecast::is_twin));
}

#[test]
fn writes_that_fill_the_cache_wait_as_deep_as_their_client_goes() {
    // A client that took no time at all would refill the cache before the others had their answers.
    let writes = Job { len: 64 << 10, read_share: 0.0, think: Duration::from_micros(50), ..READS };
    for connections in [1, 2] {
        let job = Job { clients: 8, connections, ..writes };
        let views = Scene::created("cheetah-ultra1", Consistency::Journal).views(job, 60);
        assert_predicted(&views[15..], connections);
    }
}

#[test]
fn it_knows_old_data_from_blank_stripes_and_which_checksums_are_at_hand() {
    const OLD_BYTES: u64 = 96 << 20;
    // Whole stripes, which are written once if they are blank, and twice if not.
    let overwrites = Job { len: 768 << 10, is_sequential: true, span_bytes: OLD_BYTES, ..COMMITS };
    // The second cache is too small for the table, and keeps summaries of it.
    for checksum_cache_bytes in [64 << 20, 256 << 10] {
        for job in [overwrites, READS] {
            let mut options = OpenOptions::default();
            (options.warms_checksums, options.checksum_cache_bytes) = (true, checksum_cache_bytes);
            let mut scene =
                Scene::opened("cheetah-ultra1", Consistency::Journal, options, OLD_BYTES as usize);
            scene.run(IDLE, 3);
            assert_predicted(&[scene.run(job, 11)], (checksum_cache_bytes, job));
        }
    }
}
