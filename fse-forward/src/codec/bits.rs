//! Reads and writes fields of any width, most significant bit first. A read gives `None` past the end.

pub(super) struct Bits<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Bits<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    /// How many whole bytes have been read.
    pub(super) fn position(&self) -> usize {
        self.at / 8
    }

    /// How many bits have been read.
    pub(super) fn offset(&self) -> usize {
        self.at
    }

    pub(super) fn flag(&mut self) -> Option<bool> {
        let bit = self.bytes.get(self.at / 8)? >> (7 - self.at % 8) & 1;
        self.at += 1;
        Some(bit == 1)
    }

    pub(super) fn flags<const N: usize>(&mut self) -> Option<[bool; N]> {
        let all = self.take(N)?;
        Some(std::array::from_fn(|at| all >> (N - 1 - at) & 1 == 1))
    }

    /// Up to 32 bits.
    pub(super) fn take(&mut self, width: usize) -> Option<u32> {
        (0..width).try_fold(0, |value: u32, _| Some(value << 1 | u32::from(self.flag()?)))
    }

    pub(super) fn skip(&mut self, width: usize) -> Option<()> {
        self.at += width;
        (self.at <= self.bytes.len() * 8).then_some(())
    }

    /// The dependency descriptor's `ns(count)`: a value under `count`, which is at least 1.
    pub(super) fn one_of(&mut self, count: u32) -> Option<u32> {
        let width = count.ilog2() as usize;
        let (short, value) = ((2 << width) - count, self.take(width)?);
        if value < short { Some(value) } else { Some(2 * value + self.take(1)? - short) }
    }

    /// H.264's `ue(v)`.
    pub(super) fn golomb(&mut self) -> Option<u32> {
        for zeros in 0..31 {
            if self.flag()? {
                return Some((1 << zeros) - 1 + self.take(zeros)?);
            }
        }
        None
    }
}

#[derive(Default)]
pub(super) struct Writer {
    /// The last one is filled up with zeros.
    pub(super) bytes: Vec<u8>,
    len: usize,
}

impl Writer {
    /// Adds the low `width` bits of a value.
    pub(super) fn put(&mut self, value: u32, width: usize) {
        for at in (0..width).rev() {
            self.bytes.resize(self.len / 8 + 1, 0);
            self.bytes[self.len / 8] |= (value >> at & 1).to_le_bytes()[0] << (7 - self.len % 8);
            self.len += 1;
        }
    }

    /// Adds a range of the bits of some bytes.
    pub(super) fn copy(&mut self, bytes: &[u8], bits: std::ops::Range<usize>) {
        bits.for_each(|at| self.put(u32::from(bytes[at / 8] >> (7 - at % 8)), 1));
    }
}
