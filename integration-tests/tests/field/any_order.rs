//! Seeded orders of events for [`Case::check`].

use arbitrary::{Arbitrary, Unstructured};
use integration_tests::any_order::Case;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    // The allocation counter aborts after 64 panics on one thread, so shrinking stops before that.
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(8699), failure_persistence: None, max_shrink_iters: 60, ..ProptestConfig::default() })]

    #[test]
    fn rates_and_memory_stay_bounded_and_no_packet_goes_missing(
        bytes in prop::collection::vec(any::<u8>(), 0..700),
    ) {
        Case::arbitrary_take_rest(Unstructured::new(&bytes)).unwrap().check();
    }
}
