//! `raidd rigs`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use emudisk::rig::{DisksimImport, Rig};

use super::output::{self, Table};

/// List the built-in rigs, print one as TOML, check a rig file, or import one from DiskSim
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd rigs
  raidd rigs cheetah-ultra1 > mine.toml    # then edit it, and pass --rig mine.toml
  raidd rigs mine.toml --json
  raidd rigs --from-disksim atlas10k.parv > atlas.toml")]
pub(crate) struct Args {
    /// A built-in rig or a rig file to check and print
    rig: Option<String>,
    /// Print the rig of a drive that DiskSim 4.0's parameter files describe
    #[arg(long, value_name = "FILE.parv", conflicts_with = "rig")]
    from_disksim: Option<PathBuf>,
    /// Print JSON, with every default filled in
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(path) = &args.from_disksim {
        import(path, args.json)?;
    } else if let Some(name) = &args.rig {
        match Rig::source(name) {
            Ok(text) => output::report(args.json, &Rig::from_toml(&text, name)?, || &text)?,
            Err(_) if name.contains(',') => {
                let mix = Rig::load(name)?;
                output::report(args.json, &mix.kinds(), || list(mix.kinds()))?;
            }
            Err(error) => return Err(error.into()),
        }
    } else {
        let rigs = Rig::builtin_names().map(Rig::load).collect::<Result<Vec<_>, _>>()?;
        output::report(args.json, &rigs, || list(&rigs))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn import(path: &Path, json: bool) -> anyhow::Result<()> {
    let DisksimImport { rig, ignored, .. } = DisksimImport::read(path)?;
    if !ignored.is_empty() {
        let keys = ignored.join("`, `");
        output::note(format_args!("Left out, since a rig has no such mechanism: `{keys}`."));
    }
    output::report(json, &rig, || rig.to_toml())
}

fn list(rigs: &[Rig]) -> Table {
    let mut table = Table::new(["NAME", "VALIDATED", "CAPACITY", "RPM", "SEEK", "DESCRIPTION"]);
    for rig in rigs {
        let of_platters = |text: String| if rig.has_platters() { text } else { "-".into() };
        table.row([
            rig.name.clone(),
            if rig.validated { "yes" } else { "no" }.into(),
            output::bytes(rig.drive.capacity_bytes()),
            of_platters(format!("{:.0}", rig.drive.rpm)),
            of_platters(format!("{:.1} ms", rig.drive.mean_seek_ms())),
            rig.description.clone(),
        ]);
    }
    table
}
