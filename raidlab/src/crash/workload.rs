//! What clients and an operator do while the power is on.

use std::time::Duration;

use emudisk::faults::Fault;
use futures_util::future::{try_join_all, try_join3};
use futures_util::{StreamExt, TryStreamExt, stream};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Hazard;
use super::client::{Client, LONG_PAUSE, Request};
use super::operator::Operator;
use super::report::Violation;
use super::scenario::{Scenario, pick};
use super::trouble::{Backdrop, Departure};

const STREAM_DEPTH: usize = 3;
const FAULTS: [Fault; 4] = [Fault::Dead, Fault::FailWrites, Fault::FailFlush, Fault::Hung];

#[derive(Clone, Copy, Debug)]
enum Incident {
    None,
    /// A member fails by itself.
    Break(Fault),
    /// A blank disk takes a role, after its holder has been failed if none is empty.
    Rebuild,
    /// A member is failed, misses some writes, and is added again.
    ReAdd,
    /// The same, but it comes back as an older self.
    AddOlderSelf,
    Replace,
    Scrub,
    Grow,
    /// Reads of one member fail for this long.
    Hiccup(Backdrop, Duration),
    /// Members are full for this long, or to the end.
    Full(Backdrop, Option<Duration>),
    /// Too many members are away for this long.
    Outage(Departure, Duration),
    /// A reshape begins if it has not, and meets a fault on its way.
    Reshape(Meanwhile),
}

#[derive(Clone, Copy, Debug)]
enum Meanwhile {
    Nothing,
    /// The run ends without waiting for the reshape.
    Leave,
    Break(Fault),
    Hiccup(Duration),
    Full(Duration),
    Outage(Departure, Duration),
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Abrupt,
    Idle,
    Close,
    /// Every fault ends, and the array must become whole.
    Heal,
}

#[derive(Debug)]
pub(super) struct Workload {
    clients: Vec<Vec<Request>>,
    /// Sequential writes, several at a time.
    stream: Vec<Request>,
    incident: Incident,
    incident_delay: Duration,
    ending: Ending,
    seed: u64,
}

impl Incident {
    fn random(hazard: Hazard, rng: &mut impl Rng) -> Self {
        let backdrop = pick(rng, &[Backdrop::AsItIs, Backdrop::Degraded, Backdrop::Rebuilding]);
        let duration = Duration::from_millis(pick(rng, &[5, 100, 900, 4000, 15_000, 150_000]));
        if hazard == Hazard::Reshape {
            use Meanwhile::{Break, Full, Hiccup, Leave, Nothing, Outage};
            let (fault, departure) = (pick(rng, &FAULTS), pick(rng, &Departure::ALL));
            let troubles = [
                Hiccup(duration.min(Duration::from_secs(4))),
                Full(duration),
                Outage(departure, duration),
            ];
            let trouble = pick(rng, &troubles);
            return Self::Reshape(pick(
                rng,
                &[Nothing, Nothing, Leave, Break(fault), trouble, trouble],
            ));
        }
        match if rng.random_ratio(3, 4) { hazard } else { Hazard::None } {
            Hazard::Full => Self::Full(backdrop, rng.random_ratio(2, 3).then_some(duration)),
            Hazard::ReadErrors => Self::Hiccup(backdrop, duration.min(Duration::from_secs(30))),
            Hazard::Rollback => {
                pick(rng, &[Self::None, Self::None, Self::AddOlderSelf, Self::Replace])
            }
            Hazard::FalseHints => pick(rng, &[Self::Rebuild, Self::Replace, Self::ReAdd]),
            Hazard::Grow => Self::Grow,
            Hazard::Outage => Self::Outage(pick(rng, &Departure::ALL), duration),
            Hazard::None | Hazard::Rot | Hazard::Kill => Self::ordinary(rng),
            Hazard::Reshape => unreachable!("a reshape is chosen above"),
        }
    }

    fn ordinary(rng: &mut impl Rng) -> Self {
        let fault = pick(rng, &FAULTS);
        match rng.random_range(0..12) {
            0..5 => Self::None,
            5..7 => Self::Break(fault),
            7..9 => Self::Rebuild,
            9 => Self::ReAdd,
            10 => Self::Replace,
            _ => Self::Scrub,
        }
    }

    /// An incident that the array has no redundancy left for does not happen.
    async fn happen(self, operator: &mut Operator<'_>) -> Result<(), Violation> {
        match self {
            Self::None => Ok(()),
            Self::Break(fault) => {
                operator.break_member(fault);
                Ok(())
            }
            Self::Rebuild => operator.rebuild().await,
            Self::ReAdd => operator.re_add().await,
            Self::AddOlderSelf => operator.add_older_self().await,
            Self::Replace => operator.replace().await,
            Self::Scrub => operator.scrub().await,
            Self::Grow => operator.grow().await,
            Self::Hiccup(backdrop, duration) => operator.hiccup(backdrop, duration).await,
            Self::Full(backdrop, duration) => operator.run_out_of_room(backdrop, duration).await,
            Self::Outage(departure, duration) => operator.outage(departure, duration).await,
            Self::Reshape(meanwhile) => Box::pin(meanwhile.happen(operator)).await,
        }
    }
}

impl Meanwhile {
    async fn happen(self, operator: &mut Operator<'_>) -> Result<(), Violation> {
        operator.begin_reshape().await?;
        operator.let_reshape_run().await;
        match self {
            Self::Nothing => {}
            Self::Leave => return Ok(()),
            Self::Break(fault) => operator.break_member(fault),
            Self::Hiccup(duration) => operator.hiccup(Backdrop::AsItIs, duration).await?,
            Self::Full(duration) => {
                operator.run_out_of_room(Backdrop::AsItIs, Some(duration)).await?
            }
            Self::Outage(departure, duration) => operator.outage(departure, duration).await?,
        }
        operator.await_reshape().await
    }
}

impl Workload {
    /// Up to three clients with up to `most_requests` each.
    pub(crate) fn random(scenario: &Scenario, most_requests: usize, rng: &mut impl Rng) -> Self {
        use Ending::{Abrupt, Close, Heal, Idle};
        let mut clients = Vec::new();
        for _ in 0..rng.random_range(1..=3) {
            let requests = 0..rng.random_range(1..=most_requests);
            clients.push(requests.map(|_| Request::random(scenario, rng)).collect());
        }
        let workload = Self {
            clients,
            stream: Vec::new(),
            incident: Incident::random(scenario.hazard, rng),
            incident_delay: Duration::from_millis(rng.random_range(0..15_u64).pow(2)),
            ending: pick(rng, &[Abrupt, Abrupt, Idle, Idle, Close, Close, Heal]),
            seed: rng.random(),
        };
        let dice = &mut ChaCha8Rng::seed_from_u64(!workload.seed);
        let has_stream = dice.random_ratio(1, 4);
        Self {
            stream: if has_stream { Request::stream(scenario, dice) } else { Vec::new() },
            ..workload
        }
    }

    pub(crate) async fn run(&self, client: &Client<'_>) -> Result<(), Violation> {
        let mut operator = Operator::new(client, self.seed);
        if client.scenario.hazard == Hazard::Rollback {
            operator.take_snapshot().await?;
        }
        let send_all = async |requests: &Vec<Request>| {
            for request in requests {
                client.send(request).await?;
            }
            Ok(())
        };
        let incident = async {
            client.machine.runtime().sleep(self.incident_delay).await;
            self.incident.happen(&mut operator).await
        };
        let stream = stream::iter(&self.stream).map(Ok);
        let stream = stream.try_for_each_concurrent(STREAM_DEPTH, |request| client.send(request));
        try_join3(try_join_all(self.clients.iter().map(send_all)), stream, incident).await?;
        match self.ending {
            Ending::Abrupt => Ok(()),
            Ending::Idle => client.send(&Request::Pause(LONG_PAUSE)).await,
            Ending::Close => client.send(&Request::Close).await,
            Ending::Heal => operator.heal().await,
        }
    }
}
