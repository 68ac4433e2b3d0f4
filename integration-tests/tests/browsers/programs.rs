//! The examples, as processes.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Killed when dropped.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::null()).spawn().unwrap())
    }

    /// Kills it, and returns what it wrote to its standard error, which must be piped.
    pub(crate) fn log(mut self) -> String {
        self.0.kill().unwrap();
        std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) fn example(name: &str) -> Command {
    // `cargo test --workspace` has built them already, but a run of this test alone has not.
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--quiet", "--workspace", "--examples"]);
        // The variables that describe this package would make cargo run build scripts again.
        for (name, _) in std::env::vars()
            .filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
        {
            cargo.env_remove(name);
        }
        cargo.args(cfg!(feature = "gstreamer").then_some("--features=integration-tests/gstreamer"));
        cargo.args((!cfg!(debug_assertions)).then_some("--release"));
        // With other features than the tests had, this would build most dependencies again.
        let is_built = std::env::var_os("FSE_EXAMPLES_ARE_BUILT").is_some();
        assert!(is_built || cargo.status().unwrap().success());
        std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples")
    });
    let mut command = Command::new(FOLDER.join(name));
    command.env_remove("FSE_TOKEN").env_remove("RUST_LOG");
    command
}

/// Runs a command that must fail, and returns its message.
#[track_caller]
pub(crate) fn failure(command: &mut Command) -> String {
    let mut process = Process::start(command.stdout(Stdio::null()).stderr(Stdio::piped()));
    wait_until("it ends", || process.0.try_wait().unwrap().is_some());
    assert!(!process.0.wait().unwrap().success());
    process.log()
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(30), "it never held that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) struct Server {
    /// As printed, with the token if there is one.
    pub(crate) page: String,
    pub(crate) process: Process,
}

impl Server {
    pub(crate) fn start(name: &str, flags: &[&str]) -> Self {
        Self::run(example(name).args(flags))
    }

    pub(crate) fn run(command: &mut Command) -> Self {
        Self::listening(command.args(["--listen", "127.0.0.1:0"]))
    }

    /// A command that already has its address.
    pub(crate) fn listening(command: &mut Command) -> Self {
        Self::of(Process::start(command.stdout(Stdio::piped())))
    }

    /// A process whose standard output is piped.
    pub(crate) fn of(mut process: Process) -> Self {
        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        Self { page: line.trim().strip_prefix("Open ").unwrap().to_owned(), process }
    }

    /// Empty if it has none.
    pub(crate) fn token(&self) -> &str {
        self.page.split_once("#token=").unwrap_or_default().1
    }

    /// The `client` example, to publish to a path of this server.
    pub(crate) fn publisher(&self, path: &str) -> Command {
        let mut client = example("client");
        client.args(["--whip", &self.url(path)]).env("FSE_TOKEN", self.token());
        client.stdout(Stdio::null());
        client
    }

    pub(crate) fn url(&self, path: &str) -> String {
        self.page.split('/').take(3).collect::<Vec<_>>().join("/") + path
    }
}

/// Encoders and browsers need the processor to themselves.
pub(crate) fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}
