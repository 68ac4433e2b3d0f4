//! Separate senders on one bottleneck.

use fse_lab::Scenario;

use crate::{TUNED, built_in, mean_kbps};

#[test]
fn separate_connections_share_fairly() {
    for name in ["latecomer", "rfc8867-5.4", "rfc8867-5.5"] {
        for controller in TUNED {
            let scenario = Scenario::built_in(name).unwrap().with_controller(controller);
            let jain = |seed| scenario.clone().with_seed(seed).run().unwrap().jain.unwrap();
            let mut indices = [1, 2, 3, 4, 5].map(jain);
            indices.sort_by(f64::total_cmp);
            assert!(indices[2] >= 0.95 && indices[0] >= 0.93, "{name} {controller}: {indices:?}");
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
