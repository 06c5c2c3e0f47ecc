//! `raidd generate`: man pages and shell completions, from the same definitions as `--help`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::{Cli, output};

/// Write man pages and shell completions
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd generate man ~/.local/share/man/man1
  source <(raidd generate completions bash)")]
pub(crate) struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(Debug, clap::Subcommand)]
enum What {
    /// Write a man page for each command, and list the files
    #[command(after_help = "Example:\n  raidd generate man ~/.local/share/man/man1")]
    Man {
        /// Where the pages go; it is made if it is missing
        directory: PathBuf,
    },
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(raidd generate completions bash)")]
    Completions {
        /// The shell that will read it
        shell: Shell,
    },
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.what {
        What::Man { directory } => {
            fs::create_dir_all(&directory)
                .with_context(|| format!("cannot make the directory {}", directory.display()))?;
            let mut root = Cli::command().disable_help_subcommand(true);
            root.build();
            write_pages(&root, &directory)?;
        }
        What::Completions { shell } => {
            // Writing straight to stdout would panic if it were closed.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "raidd", &mut script);
            output::print(String::from_utf8(script)?)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Writes the pages of `command` and of every command below it.
fn write_pages(command: &Command, directory: &Path) -> anyhow::Result<()> {
    let man = Man::new(command.clone().after_help(None).after_long_help(None))
        .source(concat!("raidd ", env!("CARGO_PKG_VERSION")))
        .manual("raidd manual");
    let mut page = Vec::new();
    man.render(&mut page)?;
    page.extend(closing_sections(command).to_roff().bytes());

    let path = directory.join(man.get_filename());
    fs::write(&path, page).with_context(|| format!("cannot write {}", path.display()))?;
    output::print(path.display())?;
    let mut shown = command.get_subcommands().filter(|below| !below.is_hide_set());
    shown.try_for_each(|below| write_pages(below, directory))
}

/// The text after the options, line for line: filled, its examples would run together.
fn closing_sections(command: &Command) -> Roff {
    let mut roff = Roff::new();
    let text = command.get_after_long_help().or(command.get_after_help());
    let text = text.map(ToString::to_string).unwrap_or_default();
    for (index, line) in text.lines().enumerate() {
        let heading = line.strip_suffix(':').filter(|_| !line.starts_with(' '));
        if heading.is_some() || index == 0 {
            roff.control("SH", [heading.unwrap_or("Notes").to_uppercase().as_str()]);
            roff.control("nf", []);
        }
        if heading.is_none() {
            roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
        }
    }
    roff.control("SH", ["SEE ALSO"]).text([roman("raidd(1), mdadm(8), nbd-client(8)")]);
    roff
}
