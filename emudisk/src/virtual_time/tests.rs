use std::future::pending;

use parking_lot::Mutex;

use super::*;

#[test]
fn timers_fire_by_deadline_then_in_the_order_they_were_set() {
    let simulation = Simulation::new();
    let runtime = simulation.runtime();
    let fired = Arc::new(Mutex::new(Vec::new()));
    for (name, delay_ns) in [('a', 7), ('b', 3), ('c', 7), ('d', 1)] {
        let (clock, fired) = (runtime.clone(), fired.clone());
        runtime.spawn(async move {
            clock.sleep(Duration::from_nanos(delay_ns)).await;
            fired.lock().push((name, clock.now().as_nanos()));
        });
    }
    simulation.block_on(runtime.sleep(Duration::from_secs(1)));
    assert_eq!(*fired.lock(), [('d', 1), ('b', 3), ('a', 7), ('c', 7)]);
}

#[test]
fn a_cancelled_timer_does_not_move_the_clock() {
    let simulation = Simulation::new();
    let runtime = simulation.runtime();
    let second = Duration::from_secs(1);
    assert!(simulation.block_on(runtime.timeout(9 * second, runtime.sleep(second))).is_some());
    assert_eq!(simulation.try_block_on(pending::<()>()), Err(Deadlock { since: second }));
    assert_eq!(runtime.now(), second);
}

#[test]
fn a_periodic_timer_does_not_hide_a_deadlock() {
    let simulation = Simulation::new();
    let runtime = simulation.runtime();
    simulation.block_on(runtime.sleep(10 * DEFAULT_PATIENCE));
    simulation.runtime().spawn(async move {
        loop {
            runtime.sleep(Duration::from_secs(60)).await;
        }
    });
    assert!(simulation.try_block_on(pending::<()>()).is_err());
}

#[test]
fn dropping_the_simulation_drops_every_task() {
    let simulation = Simulation::new();
    let (runtime, token) = (simulation.runtime(), Arc::new(()));
    let spawn = || {
        let held = (token.clone(), runtime.clone());
        runtime.spawn(async move {
            held.1.sleep(Duration::from_secs(9)).await;
            drop(held);
        });
    };
    spawn();
    simulation.block_on(runtime.sleep(Duration::from_secs(1)));
    spawn();
    drop(simulation);
    spawn();
    assert_eq!(Arc::strong_count(&token), 1);
}
