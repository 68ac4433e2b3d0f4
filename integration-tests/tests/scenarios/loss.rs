//! What the viewer sees on lossy links.

use crate::scenario;

/// The use and the seconds frozen of 40.
fn run(loss: &str, burst: u32, delay_ms: u32, connection: &str) -> (f64, f64) {
    let text = format!(
        "duration = '40s'\n[link]\ncapacity = '2Mbit'\ndelay = '{delay_ms}ms'\nloss = '{loss}'\n\
         loss_burst = '{burst} packets'\n[[connection]]\n{connection}\n[[track]]\nmax = '3Mbit'"
    );
    let results = scenario(&text).run().unwrap();
    (results.media_use, results.tracks[0].frozen_s)
}

#[track_caller]
fn assert_plays((used, frozen): (f64, f64), least_use: f64, most_frozen: f64) {
    assert!(used >= least_use && frozen <= most_frozen, "use {used}, frozen {frozen} s");
}

#[test]
fn repairs_keep_the_picture_moving_on_a_short_path() {
    assert_plays(run("3%", 1, 40, ""), 0.85, 0.5);
    assert_plays(run("4%", 3, 15, ""), 0.75, 0.5);
    assert_plays(run("3%", 1, 15, "rtx = false"), 0.85, 0.5);
}

#[test]
fn fec_keeps_it_moving_on_a_long_path() {
    for connection in ["", "feedback = 'rfc8888'", "rtx = false"] {
        assert_plays(run("5%", 1, 100, connection), 0.6, 2.0);
    }
    assert_plays(run("2%", 3, 100, ""), 0.6, 3.0);
}

#[test]
fn repeats_keep_it_moving_if_the_receiver_has_no_fec() {
    assert_plays(run("5%", 1, 100, "fec = false"), 0.42, 5.0);
}
