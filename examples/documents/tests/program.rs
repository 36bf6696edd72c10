//! The program, tried as a new user would.
#![cfg(unix)]

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
};

/// Starts the service, runs the lines that it prints, and gives their output.
fn tour(database: &Path) -> String {
    let mut service = Command::new(env!("CARGO_BIN_EXE_documents"))
        .args(["127.0.0.1:0", "--database"])
        .arg(database)
        .env_remove("SENTINEL_URL")
        .env_remove("DUAR_URL")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();

    let lines = BufReader::new(service.stdout.as_mut().unwrap()).lines();
    let lines = lines
        .map(Result::unwrap)
        .take_while(|line| !line.starts_with("# Serving"));
    let script = Vec::from_iter(lines).join("\n");
    let output = Command::new("sh")
        .args(["-c", &script])
        .env("no_proxy", "*")
        .output();

    service.kill().unwrap();
    service.wait().unwrap();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

#[test]
fn the_printed_lines_work_and_a_database_file_outlasts_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let database = folder.path().join("documents.db");

    let first = tour(&database);
    let second = tour(&database);

    for output in [&first, &second] {
        let statuses = Vec::from_iter(
            output
                .lines()
                .map(|line| &line[line.len() - 4..line.len() - 1]),
        );
        assert_eq!(statuses.join(" "), "201 200 403 204 204 200 403 200 204");
    }

    // The second run's newest document has the first run's behind it.
    let page = second.lines().nth(1).unwrap();
    assert!(
        page.contains("Hello") && !page.contains(r#""next":null"#),
        "{page}"
    );
}
