//! `raidd restore-superblock`.

use std::process::ExitCode;

use raidcore::Array;
use serde::Serialize;

use super::output::{self, Table};
use crate::disks::Access;
use crate::names;
use crate::service::{member, runtime};

/// Put back superblocks that have been overwritten
///
/// raidd keeps a copy of each member's superblock further into the member. A member whose
/// superblock is intact is not changed.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  raidd restore-superblock a.img b.img c.img")]
pub(crate) struct Args {
    /// The members of a stopped array
    #[arg(value_name = "MEMBER", required = true)]
    members: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Outcome<'a> {
    path: &'a str,
    restored: bool,
    error: Option<String>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let members = names::without_empty_roles(&args.members);
    let outcomes = runtime::block_on(restore(&members))?;
    output::report(args.json, &serde_json::json!({ "members": outcomes }), || {
        let mut table = Table::new(["MEMBER", "SUPERBLOCK"]);
        for outcome in &outcomes {
            let fine = if outcome.restored { "restored" } else { "intact" };
            table.row([outcome.path, outcome.error.as_deref().unwrap_or(fine)]);
        }
        table
    })?;
    let failures = outcomes.iter().filter(|outcome| outcome.error.is_some()).count();
    anyhow::ensure!(failures == 0, "{failures} of {} could not be restored", outcomes.len());
    Ok(ExitCode::SUCCESS)
}

async fn restore(members: &[String]) -> anyhow::Result<Vec<Outcome<'_>>> {
    let mut outcomes = Vec::new();
    for (path, disk) in members.iter().zip(member::open_all(members, Access::ReadWrite).await?) {
        let result = Array::restore_superblock(&disk).await;
        let restored = matches!(result, Ok(true));
        outcomes.push(Outcome {
            path,
            restored,
            error: result.err().map(|error| error.to_string()),
        });
    }
    Ok(outcomes)
}
