//! Programs that are built in other ways than the workspace's own.

use std::path::{Path, PathBuf};
use std::process::Command;

use hybridswap_tests::{built, run_tool, wrap};

use super::{Outcome, command};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../workloads/real");

/// Builds `shelves.c` in `folder`, in the way that `kind` names.
pub fn shelves(kind: &str, folder: &Path) -> Outcome<PathBuf> {
    let (compiler, flags) = match kind {
        "dynamic" => ("cc", ""),
        "static_glibc" => ("cc", "-static"),
        "static_pie" => ("cc", "-static-pie"),
        "dynamic_musl" => ("musl-gcc", ""),
        "static_musl" => ("musl-gcc", "-static"),
        _ => panic!("there is no kind {kind}"),
    };
    let program = folder.join(kind);
    let flags = format!("-O1 -g -Wall -Wextra -Werror -pthread {flags} -o");
    let source = format!("{SOURCES}/shelves.c");
    run_tool(command(compiler, &flags).arg(&program).arg(source))?;
    Ok(program)
}

/// Go's own command, which keeps all its files in `folder`.
pub fn go(arguments: &str, folder: &Path) -> Command {
    let mut go = command("/usr/bin/go", arguments);
    go.env("GOCACHE", folder.join("cache"))
        .env("GOPATH", folder.join("path"))
        .env("GOTMPDIR", folder)
        .env("GOPROXY", "off")
        .env("CGO_ENABLED", "0")
        .current_dir(folder);
    go
}

/// The command that builds `baskets.go` as `baskets` in `folder`.
pub fn build_baskets(folder: &Path) -> Command {
    let mut build = go("build -o baskets", folder);
    build.arg(format!("{SOURCES}/jobs/baskets.go"));
    build
}

/// One of the cases, as the tracer pages it. It finds no shim to preload below a static program.
pub fn traced_case(name: &str) -> Command {
    traced(&command(built("cases"), name))
}

pub fn traced(inner: &Command) -> Command {
    wrap(&[&"busybox", &"env", &"-u", &"LD_PRELOAD"], inner)
}
