//! A generated scene: rings that drift over a chequered floor that turns, under film grain. Its fine
//! lines blur first as the rate falls, and the grain takes up any rate that is left.

use std::time::Duration;

use openh264::formats::YUVSlices;

const WIDTH: usize = 480;
const HEIGHT: usize = 272;
/// The grain grows from nothing on the left to this on the right, so that each step of the
/// quantiser keeps a little more of it.
const GRAIN: usize = 28;

pub(crate) struct Picture {
    number: usize,
    /// Each side has been halved so many times.
    halvings: usize,
    planes: [Vec<u8>; 3],
    wave: [u8; 256],
    /// Two pictures' worth, read from a random place each time.
    grain: Vec<u8>,
}

impl Picture {
    pub(crate) fn new(number: usize, halvings: usize) -> Self {
        let wave = |step: usize| {
            (120.0 + 85.0 * (step as f32 / 256.0 * std::f32::consts::TAU).sin()) as u8
        };
        Self {
            number,
            halvings,
            planes: [1, 4, 4]
                .map(|part| vec![0; (WIDTH >> halvings) * (HEIGHT >> halvings) / part]),
            wave: std::array::from_fn(wave),
            grain: (0..2 * WIDTH * HEIGHT).map(|_| rand::random()).collect(),
        }
    }

    pub(crate) fn draw(&mut self, time: Duration) -> YUVSlices<'_> {
        let (seconds, [luma, blue, red]) = (time.as_secs_f64(), &mut self.planes);
        let (halvings, width, height) =
            (self.halvings, WIDTH >> self.halvings, HEIGHT >> self.halvings);
        let swing = |size: usize, speed: f64| {
            (size as f64 * (0.5 + 0.3 * (seconds * speed).sin())) as usize
        };
        let (centre_x, centre_y, drift) =
            (swing(WIDTH, 0.7), swing(HEIGHT, 1.1), (seconds * 60.0) as usize);
        // No block of a turning picture can be copied from the one before.
        let (sin, cos) = (seconds * 0.5).sin_cos();
        let [sin, cos] = [sin, cos].map(|part| (part * (1024.0 + 300.0 * seconds.sin())) as isize);
        let grain = &self.grain[rand::random_range(0..WIDTH * HEIGHT)..];
        for (y, (row, grain)) in luma.chunks_mut(width).zip(grain.chunks(WIDTH)).enumerate() {
            for (x, (pixel, grain)) in row.iter_mut().zip(grain).enumerate() {
                let (x, y) = (x << halvings, y << halvings);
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
            let hue = 110 * self.number + ((index % (width / 2)) << halvings) / 4;
            (*blue, *red) =
                (68 + self.wave[(hue + 40) % 256] / 2, 68 + self.wave[(hue + 104) % 256] / 2);
        }
        YUVSlices::new((luma, blue, red), (width, height), (width, width / 2, width / 2))
    }
}
