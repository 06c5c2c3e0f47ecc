//! Metrics and the status page.
#![allow(dead_code, unused_imports)]

mod requests;

pub use requests::{ConnectionObserver, Op, Outcome, RequestObserver};
