//! What one user may see and do in another's pool.

use std::process::Command;

use hybridswap_protocol::stats::Stats;
use hybridswap_tests::user::{DeviceAccess, NO_GROUP, USERS_GROUP, User};
use hybridswap_tests::{Finished, Need, lacks, wrap};

use crate::support::*;
use crate::{idler, output_of};

fn qosctl(user: &User, pool: &Served, arguments: &str) -> Outcome<Finished> {
    let arguments = format!("--pool {} {arguments}", pool.name);
    finish(user.wrap(&command(user.built("qosctl"), &arguments)))
}

fn join(user: &User, pool: &Served) -> Command {
    let hybridswap = user.built("hybridswap");
    user.wrap(&wrap(
        &[&hybridswap, &"run", &"--pool", &pool.name, &"--"],
        &idler(),
    ))
}

#[test]
fn a_stranger_is_turned_away() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let stranger = User::new(NO_GROUP, DeviceAccess::Denied)?;
    for (options, cure) in [("", "--group"), ("--group users", "the group users")] {
        let pool = Served::start(&format!("--memory 8M {options}"))?;
        qosctl(&stranger, &pool, "status")?
            .assert_code(1)
            .assert_says(cure);
        finish(join(&stranger, &pool))?
            .assert_code(OWN_FAILURE)
            .assert_says(cure);
        pool.stop()?;
    }
    Ok(())
}

#[test]
fn a_member_sees_and_bounds_only_their_own_programs() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let pool = Served::start("--memory 8M --group users")?;
    let member = User::new(USERS_GROUP, DeviceAccess::Denied)?;
    let _own = start_until(join(&member, &pool), "ready")?;
    let roots = start_until(pool.wrap(&idler()), "ready")?;

    let seen = qosctl(&member, &pool, "set 40% --json")?;
    let seen: Stats = serde_json::from_str(&seen.assert_success().stdout)?;
    assert_eq!(
        Vec::from_iter(seen.processes.iter().map(|process| process.uid)),
        [member.uid()]
    );
    assert_eq!(seen.largest_processes, []);
    qosctl(&member, &pool, &format!("set 10% --pid {}", roots.pid()))?.assert_code(1);
    qosctl(&member, &pool, "memory 16M")?
        .assert_code(1)
        .assert_says("owner");

    let stats = pool.status()?;
    let bounds = stats
        .processes
        .iter()
        .map(|process| (process.uid, process.bound));
    let mut bounds = Vec::from_iter(bounds);
    bounds.sort_by_key(|&(uid, _)| uid);
    assert_eq!(bounds, [(0, None), (member.uid(), Some(0.4))]);
    assert_eq!(stats.budget_bytes, 8 * MIB);
    Ok(())
}

#[test]
fn a_supplementary_group_counts() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let pool = Served::start("--memory 8M --group users")?;
    let user = User::new(NO_GROUP, DeviceAccess::Denied)?;
    output_of(&format!(
        "setpriv --reuid {} --regid {NO_GROUP} --groups 1,{USERS_GROUP} {} run --pool {} true",
        user.uid(),
        user.built("hybridswap").display(),
        pool.name
    ))?;
    pool.stop().map(drop)
}

#[test]
fn a_child_that_becomes_another_user_is_still_paged() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let user = User::new(NO_GROUP, DeviceAccess::Denied)?;
    let arguments = format!("--reuid {} --regid {NO_GROUP} --clear-groups", user.uid());
    let mut dropped = command("setpriv", &arguments);
    dropped.arg(user.built("pattern")).args(["--size", "24M"]);
    let (_, stats) = Run::new("--memory 8M")?.succeed(&dropped)?;
    assert_paged(&stats, 8 * MIB);
    Ok(())
}
