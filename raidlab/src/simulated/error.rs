use emudisk::rig::Unsuited;
use raidcore::array::{CreateError, IoError, ManageError, OpenError};
use raidcore::layout::LayoutError;

/// Why an experiment could not be run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExperimentError {
    /// The geometry cannot be laid out.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    /// The array could not be created.
    #[error(transparent)]
    Create(#[from] CreateError),
    /// The array could not be opened.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// A request failed.
    #[error(transparent)]
    Io(#[from] IoError),
    /// Too many members are missing.
    #[error("{0} cannot run with those members missing; lose fewer, or choose another level")]
    Failed(raidcore::layout::Level),
    /// The clock never moved.
    #[error("every request was served from memory, in no time; touch more of the array")]
    Instant,
    /// The rig's disks take no time.
    #[error(transparent)]
    Unsuited(#[from] Unsuited),
    /// A rebuild could not be started.
    #[error(transparent)]
    Manage(#[from] ManageError),
}
