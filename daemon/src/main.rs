//! The `raidd` binary.

fn main() -> std::process::ExitCode {
    raidd::cli::main()
}
