//! What forwarding costs, with real sockets, DTLS and SRTP: one publisher and many subscribers on
//! loopback, with the interceptor and without. It reads the SFU's CPU time and memory from `/proc`,
//! so it needs Linux.
//!
//! `cargo run --release -p examples --example load`

mod audience;
mod server;
mod stack;

use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use fse_interceptor::Bitrate;

use crate::stack::Mode;

/// Measures an SFU under load
#[derive(Parser)]
struct Cli {
    /// How many subscribers, for one run each
    #[arg(default_values_t = [10, 50, 100, 500], value_parser = clap::value_parser!(u16).range(1..))]
    subscribers: Vec<u16>,
    /// The published rate, at 30 frames a second
    #[arg(long, default_value = "300kbit")]
    rate: Bitrate,
    /// For how long to measure, after 5 s of warming up
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Only these kinds of SFU
    #[arg(long, value_delimiter = ',', default_value = "plain,feedback,fse")]
    only: Vec<Mode>,
    /// Be the SFU, which runs as a child process
    #[arg(long, hide = true)]
    serve: Option<Mode>,
}

/// One thread for each process, so that the SFU's figures are those of one core.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let cli = Cli::parse();
    if let Some(mode) = cli.serve {
        return server::run(mode).await;
    }
    anyhow::ensure!(cli.rate <= Bitrate::mbps(100), "the rate {} is over 100 Mbit/s", cli.rate);
    println!(
        "| Subscribers | SFU | Delivered | CPU | Subscribers per core | kB per subscriber | Delay p99, ms |"
    );
    println!("|--:|---|--:|--:|--:|--:|--:|");
    for &count in &cli.subscribers {
        for &mode in &cli.only {
            let run =
                audience::measure(mode, count, cli.rate, Duration::from_secs(cli.seconds)).await?;
            println!(
                "| {count} | {} | {:.1}% | {:.1}% | {:.0} | {:.0} | {:.1} |",
                mode.name(),
                100.0 * run.delivered,
                100.0 * run.cores,
                f64::from(count) / run.cores,
                run.memory_kb / f64::from(count),
                run.delay_p99.as_secs_f64() * 1e3,
            );
        }
    }
    Ok(())
}
