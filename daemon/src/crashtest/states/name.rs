//! Names from which states can be built again.
//!
//! `5e1f09ab.57.41,43-45,47:0-3` is the history with that fingerprint, cut after 57 entries. Entry
//! 41 is lost, and so are the writes among 43 to 45, and sectors 0 to 3 of entry 47. Entries count
//! from 1.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::{Loss, State, pending};
use crate::crashtest::history::History;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StateName {
    pub fingerprint: u32,
    moment: usize,
    items: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Item {
    /// The pending writes among these entries.
    Whole(RangeInclusive<u64>),
    /// Sectors of one entry, counted from its first.
    Part(u64, RangeInclusive<u64>),
}

impl StateName {
    pub(crate) fn new(state: &State, history: &History, fingerprint: u32) -> Self {
        let mut items = Vec::new();
        for Loss { entry, sectors } in &state.lost {
            let write = &history.write(*entry).expect("only writes are lost").sectors;
            let number = *entry as u64 + 1;
            match items.last_mut() {
                _ if sectors != write => {
                    let part = sectors.start - write.start..=sectors.end - write.start - 1;
                    items.push(Item::Part(number, part));
                }
                Some(Item::Whole(run)) if run.end() + 1 == number => *run = *run.start()..=number,
                _ => items.push(Item::Whole(number..=number)),
            }
        }
        Self { fingerprint, moment: state.moment, items }
    }

    /// The state, if a power cut can leave such a one in `history`.
    pub(crate) fn state(&self, history: &History) -> Option<State> {
        let moment = Some(self.moment).filter(|&moment| moment <= history.entries().len())?;
        let pending = pending(history, moment);
        let find = |number| pending.binary_search_by_key(&number, |it| it.entry as u64 + 1).ok();
        let mut lost: Vec<Loss> = Vec::new();
        for item in &self.items {
            let more = match item {
                Item::Whole(run) => pending.get(find(*run.start())?..=find(*run.end())?)?.to_vec(),
                Item::Part(number, part) => {
                    let Loss { entry, sectors } = &pending[find(*number)?];
                    if *part.end() >= sectors.end - sectors.start {
                        return None;
                    }
                    let sectors = sectors.start + part.start()..sectors.start + part.end() + 1;
                    vec![Loss { entry: *entry, sectors }]
                }
            };
            let next = (more[0].entry, more[0].sectors.start);
            if lost.last().is_some_and(|last| (last.entry, last.sectors.end) > next) {
                return None;
            }
            lost.extend(more);
        }
        Some(State { moment, lost })
    }
}

impl Display for StateName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}.{}", self.fingerprint, self.moment)?;
        for (index, item) in self.items.iter().enumerate() {
            f.write_str(if index == 0 { "." } else { "," })?;
            let run = match item {
                Item::Whole(run) => run,
                Item::Part(number, part) => write!(f, "{number}:").map(|()| part)?,
            };
            write!(f, "{}", run.start())?;
            if run.end() > run.start() {
                write!(f, "-{}", run.end())?;
            }
        }
        Ok(())
    }
}

impl FromStr for StateName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text.trim()).ok_or("copy the name from a failure; it looks like 5e1f09ab.57.41")
    }
}

fn parse(text: &str) -> Option<StateName> {
    let run = |text: &str| {
        let (start, end) = text.split_once('-').unwrap_or((text, text));
        Some(start.parse().ok()?..=end.parse().ok()?)
            .filter(|run: &RangeInclusive<u64>| !run.is_empty())
    };
    let item = |text: &str| match text.split_once(':') {
        Some((number, part)) => Some(Item::Part(number.parse().ok()?, run(part)?)),
        None => run(text).map(Item::Whole),
    };
    let mut fields = text.splitn(3, '.');
    let fingerprint = u32::from_str_radix(fields.next()?, 16).ok()?;
    let moment = fields.next()?.parse().ok()?;
    let items = fields.flat_map(|list| list.split(',')).map(item).collect::<Option<_>>()?;
    Some(StateName { fingerprint, moment, items })
}
