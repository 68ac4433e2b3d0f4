use fse_core::Bitrate;

/// One report's inputs to the signal.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Measurement {
    pub(crate) d_tilde: f64,
    pub(crate) loss: f64,
    pub(crate) marked: f64,
    pub(crate) r_recv: Bitrate,
    /// rmode = 0.
    pub(crate) ramp_up: bool,
}
