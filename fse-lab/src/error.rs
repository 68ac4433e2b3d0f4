/// Why the lab could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A scenario or a trace is wrong.
    #[error("{file}:{line}: {message}")]
    #[non_exhaustive]
    File {
        /// The file's path, or a built-in scenario's name.
        file: String,
        /// Counted from 1.
        line: usize,
        /// The value at fault, and what would be right.
        message: String,
    },
    /// An argument is wrong. The text names it.
    #[error("{0}")]
    Invalid(String),
    /// A file or a socket failed.
    #[error("{what}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        what: String,
        /// What the system said.
        cause: std::io::Error,
    },
    /// A WebRTC stack failed.
    #[error("WebRTC: {0}")]
    Stack(Box<dyn std::error::Error + Send + Sync>),
    /// A link or a PeerConnection failed.
    #[error(transparent)]
    Net(#[from] fse_net::Error),
}

impl Error {
    pub(crate) fn file(file: String, line: usize, message: String) -> Self {
        Self::File { file, line, message }
    }

    pub(crate) fn io(what: impl ToString) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| Self::Io { what: what.to_string(), cause }
    }

    pub(crate) fn stack(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Stack(cause.into())
    }
}
