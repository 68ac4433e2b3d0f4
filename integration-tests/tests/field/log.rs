//! The warnings that a test causes.

use std::cell::RefCell;
use std::io::{self, Write};

thread_local! {
    static LOG: RefCell<Option<String>> = const { RefCell::new(None) };
}

struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| {
            log.iter_mut().for_each(|it| *it += &String::from_utf8_lossy(bytes))
        });
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The warnings with these `words` that `run` causes. The subscriber is global, since `tracing` may
/// not ask a thread's own about an event that another thread has met first.
pub(crate) fn warnings(words: &str, run: impl FnOnce()) -> Vec<String> {
    let subscriber =
        tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_ansi(false);
    let _ = tracing::subscriber::set_global_default(subscriber.with_writer(|| Log).finish());
    LOG.set(Some(String::new()));
    run();
    let log = LOG.take().unwrap();
    log.lines().filter(|line| line.contains(words)).map(str::to_owned).collect()
}
