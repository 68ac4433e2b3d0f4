//! How fast, and in how much memory, the lab runs RFC 8867 5.1 on one core.
//!
//! `cargo bench -p fse-lab --bench speed`

use std::time::Instant;

use fse_lab::Scenario;

const CASE: &str = include_str!("../scenarios/rfc8867-5.1.toml");

fn main() -> Result<(), fse_lab::Error> {
    for seconds in [100, 1000] {
        let text = CASE
            .replace("\"100s\"", &format!("\"{seconds}s\""))
            .replace("\"99s\"", &format!("\"{}s\"", seconds - 1));
        let scenario: Scenario = text.parse()?;
        let mut times = Vec::new();
        for _ in 0..5 {
            let start = Instant::now();
            std::hint::black_box(scenario.run()?);
            times.push(start.elapsed());
        }
        times.sort();
        let speed = f64::from(seconds) / times[2].as_secs_f64();
        println!(
            "{seconds:>4} s of virtual time: {:.0?}, {speed:.0} times real time, peak memory {}",
            times[2],
            peak_memory()
        );
    }
    Ok(())
}

fn peak_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap_or("unknown on this system")
        .trim()
        .to_owned()
}
