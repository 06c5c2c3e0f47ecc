//! The rigs in `rigs/`. One that shares its mechanism with another takes it from `rigs/drives/`.

use super::Rig;

macro_rules! rig {
    ($name:literal $(, $drive:literal)?) => {
        (
            $name,
            concat!(
                include_str!(concat!("../../rigs/", $name, ".toml"))
                $(, "\n", include_str!(concat!("../../rigs/drives/", $drive, ".toml")))?
            ),
        )
    };
}

const RIGS: [(&str, &str); 16] = [
    rig!("wren-sparc20"),
    rig!("barracuda-alpha", "barracuda-4lp"),
    rig!("cheetah-ultra1", "cheetah-4lp"),
    rig!("cheetah-sparc20", "cheetah-4lp"),
    rig!("cheetah-disksim"),
    rig!("barracuda-disksim", "barracuda-4lp"),
    rig!("hp97560"),
    rig!("amdahl-6380a"),
    rig!("lightning"),
    rig!("fujitsu"),
    rig!("future-disk"),
    rig!("sata-7200"),
    rig!("nearline-8t"),
    rig!("sata-ssd"),
    rig!("nvme-ssd"),
    rig!("instant"),
];

pub(super) fn text(name: &str) -> Option<&'static str> {
    RIGS.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}

impl Rig {
    /// The names that [`Rig::load`] knows without a file.
    pub fn builtin_names() -> impl Iterator<Item = &'static str> {
        RIGS.iter().map(|(name, _)| *name)
    }
}
