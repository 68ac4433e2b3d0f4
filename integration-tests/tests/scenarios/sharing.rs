//! Separate senders on one bottleneck.

use crate::{TUNED, built_in, mean_kbps};

#[test]
fn separate_connections_share_fairly() {
    for name in ["latecomer", "rfc8867-5.4", "rfc8867-5.5"] {
        for controller in TUNED {
            let results = built_in(name, controller);
            assert!(results.jain >= Some(0.95), "{name} {controller}: {:?}", results.track_kbps);
        }
    }
}

#[test]
fn beside_tcp_we_keep_a_share_and_the_queue_ends_with_it() {
    for controller in TUNED {
        let results = built_in("beside-tcp", controller);
        let kept = mean_kbps(&results, 20..100);
        assert!((750..=1950).contains(&kept), "{controller}: {kept} of 3000 kbit/s");
        let mut after = results.links[0].queue_max_ms_by_second[105..].to_vec();
        after.sort_by(f64::total_cmp);
        assert!(
            after[after.len() - 2] < 50.0 && mean_kbps(&results, 108..120) > 2700,
            "{controller}: {after:?}"
        );
    }
}
