//! Capacity traces and frame traces in any encoding, and a second's run on those that are accepted.

#![no_main]

const SCENARIOS: [&str; 2] = [
    "duration = '1s'\nlink = { trace = 'trace_400.txt' }\ntrack = [{ max = '1Mbit' }]",
    "duration = '1s'\nlink = { capacity = '1Mbit' }\ntrack = [{ frames = '.' }]",
];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("scenario.toml");
    std::fs::write(folder.path().join("trace_400.txt"), bytes).unwrap();
    for text in SCENARIOS {
        std::fs::write(&file, text).unwrap();
        if let Ok(scenario) = fse_lab::Scenario::from_file(&file) {
            scenario.run().unwrap();
        }
    }
});
