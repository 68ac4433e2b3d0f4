//! What happens to a packet after the bottleneck.

use std::f64::consts::TAU;
use std::time::Duration;

use rand::RngExt;

use super::LinkConfig;
use super::config::until_multiple;
use crate::random::Random;

#[derive(Debug)]
pub(super) struct Wire {
    random: Random,
    in_burst: bool,
    last_arrival: Duration,
}

impl Wire {
    pub(super) fn new(random: Random) -> Self {
        Self { random, in_burst: false, last_arrival: Duration::ZERO }
    }

    pub(super) fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.random.random::<f64>() < probability
    }

    /// When a packet that left the bottleneck at `left` arrives, unless it is lost.
    pub(super) fn arrival(
        &mut self,
        config: &LinkConfig,
        left: Duration,
        serial: Duration,
    ) -> Option<Duration> {
        let loss = config.loss.at(left);
        let probability = match self.in_burst {
            _ if config.burst == 1.0 || loss == 0.0 || loss == 1.0 => loss,
            true => (1.0 - 1.0 / config.burst).max(2.0 - 1.0 / loss),
            false => loss / (config.burst * (1.0 - loss)),
        };
        self.in_burst = self.chance(probability);

        let (jitter, spacing) = match config.jitter_deviation {
            _ if config.jitter.is_zero() => Default::default(),
            None => (config.jitter.mul_f64(self.random.random()), Duration::ZERO),
            // RFC 8868, sections 4.5.2 and 4.5.3.
            Some(deviation) => (deviation.mul_f64(self.normal().abs()).min(config.jitter), serial),
        };
        let arrival = left
            .saturating_add(until_multiple(left, config.batch) + config.delay.at(left) + jitter);
        self.last_arrival = arrival.max(self.last_arrival.saturating_add(spacing));
        let held = if self.chance(config.reorder.0) { config.reorder.1 } else { Duration::ZERO };
        (!self.in_burst).then_some(self.last_arrival.saturating_add(held))
    }

    /// Box and Muller's method.
    fn normal(&mut self) -> f64 {
        let (u, v): (f64, f64) = self.random.random();
        (-2.0 * (1.0 - u).ln()).sqrt() * (TAU * v).cos()
    }
}
