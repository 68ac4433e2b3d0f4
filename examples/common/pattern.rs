//! A generated scene: rings that drift over a chequered floor that turns, under film grain. Its fine
//! lines blur first as the rate falls, and the grain takes up any rate that is left.

use std::time::Duration;

pub(crate) const WIDTH: usize = 480;
pub(crate) const HEIGHT: usize = 272;
/// The grain grows from nothing on the left to this on the right, so that each step of the
/// quantiser keeps a little more of it.
const GRAIN: usize = 28;

pub(crate) struct Pattern {
    number: usize,
    wave: [u8; 256],
    /// Two pictures' worth, read from a random place each time.
    grain: Vec<u8>,
}

impl Pattern {
    pub(crate) fn new(number: usize) -> Self {
        let wave = |step: usize| {
            (120.0 + 85.0 * (step as f32 / 256.0 * std::f32::consts::TAU).sin()) as u8
        };
        Self {
            number,
            wave: std::array::from_fn(wave),
            grain: (0..2 * WIDTH * HEIGHT).map(|_| rand::random()).collect(),
        }
    }

    /// The planes of I420.
    pub(crate) fn draw(&self, time: Duration) -> Vec<u8> {
        let (seconds, mut planes) = (time.as_secs_f64(), vec![0; WIDTH * HEIGHT * 3 / 2]);
        let (luma, colours) = planes.split_at_mut(WIDTH * HEIGHT);
        let (blue, red) = colours.split_at_mut(WIDTH * HEIGHT / 4);
        let swing = |size: usize, speed: f64| {
            (size as f64 * (0.5 + 0.3 * (seconds * speed).sin())) as usize
        };
        let (centre_x, centre_y, drift) =
            (swing(WIDTH, 0.7), swing(HEIGHT, 1.1), (seconds * 60.0) as usize);
        // No block of a turning picture can be copied from the one before.
        let (sin, cos) = (seconds * 0.5).sin_cos();
        let [sin, cos] = [sin, cos].map(|part| (part * (1024.0 + 300.0 * seconds.sin())) as isize);
        let grain = &self.grain[rand::random_range(0..WIDTH * HEIGHT)..];
        for (y, (row, grain)) in luma.chunks_mut(WIDTH).zip(grain.chunks(WIDTH)).enumerate() {
            for (x, (pixel, grain)) in row.iter_mut().zip(grain).enumerate() {
                let distance = x.abs_diff(centre_x).pow(2) + y.abs_diff(centre_y).pow(2);
                *pixel = (usize::from(*grain) * GRAIN * x / (256 * WIDTH)) as u8
                    + match distance {
                        ..9000 => self.wave[(distance / 5 + 3 * drift) % 256],
                        _ => {
                            let (x, y) =
                                (x as isize - WIDTH as isize / 2, y as isize - HEIGHT as isize / 2);
                            let square = ((x * cos + y * sin) >> 15) + ((y * cos - x * sin) >> 15);
                            60 + 110 * (square & 1) as u8
                        }
                    };
            }
        }
        for (index, (blue, red)) in blue.iter_mut().zip(red.iter_mut()).enumerate() {
            let hue = 110 * self.number + index % (WIDTH / 2) / 4;
            (*blue, *red) =
                (68 + self.wave[(hue + 40) % 256] / 2, 68 + self.wave[(hue + 104) % 256] / 2);
        }
        planes
    }
}
