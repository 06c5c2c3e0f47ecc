//! The released paths of items that live elsewhere. Nothing in the crate uses these.

/// What `raidd::nbd` also offers.
pub(crate) mod nbd {
    pub use crate::export::{
        ConnectionObserver, Export, Op, Outcome, RequestObserver, RequestRecord,
    };
}

/// What `raidd::service` also offers.
pub(crate) mod service {
    pub mod daemon {
        pub use crate::daemon::Daemon;
    }

    pub mod names {
        pub use crate::names::{Identity, absolute, ensure_distinct, same_disk};
    }
}
