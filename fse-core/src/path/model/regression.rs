//! The least-squares fit of `y` to `a * x + b * z`.

/// Sums of products.
#[derive(Debug, Default)]
pub(super) struct Regression([f64; 5]);

impl Regression {
    pub(super) fn add(&mut self, x: f64, z: f64, y: f64) {
        let products = [z * z, z * x, z * y, x * x, x * y];
        self.0.iter_mut().zip(products).for_each(|(sum, product)| *sum += product);
    }

    /// Gives this weight to all that has been added.
    pub(super) fn decay(&mut self, kept: f64) {
        self.0 = self.0.map(|sum| sum * kept);
    }

    /// The factor `a`. Values of `x` that are spread by less than `least` say little about it, so
    /// the result then shrinks towards zero.
    pub(super) fn slope(&self, least: f64) -> f64 {
        let [zz, zx, zy, xx, xy] = self.0;
        let x_per_z = zx / zz.max(1.0);
        (xy - x_per_z * zy) / (xx - x_per_z * zx + least * least)
    }
}
