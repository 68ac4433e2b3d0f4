//! The examples' `--record`.

use std::fs::{self, File, Metadata};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use fse_interceptor::unstable::Recording;
use tempfile::TempDir;

use crate::http::{SDP, offer, post};
use crate::programs::{Process, Server, example, failure, wait_until};

const LIMIT: u64 = 1_000_000_000;

fn recording_server(name: &str, folder: &Path) -> Server {
    Server::run(example(name).arg("--record").arg(folder).stderr(Stdio::piped()))
}

fn files(folder: &TempDir) -> Vec<Metadata> {
    fs::read_dir(folder).unwrap().map(|file| file.unwrap().metadata().unwrap()).collect()
}

/// A folder with room for so many bytes more. Its one file is sparse.
fn folder_with_room(room: u64) -> TempDir {
    let folder = TempDir::new().unwrap();
    File::create(folder.path().join("old.fse")).unwrap().set_len(LIMIT - room).unwrap();
    folder
}

#[test]
fn only_sessions_are_recorded_and_only_their_owner_can_read_them() {
    for name in ["client", "sfu"] {
        let folder = TempDir::new().unwrap();
        let server = recording_server(name, folder.path());
        assert_eq!(post(&server, "/whep", SDP, &offer(1).replace("a=ice-pwd", "a=x")).status, 400);
        assert_eq!(files(&folder).len(), 0, "{name}");
        assert_eq!(post(&server, "/whep", SDP, &offer(1)).status, 201);
        wait_until("a recording has begun", || files(&folder).iter().any(|file| file.len() > 0));
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&files(&folder)[0]) & 0o777, 0o600);
    }
}

#[test]
fn a_bad_folder_is_refused_at_the_start_and_later_only_costs_the_recording() {
    let folder = TempDir::new().unwrap();
    let server = recording_server("sfu", folder.path());
    fs::remove_dir(&folder).unwrap();
    assert_eq!(post(&server, "/whep", SDP, &offer(1)).status, 201);
    assert!(server.process.log().contains("is not recorded"));
    let refusal = failure(example("sfu").arg("--record").arg(folder.path()));
    assert!(refusal.contains("no file can be written"), "{refusal}");
}

#[test]
fn a_full_folder_gets_no_recording_until_it_has_room_again() {
    let folder = folder_with_room(0);
    let server = recording_server("sfu", folder.path());
    assert_eq!(post(&server, "/whep", SDP, &offer(1)).status, 201);
    assert_eq!(files(&folder).len(), 1);
    fs::remove_file(folder.path().join("old.fse")).unwrap();
    assert_eq!(post(&server, "/whep", SDP, &offer(1)).status, 201);
    assert_eq!(files(&folder).len(), 1);
    assert!(server.process.log().contains("limit of 1 GB"));
}

#[test]
fn a_recording_stops_at_the_limit_and_the_call_goes_on() {
    let (folder, sfu) = (folder_with_room(3000), Server::start("sfu", &[]));
    let mut command = sfu.publisher("/whip");
    command.args(["--track", "low:300kbit", "--record"]).arg(folder.path());
    let mut client = Process::start(command.stderr(Stdio::piped()));
    let log = BufReader::new(client.0.stderr.take().unwrap());
    let warned = std::thread::spawn(|| {
        log.lines().map_while(Result::ok).any(|it| it.contains("limit of 1 GB"))
    });
    wait_until("it warns", || warned.is_finished());
    assert!(warned.join().unwrap() && client.0.try_wait().unwrap().is_none());
    let size: u64 = files(&folder).iter().map(Metadata::len).sum();
    assert!((LIMIT - 2900..=LIMIT).contains(&size), "{size}");
}

#[test]
fn ctrl_c_ends_a_publishers_session_and_leaves_its_recording_whole() {
    let (folder, sfu) = (TempDir::new().unwrap(), Server::start("sfu", &[]));
    let mut command = sfu.publisher("/whip");
    let mut client =
        Process::start(command.args(["--track", "low:300kbit", "--record"]).arg(folder.path()));
    wait_until("media flows", || files(&folder).iter().any(|file| file.len() > 3000));
    Command::new("sh").args(["-c", &format!("kill -INT {}", client.0.id())]).status().unwrap();
    wait_until("it ends", || client.0.try_wait().unwrap().is_some());
    assert!(client.0.wait().unwrap().success());
    let file = fs::read(fs::read_dir(&folder).unwrap().next().unwrap().unwrap().path()).unwrap();
    let recording = Recording::open(&file).unwrap();
    assert!(recording.from_start && !recording.cut_short);
}
