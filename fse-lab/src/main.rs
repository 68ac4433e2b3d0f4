//! The `fse-lab` command.

fn main() -> std::process::ExitCode {
    fse_lab::cli::main()
}
