use raidcore::layout::{Geometry, Level};

use super::listener::{Cause, Event};
use super::*;

const READ: Action = Action::Traced(Op::Read);
const WRITE: Action = Action::Traced(Op::Write);
const FLUSH: Action = Action::Traced(Op::Flush);

enum Step {
    /// On this connection.
    Send(u64, Action),
    Answer(u64),
}
use Step::{Answer, Send};

/// The report on steps at these microseconds.
fn report(listener: &mut Listener, log: &mut Log, steps: &[(u64, Step)]) -> Report {
    let mut now = Duration::ZERO;
    for (micros, step) in steps {
        now = Duration::from_micros(*micros);
        match *step {
            Send(connection, action) => _ = log.arrived(now, connection, action, micros << 9, 4096),
            Answer(ticket) => log.answered(now, ticket),
        }
    }
    listener.report(&log.take(), now)
}

/// What the last request waits for.
fn causes(steps: &[(u64, Step)]) -> Vec<Event> {
    let report = report(&mut Listener::new(true), &mut Log::default(), steps);
    report.arrivals.last().unwrap().causes.iter().map(|cause| cause.event).collect()
}

#[test]
fn answers_that_come_together_each_continue_their_own_chain() {
    let steps = [
        (0, Send(0, READ)),
        (10, Send(0, READ)),
        (9000, Answer(2)),
        (9010, Answer(1)),
        (9100, Send(0, READ)),
        (9200, Send(0, READ)),
    ];
    assert_eq!(causes(&steps[..5]), [Event::Answered(2)]);
    assert_eq!(causes(&steps), [Event::Answered(1)]);
}

#[test]
fn a_flush_waits_for_the_writes_before_it_on_any_connection() {
    let steps = [
        (0, Send(0, WRITE)),
        (10, Send(1, WRITE)),
        (5000, Answer(1)),
        (9000, Answer(2)),
        (9100, Send(2, FLUSH)),
    ];
    assert_eq!(causes(&steps), [Event::Answered(2), Event::Answered(1)]);
}

#[test]
fn what_follows_no_answer_goes_by_the_clock() {
    let steps = [(0, Send(0, READ)), (10, Send(0, READ)), (5000, Answer(1)), (9010, Send(0, READ))];
    let report = report(&mut Listener::new(true), &mut Log::default(), &steps);
    let cause = Cause { event: Event::Sent(2), pause: Duration::from_millis(9) };
    assert_eq!(report.arrivals[2].causes, [cause]);
}

fn twin_on(rig: &Rig, circumstances: &Circumstances) -> Twin {
    let setup = Setup::new(Geometry::new(Level::Raid0, 4, 4096), 1 << 30);
    Twin::new(rig, &setup, circumstances).unwrap()
}

fn fujitsus(circumstances: &Circumstances) -> Twin {
    twin_on(&Rig::load("fujitsu").unwrap(), circumstances)
}

/// `depth` clients that read without a pause for 3 s, from disks that take `micros`.
fn mean_ms(depth: u64, micros: u64, mut twin: Twin) -> f64 {
    let (mut listener, mut log, mut all) = (Listener::new(false), Log::default(), ByOp::default());
    let mut tickets = std::collections::VecDeque::new();
    for number in 0..3_000_000 * depth / micros {
        let now = Duration::from_micros(number.saturating_sub(depth - 1) * micros / depth);
        if number >= depth {
            log.answered(now, tickets.pop_front().unwrap());
        }
        let offset = number * number * 7919 % 1_000_003 * 4096;
        tickets.push_back(log.arrived(now, 0, READ, offset, 4096));
        if (number + 1) % (1_000_000 * depth / micros) == 0 {
            all.reads
                .merge(&twin.follow(listener.report(&log.take(), now), || true).latencies.reads);
        }
    }
    all.reads.spread().unwrap().mean_ms
}

#[test]
fn a_sample_of_a_heavy_load_keeps_its_depth() {
    let [all, sample] =
        [10_000, 200].map(|micros| mean_ms(8, micros, fujitsus(&Circumstances::default())));
    assert!((sample / all - 1.0).abs() < 0.05, "{sample} for {all}");
}

#[test]
fn members_on_one_device_wait_for_each_other() {
    let shared = Circumstances { devices: vec![Some(7); 4], ..Circumstances::default() };
    let [apart, together] =
        [Circumstances::default(), shared].map(|it| mean_ms(4, 20_000, fujitsus(&it)));
    assert!(together > 1.8 * apart, "{together} for {apart}");
}

#[test]
fn requests_wait_for_the_processors_and_for_threads_to_wake() {
    let rig = "name = 'a'\nbus = { mb_per_s = 1e6, disks_per_bus = 1 }\ncontroller.queue_depth = 64\n\
               server = { sectors = 1_000_000, workers = 64, read_ms = 1, write_ms = 1 }\n\
               host.serving = { processors = 2, request_ms = 0.5 }";
    let twin = || twin_on(&Rig::from_toml(rig, "a").unwrap(), &Circumstances::default());
    let mut sleepy = twin();
    sleepy.delay_answers(Duration::from_millis(1));
    let found = [mean_ms(1, 9000, twin()), mean_ms(16, 90_000, twin()), mean_ms(1, 9000, sleepy)];
    for (found, expected) in found.into_iter().zip([1.5, 16.0 * 0.5 / 2.0, 2.5]) {
        assert!((found / expected - 1.0).abs() < 0.05, "{found} ms for {expected}");
    }
}
