//! Letting every argument that names a disk be any path, UTF-8 or not.

use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser};
use clap::{Arg, Command};

use crate::text::name_of;

/// What such arguments are called in the help.
const VALUE_NAMES: [&str; 5] = ["MEMBER", "DISK", "NEW", "PATH", "TARGET"];

pub(crate) fn accept_any_path(command: Command) -> Command {
    command
        .mut_subcommands(accept_any_path)
        .mut_args(|arg| if names_disk(&arg) { arg.value_parser(any_path()) } else { arg })
}

pub(crate) fn any_path() -> impl TypedValueParser<Value = String> {
    OsStringValueParser::new().map(name_of)
}

fn names_disk(arg: &Arg) -> bool {
    let names = arg.get_value_names().unwrap_or_default();
    arg.get_value_parser().type_id() == ValueParser::string().type_id()
        && names.iter().any(|name| VALUE_NAMES.contains(&name.as_str()))
}
