//! Random draws that the sources share.

use rand::RngExt;

use crate::Random;

/// Of the noise in sizes and intervals (RFC 8593).
const LAPLACE_SCALE: f64 = 0.15;

/// One plus Laplacian noise.
pub(super) fn fluctuation(random: &mut Random) -> f64 {
    1.0 + (LAPLACE_SCALE * (exponential(random) - exponential(random))).clamp(-0.9, 0.9)
}

/// With a mean of one.
pub(crate) fn exponential(random: &mut Random) -> f64 {
    -(1.0 - random.random::<f64>()).ln()
}
