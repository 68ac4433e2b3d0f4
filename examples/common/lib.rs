//! What several examples share: their flags, logging and synthetic video.

mod extras;
mod recording;
// Depending on the lab instead would build its simulator.
#[path = "../../fse-lab/src/scaffolding/mod.rs"]
mod scaffolding;

pub use extras::Extras;
pub use recording::Recording;
pub use scaffolding::*;
