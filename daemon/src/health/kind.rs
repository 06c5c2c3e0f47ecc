//! The kinds of notice, and how grave each is.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Info,
    Warning,
    Critical,
}

/// The gravest comes first. Scripts and alerts depend on these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    Failed,
    DataLost,
    OutOfSpace,
    RequestsStuck,
    Degraded,
    MemberStalled,
    RequestsFailing,
    ScrubDamage,
    BadBlocks,
    NeedsResync,
    ReshapeHindered,
    MemberMoved,
    LowSpace,
    CannotFlush,
    MemberSlow,
    MemberLost,
    MemberLeftOut,
    SharedDisk,
    SectorSize,
    ScrubOverdue,
    /// One that a later daemon knows.
    #[serde(other)]
    Other,
}

impl Kind {
    /// Those that follow from a status and from the requests.
    pub const NOTICES: [Self; 13] = [
        Self::Failed,
        Self::DataLost,
        Self::OutOfSpace,
        Self::RequestsStuck,
        Self::Degraded,
        Self::MemberStalled,
        Self::RequestsFailing,
        Self::ScrubDamage,
        Self::BadBlocks,
        Self::NeedsResync,
        Self::ReshapeHindered,
        Self::MemberLost,
        Self::MemberLeftOut,
    ];

    /// Those that the daemon looks for on its host.
    pub const WARNINGS: [Self; 7] = [
        Self::MemberMoved,
        Self::LowSpace,
        Self::CannotFlush,
        Self::MemberSlow,
        Self::SharedDisk,
        Self::SectorSize,
        Self::ScrubOverdue,
    ];

    /// What an array with such a notice is called, unless it is as healthy as without.
    pub fn condition(self) -> Option<&'static str> {
        Some(match self {
            Self::Failed => "failed",
            Self::DataLost | Self::ScrubDamage | Self::BadBlocks => "damaged",
            Self::OutOfSpace => "full",
            Self::RequestsStuck | Self::MemberStalled => "stuck",
            Self::Degraded => "degraded",
            Self::RequestsFailing => "failing",
            Self::NeedsResync => "unsynced",
            Self::ReshapeHindered => "hindered",
            Self::MemberMoved | Self::LowSpace | Self::CannotFlush => "at risk",
            Self::MemberSlow => "slow",
            Self::MemberLost | Self::MemberLeftOut => return None,
            Self::SharedDisk | Self::SectorSize | Self::ScrubOverdue | Self::Other => return None,
        })
    }

    pub fn severity(self) -> Severity {
        match self {
            _ if self <= Self::RequestsStuck => Severity::Critical,
            _ if self.condition().is_some() => Severity::Warning,
            _ => Severity::Info,
        }
    }
}
