use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

/// Prints this project's warnings, or what `RUST_LOG` asks for. Does nothing if the program
/// already has a `tracing` subscriber.
pub fn log_to_stderr() {
    // The stacks log every duplicate packet as a warning.
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new("off,fse_lab=warn,fse_net=warn,fse_interceptor=warn"));
    let _ = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .try_init();
}
