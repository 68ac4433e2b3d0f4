//! What every session shares: who is publishing, and who speaks.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use examples::Extras;
use fse_forward::ActiveSpeaker;
use fse_net::sfu::{Setup, Track};

pub(crate) struct Room {
    pub(crate) for_publishers: Setup,
    pub(crate) for_viewers: Setup,
    pub(crate) extras: Extras,
    /// The tracks, in the order of their arrival.
    pub(crate) present: Mutex<(Vec<Track>, ActiveSpeaker)>,
}

impl Room {
    fn lock(&self) -> MutexGuard<'_, (Vec<Track>, ActiveSpeaker)> {
        let mut present = self.present.lock().unwrap_or_else(PoisonError::into_inner);
        present.0.retain(|track| !track.has_ended());
        present
    }

    pub(crate) fn add(&self, track: Track) {
        self.lock().0.push(track);
    }

    /// The tracks, and the speaker's voice among them.
    pub(crate) fn look(&self) -> (Vec<Track>, Option<Track>) {
        let (tracks, speaker) = &mut *self.lock();
        (tracks.clone(), speaker.update(Instant::now(), &*tracks).cloned())
    }
}
