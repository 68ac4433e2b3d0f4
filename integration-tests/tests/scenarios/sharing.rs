//! Separate senders on one bottleneck.

use fse_lab::Scenario;

use crate::{TUNED, built_in, longest_queue_ms, mean_kbps, scenario};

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

#[test]
fn a_bbr_download_fills_a_link_without_filling_its_buffer_and_leaves_us_some() {
    let link = "duration = '40s'\nlink = { capacity = '6Mbit', delay = '20ms', queue = '600ms' }\n\
                cross = [{ kind = 'bbr', start = '5s' }]";
    let alone = scenario(&format!("{link}\ntrack = [{{ kind = 'audio' }}]")).run().unwrap();
    let queue = longest_queue_ms(&alone, 15..40);
    assert!(alone.cross[0].kbps > 4500 && queue < 150.0, "{:?}, {queue} ms", alone.cross);
    for controller in TUNED {
        let both =
            scenario(&format!("{link}\ntrack = [{{}}]")).with_controller(controller).run().unwrap();
        let (ours, theirs) = (both.track_kbps[0], both.cross[0].kbps);
        assert!(ours > 300 && theirs > 2000, "{controller}: {ours} and {theirs} kbit/s");
    }
}
