//! The twin beside an array that holds real data.

use raidcore::array::Existing;

use super::*;

const COMMITS: Job = Job { clients: 1, len: 4096, read_share: 0.0, syncs: true, ..READS };

fn twin(view: &View) -> &Forecast {
    load(view).predictions.iter().find(|forecast| forecast.is_twin()).unwrap()
}

#[track_caller]
fn assert_predicted(view: &View, case: impl std::fmt::Debug) {
    let (load, errors) = (load(view), twin(view).errors);
    let (observed, predicted) = (load.observed_tails, load.predicted_tails);
    let ops = [
        (errors.read_latency_seconds, observed.read, predicted.read),
        (errors.write_latency_seconds, observed.write, predicted.write),
        (errors.flush_latency_seconds, observed.flush, predicted.flush),
    ];
    let scored =
        ops.map(|(mean, observed, predicted)| Some([mean?, predicted?[2] / observed?[2] - 1.0]));
    let is_close = |[mean, tail]: &[f64; 2]| mean.abs() <= 0.1 && tail.abs() <= 0.25;
    let holds = scored.iter().any(Option::is_some) && scored.iter().flatten().all(is_close);
    assert!(holds && slow_members(view).is_empty(), "{case:?}: {scored:?}");
}

#[test]
fn means_and_tails_are_predicted_under_each_consistency() {
    let jobs = [
        COMMITS,
        Job { clients: 4, connections: 4, read_share: 0.5, ..COMMITS },
        Job { clients: 8, read_share: 0.7, ..READS },
        Job { clients: 1, len: 256 << 10, is_sequential: true, ..READS },
        Job { think: Duration::from_millis(30), ..READS },
    ];
    for consistency in [Consistency::Journal, Consistency::Bitmap] {
        for job in jobs {
            let view = Scene::created("cheetah-ultra1", consistency).run(job, 14);
            assert_predicted(&view, (consistency, job));
        }
    }
}

#[test]
fn it_follows_a_failure_and_a_rebuild() {
    let mut scene = Scene::created("cheetah-ultra1", Consistency::Journal);
    let (array, emulator) = (scene.watched.array.clone(), scene.watched.emulator.clone().unwrap());
    scene.run(READS, 2);
    scene.simulation.block_on(array.fail("1")).unwrap();
    assert_predicted(&scene.run(READS, 12), "degraded");
    let new = emulator.attach(Arc::new(NullDisk::new("new", 1 << 30)));
    scene.simulation.block_on(array.add(new, Existing::Overwrite)).unwrap();
    // It rebuilds from its own position, so its tail is not held to the aim: see docs/monitoring.md.
    let view = scene.run(READS, 12);
    assert_near(twin(&view).errors.read_latency_seconds.unwrap(), 0.0, 0.1);
    assert!(slow_members(&view).is_empty());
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
    let job = Job { clients: 8, connections: 1, len: 64 << 10, read_share: 0.0, ..READS };
    let view = Scene::created("cheetah-ultra1", Consistency::Journal).run(job, 30);
    // They complete in bursts, of which a window holds only a few.
    assert_near(twin(&view).errors.write_latency_seconds.unwrap(), 0.0, 0.3);
}
