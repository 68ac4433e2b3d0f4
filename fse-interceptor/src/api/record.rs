//! The flight recorder's part of [`Control`].

use std::io::{self, Write};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::Control;

impl Control {
    /// Starts the flight recorder, which keeps the connection's last `keep` in memory, and at most
    /// 32 MB. It replaces any earlier recording.
    ///
    /// A recording holds sizes, times, feedback, settings and decisions. It holds no payload, keys
    /// or addresses. `fse-lab replay` draws it, and runs the engine again on one that still holds the
    /// connection's start. For that, call this before the PeerConnection has any track or input.
    pub fn record(&self, keep: Duration) {
        self.replace_sink(Some(self.new_sink(Some(keep))));
    }

    /// What [`record`](Self::record) has kept, as the bytes of a file. It lacks up to the last
    /// half second while the connection runs, and is whole once that has closed.
    pub fn recording(&self) -> Option<Vec<u8>> {
        self.sink()?.snapshot()
    }

    /// As [`record`](Self::record), but a new thread streams the recording to `writer`. The thread
    /// ends with the connection or the recording, or with the writer's first error. It also ends once
    /// the connection has sent and heard nothing for a minute, or has not come up in ten.
    ///
    /// Media never waits for the writer. If that falls 32 MB behind, the recording has a gap. The
    /// error here is that of starting the thread.
    pub fn record_to(
        &self,
        writer: impl Write + Send + 'static,
    ) -> io::Result<JoinHandle<io::Result<()>>> {
        let sink = self.new_sink(None);
        let (thread, own) = (std::thread::Builder::new(), sink.clone());
        let thread = thread.name("fse-recorder".to_owned()).spawn(move || own.stream(writer))?;
        self.replace_sink(Some(sink));
        Ok(thread)
    }

    /// Ends the recording without its last half second, and forgets what was kept in memory.
    pub fn stop_recording(&self) {
        self.replace_sink(None);
    }
}
