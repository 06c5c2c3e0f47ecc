//! Sets of roles, and which of them an array can lose.

use raidcore::Role;
use raidcore::layout::Geometry;

/// Two geometries, since an array in mid-reshape needs enough members for both.
#[derive(Clone, Copy)]
pub(super) struct Geometries(pub [Geometry; 2]);

impl Geometries {
    pub(crate) fn roles(&self) -> Roles {
        Roles(Roles::all(&self.0[0]).0 | Roles::all(&self.0[1]).0)
    }

    pub(crate) fn have_parity(&self) -> bool {
        self.0.iter().any(|geometry| geometry.level.has_parity())
    }
}

/// A set of roles.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Roles(u64);

impl Roles {
    pub(crate) fn all(geometry: &Geometry) -> Self {
        Self((1 << geometry.members) - 1)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn contains(self, role: Role) -> bool {
        self.0 >> role.0 & 1 == 1
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Role> {
        (0..(u64::BITS - self.0.leading_zeros()) as usize)
            .map(Role)
            .filter(move |&r| self.contains(r))
    }

    pub(crate) fn with(self, role: Role) -> Self {
        Self(self.0 | 1 << role.0)
    }

    pub(crate) fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    /// Whether these roles alone hold all the data.
    pub(crate) fn suffice(self, geometries: Geometries) -> bool {
        geometries.0.iter().all(|geometry| geometry.survives(|role| self.contains(role)))
    }

    /// Every set of roles that may be lost when these are sound, the empty one first.
    pub(crate) fn tolerated_losses(self, geometries: Geometries) -> impl Iterator<Item = Self> {
        (0..=geometries.roles().0)
            .map(Self)
            .filter(move |&lost| self.without(lost).suffice(geometries))
    }

    /// The roles of which any one may be lost when these are sound.
    pub(crate) fn expendable(self, geometries: Geometries) -> Vec<Role> {
        let is_expendable = |&role: &Role| self.without(role.into()).suffice(geometries);
        geometries.roles().iter().filter(is_expendable).collect()
    }
}

impl From<Role> for Roles {
    fn from(role: Role) -> Self {
        Self::default().with(role)
    }
}

impl std::fmt::Debug for Roles {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.iter().map(|role| role.0)).finish()
    }
}

impl FromIterator<Role> for Roles {
    fn from_iter<I: IntoIterator<Item = Role>>(roles: I) -> Self {
        roles.into_iter().fold(Self::default(), Self::with)
    }
}
