//! Tracks that `fse-forward` takes from simulcast publishers.

use crate::{TUNED, built_in};

#[test]
fn four_publishers_fill_a_stepping_link_and_none_is_frozen_for_over_a_second() {
    for controller in TUNED {
        let results = built_in("sfu-temporal", controller);
        let frozen: Vec<_> = results.tracks.iter().map(|track| track.frozen_s).collect();
        assert!(
            results.media_use >= 0.8 && frozen.iter().all(|&it| it <= 1.0),
            "{controller}: {} {frozen:?}",
            results.media_use
        );
    }
}
