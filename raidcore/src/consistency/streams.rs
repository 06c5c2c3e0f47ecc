//! Joining the ragged ends of a client's sequential writes, where nothing caches them.
//!
//! A write that ends within a stripe *leads* it: it locks the whole stripe and waits a moment. The
//! writes that continue it hand over their part, and wait for the leader's outcome. So a stream
//! reads nothing, which on a rotating disk would cost a turn for each write.

use std::ops::Range;
use std::sync::Arc;

use futures_channel::oneshot;
use parking_lot::Mutex;

use crate::error::IoError;
use crate::overlay::Change;
use crate::ranges::overlap;

pub(super) type Outcome = Result<(), IoError>;
type Parts = Arc<Mutex<Vec<(Change, oneshot::Sender<Outcome>)>>>;

/// Sequential writes, of which some are under way.
struct Stream {
    id: u64,
    end: u64,
    under_way_bytes: u64,
    gathering: Option<Gathering>,
}

/// Dropping it tells the leader to go ahead.
struct Gathering {
    missing: Range<u64>,
    parts: Parts,
    _waiting: oneshot::Sender<()>,
}

#[derive(Default)]
struct State {
    streams: Vec<Stream>,
    last_id: u64,
}

#[derive(Default)]
pub(super) struct Streams(Mutex<State>);

/// A write that is under way.
pub(super) struct Entered<'s> {
    streams: &'s Streams,
    id: u64,
    len: u64,
}

/// What becomes of a write.
pub(super) struct Shares {
    /// How its start fares, if a leader has taken that.
    pub handed_over: Option<oneshot::Receiver<Outcome>>,
    pub rest: Option<Change>,
    pub lead: Option<Lead>,
}

pub(super) struct Lead {
    pub stripe_end: u64,
    /// Is cancelled when nothing more will come.
    pub waiting: oneshot::Receiver<()>,
    parts: Parts,
}

impl State {
    fn stop_gathering_within(&mut self, range: &Range<u64>) {
        for stream in &mut self.streams {
            stream.gathering.take_if(|gathering| overlap(&gathering.missing, range));
        }
    }
}

impl Streams {
    /// Keeps later writes from passing one to `range` by way of a leader.
    pub(crate) fn note_other(&self, range: &Range<u64>) {
        self.0.lock().stop_gathering_within(range);
    }

    pub(crate) fn enter(&self, change: Change, stripe_bytes: u64) -> (Entered<'_>, Shares) {
        let (state, range) = (&mut *self.0.lock(), change.range());
        let index = state.streams.iter().position(|stream| stream.end == range.start);
        let gathering = index.and_then(|index| state.streams[index].gathering.take());
        state.stop_gathering_within(&range);
        let index = index.unwrap_or_else(|| {
            state.last_id += 1;
            state.streams.push(Stream {
                id: state.last_id,
                end: 0,
                under_way_bytes: 0,
                gathering: None,
            });
            state.streams.len() - 1
        });
        let stream = &mut state.streams[index];

        let (mut rest, mut shares) =
            (range.clone(), Shares { handed_over: None, rest: None, lead: None });
        if let Some(mut gathering) = gathering {
            let (sender, outcome) = oneshot::channel();
            gathering.parts.lock().push((change.clip(&gathering.missing), sender));
            rest.start = range.end.min(gathering.missing.end);
            gathering.missing.start = rest.start;
            stream.gathering = Some(gathering).filter(|gathering| !gathering.missing.is_empty());
            shares.handed_over = Some(outcome);
        }
        // The client will send more only as earlier writes are answered, so there must be enough.
        let missing = rest.end..rest.end.next_multiple_of(stripe_bytes);
        if (1..=stream.under_way_bytes).contains(&(missing.end - missing.start))
            && rest.start <= missing.end - stripe_bytes
        {
            let ((sender, waiting), parts) = (oneshot::channel(), Parts::default());
            shares.lead = Some(Lead { stripe_end: missing.end, waiting, parts: parts.clone() });
            stream.gathering = Some(Gathering { missing, parts, _waiting: sender });
        }
        shares.rest = (!rest.is_empty()).then(|| change.clip(&rest));
        stream.end = range.end;
        stream.under_way_bytes += change.len();
        (Entered { streams: self, id: stream.id, len: change.len() }, shares)
    }

    /// Ends a leader's wait. Returns the parts that have come, in order, and who waits for each.
    pub(crate) fn collect(&self, lead: Lead) -> (Vec<Change>, Vec<oneshot::Sender<Outcome>>) {
        for stream in &mut self.0.lock().streams {
            stream.gathering.take_if(|gathering| Arc::ptr_eq(&gathering.parts, &lead.parts));
        }
        lead.parts.lock().drain(..).unzip()
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.streams.0.lock().streams.retain_mut(|stream| {
            stream.under_way_bytes -= if stream.id == self.id { self.len } else { 0 };
            stream.under_way_bytes > 0
        });
    }
}
