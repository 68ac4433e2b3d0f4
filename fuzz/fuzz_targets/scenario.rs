//! Scenario files. `fse-lab/scenarios` makes a good first corpus.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    // These keys would open whatever path the fuzzer makes up. The `trace` target covers them.
    let lower = text.to_lowercase();
    if !lower.contains("trace") && !lower.contains("frames") {
        let _ = text.parse::<fse_lab::Scenario>().map_err(|error| error.to_string());
    }
});
