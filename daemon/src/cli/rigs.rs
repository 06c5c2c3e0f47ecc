//! `raidd rigs`.

use std::process::ExitCode;

use emudisk::rig::Rig;

use super::output::{self, Table};

/// List the built-in rigs, print one as TOML, or check a rig file
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd rigs
  raidd rigs cheetah-ultra1 > mine.toml    # then edit it, and pass --rig mine.toml
  raidd rigs mine.toml --json")]
pub struct Args {
    /// A built-in rig or a rig file to check and print
    rig: Option<String>,
    /// Print JSON, with every default filled in
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(name) = &args.rig {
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
