//! What several examples share: their flags, logging, sources of video and its viewers.

mod audience;
mod camera;
mod extras;
mod page;
mod pattern;
mod recording;
// Depending on the lab instead would build its simulator.
#[path = "../../fse-lab/src/scaffolding/mod.rs"]
mod scaffolding;
mod y4m;

pub use audience::{Audience, Frame};
pub use camera::{Camera, Picture};
pub use extras::Extras;
pub use page::{TracksRequest, answer_page, page_state};
pub use recording::Recording;
pub use scaffolding::*;
