//! Any order of binds, sends, feedback, stalls and handle calls.

#![no_main]

use integration_tests::any_order::Case;

libfuzzer_sys::fuzz_target!(|case: Case| case.check());
