//! Zeroing more than a slow disk can do within the deadline, which no tiny array could ask for.

use bytes::Bytes;
use raidcore::buffer::{PAGE_BYTES, is_zero};
use raidcore::disk::{Durability, Provision};
use raidcore::{Array, ArrayOffset};
use rand::Rng;

use super::client::Client;
use super::drive::Quirks;
use super::operator::Operator;
use super::oracle::Oracle;
use super::report::Violation;
use super::scenario::{Scenario, noise, pick};

/// Half a minute of slow zeroing.
const DISK_BYTES: u64 = 36 << 20;

/// Zeroes all of a larger array of the same kind. No member may be dropped for taking its time.
pub(super) fn check(scenario: &Scenario, rng: &mut impl Rng) -> Result<(), Violation> {
    let quirks = Quirks { zeroes_slowly: true, ..Quirks::default() };
    let machine = scenario.create_on(DISK_BYTES, quirks, Oracle::new(0, 0), rng)?;
    machine.run(async {
        let options = scenario.options.clone();
        let array = Array::open(machine.attached(), options, machine.runtime()).await?;
        let last = array.size_bytes() - PAGE_BYTES as u64;
        let places = [0, rng.random_range(0..last), last].map(ArrayOffset);
        for place in places {
            array.write(place, Bytes::from(noise(PAGE_BYTES, rng)), Durability::Stable).await?;
        }
        let provision = pick(rng, &[Provision::Release, Provision::Keep]);
        array.write_zeroes(ArrayOffset(0), array.size_bytes(), provision).await?;
        array.flush().await?;
        for place in places {
            if !is_zero(&array.read(place, PAGE_BYTES).await?.into_bytes()) {
                return Err(Violation::NotZeroed(place.0));
            }
        }
        Operator::new(&Client::new(scenario, &array, &machine), 0).check_none_dropped()
    })
}
