//! Any packets and descriptors, of any codec, through a publisher and a subscriber.

#![no_main]

use integration_tests::any_packets::Case;

libfuzzer_sys::fuzz_target!(|case: Case| case.check());
