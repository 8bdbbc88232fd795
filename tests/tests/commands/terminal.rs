//! The commands in a real terminal of 80 by 24, which a tmux of the test's own provides.

use std::process::Command;

use hybridswap_tests::{run_tool, scratch, wait_until};
use tempfile::TempDir;

use crate::qosctl::hostile_idler;
use crate::support::*;

/// An interactive shell with the built commands on its `PATH`.
struct Terminal {
    folder: TempDir,
}

impl Terminal {
    fn open() -> Outcome<Self> {
        let terminal = Self { folder: scratch()? };
        let shell = "HISTFILE= PS1='prompt> ' exec bash --norc";
        terminal.tmux(&["new-session", "-d", "-x80", "-y24", shell])?;
        terminal.await_text("prompt>");
        Ok(terminal)
    }

    fn tmux(&self, arguments: &[&str]) -> Outcome<String> {
        let mut tmux = Command::new("tmux");
        tmux.args(["-f/dev/null", "-S"])
            .arg(self.folder.path().join("socket"));
        tmux.env("PATH", crate::path()).env("SHELL", "/bin/sh");
        Ok(run_tool(tmux.args(arguments))?)
    }

    fn press(&self, key: &str) -> Outcome {
        self.tmux(&["send-keys", key]).map(drop)
    }

    fn enter(&self, line: &str) -> Outcome {
        self.tmux(&["send-keys", "-l", line])?;
        self.press("Enter")
    }

    /// Waits until the screen shows `text`, and returns the screen.
    #[track_caller]
    fn await_text(&self, text: &str) -> String {
        let mut screen = String::new();
        let shown = wait_until(3 * SOON, || {
            screen = self.tmux(&["capture-pane", "-p"]).unwrap_or_default();
            screen.contains(text)
        });
        assert!(shown, "{text:?} is not on the screen:\n{screen}");
        screen
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux(&["kill-server"]);
    }
}

#[test]
fn top_follows_a_pool_and_gives_the_terminal_back() -> Outcome {
    let pool = Served::start("--memory 8M --emulate nvme")?;
    let _hostile = start_until(pool.wrap(&hostile_idler()), "ready")?;
    let terminal = Terminal::open()?;
    terminal.enter(&format!("qosctl top --pool {}; echo status $?", pool.name))?;
    terminal.await_text(r#""}\\n\u{1b}[2J"#);

    let _program = start_paused(pool.wrap(&pattern("--size 24M --pause")))?;
    pool.qosctl("set 65%")?;
    terminal.await_text("pattern");
    let screen = terminal.await_text(" 65%");
    for text in ["emulated nvme", "of 8.00 MiB", "BOUND", "DISK", "q quits"] {
        assert!(
            screen.contains(text),
            "{text:?} is not on the screen:\n{screen}"
        );
    }
    terminal.press("q")?;
    assert!(!terminal.await_text("status 0").contains("BOUND"));
    Ok(())
}

#[test]
fn top_needs_a_terminal() -> Outcome {
    let pool = Served::start("--memory 8M")?;
    assert!(format!("{:?}", pool.qosctl("top")).contains("needs a terminal"));
    Ok(())
}

#[test]
fn run_leaves_the_terminal_and_job_control_to_its_command() -> Outcome {
    let terminal = Terminal::open()?;
    terminal.enter("hybridswap run --memory 8M -- sed -u s/^/got:/")?;
    terminal.enter("one")?;
    terminal.await_text("got:one");
    terminal.press("C-z")?;
    terminal.await_text("Stopped");
    terminal.enter("fg; echo status $?")?;
    terminal.enter("two")?;
    terminal.await_text("got:two");
    terminal.press("C-c")?;
    assert!(terminal.await_text("status 130").contains("stalled"));
    Ok(())
}

#[test]
fn progress_keeps_one_line_and_takes_it_away() -> Outcome {
    let terminal = Terminal::open()?;
    terminal.enter("hybridswap run --progress --memory 8M -- pattern --size 24M --pause")?;
    terminal.await_text("filled");
    let screen = terminal.await_text("stalling 0%");
    assert_eq!(
        screen.matches("budget 8.00 MiB, swap").count(),
        1,
        "{screen}"
    );
    terminal.press("C-d")?;
    let screen = terminal.await_text("exited with status 0");
    assert!(screen.contains("filled"), "{screen}");
    assert!(
        !screen
            .lines()
            .any(|line| line.contains("stalling") && line.contains("exited"))
    );
    Ok(())
}
