//! A program that cannot be paged never runs in silence.

use hybridswap_tests::{Need, lacks};

use crate::run_script;
use crate::support::*;

const RUN: &str = "hybridswap run --quiet --memory 8M --";
const BUILD_STATIC: &str = "echo 'int main(void) { return 3; }' | cc -static -xc -o static -";

#[test]
fn a_static_program_is_named_once_if_it_cannot_be_traced() -> Outcome {
    let script = "echo \"#! $PWD/static\" >script; chmod +x script";
    for command in ["./static", "./script", "sh -c './static; exit $?'"] {
        let under = |debugger| {
            run_script(&format!(
                "{BUILD_STATIC}; {script}; {debugger} {RUN} {command}"
            ))
        };
        assert_eq!(under("")?.assert_code(3).stderr, "");
        let finished = under("strace -f -o /dev/null")?;
        finished.assert_code(3).assert_says("statically linked");
        assert_eq!(finished.stderr.matches("warning").count(), 1, "{finished}");
    }
    Ok(())
}

#[test]
fn the_loader_itself_is_no_static_program() -> Outcome {
    let loader = "$(ldd /bin/true | grep -o '/[^ ]*/ld-linux[^ ]*' | head -1)";
    assert_eq!(
        run_script(&format!("{RUN} {loader} /bin/true"))?
            .assert_success()
            .stderr,
        ""
    );
    Ok(())
}

#[test]
fn a_set_uid_program_is_named_if_it_changes_the_user() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let run_owned_by = |owner| {
        run_script(&format!(
            "install -o {owner} -m 4755 /bin/true program; {RUN} ./program"
        ))
    };
    run_owned_by("nobody")?
        .assert_success()
        .assert_says("set-uid");
    assert_eq!(run_owned_by("root")?.assert_success().stderr, "");
    Ok(())
}
