//! The choice between joining a named pool and making a private one.

use std::env;
use std::process::Command;

use clap::parser::ValueSource;
use clap::{ArgMatches, Args};
use hybridswap_protocol::{JOIN_VARIABLE, Pool, PoolAddress, PoolName};
use twox_hash::XxHash3_64;

use super::failure::Failure;
use crate::pool::PoolOptions;

/// Tells an inner `run` which pool options it has merely inherited from the outer one.
const INHERITED_VARIABLE: &str = "HYBRIDSWAP_INHERITED";

#[derive(Args)]
pub struct PoolChoice {
    /// Join this pool, which `hybridswap serve` keeps, instead of making a private one
    #[arg(long, env = "HYBRIDSWAP_POOL", value_name = "NAME")]
    pool: Option<PoolName>,

    #[command(flatten)]
    pub options: PoolOptions,
}

impl PoolChoice {
    /// `--pool` and the pool options exclude each other. What is typed wins over a variable.
    pub fn pool_to_join(&self, matches: &ArgMatches) -> Result<Option<&PoolName>, Failure> {
        let is_typed = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
        let pool_options = PoolOptions::definitions();
        let typed = pool_options
            .iter()
            .find(|option| is_typed(option.get_id().as_str()));
        match typed.and_then(clap::Arg::get_long) {
            None => Ok(self.pool.as_ref()),
            Some(option) if is_typed("pool") => Err(Failure::new(format!(
                "--{option} cannot be used with --pool, since that pool has its own options\n  \
                 leave out one of the two, or give --{option} to hybridswap serve"
            ))),
            Some(_) => Ok(None),
        }
    }

    /// The pool of the `run` that this one is within, unless this one has options of its own.
    pub fn outer_pool(matches: &ArgMatches) -> Option<Pool> {
        let address = PoolAddress::from_join_token(&env::var(JOIN_VARIABLE).ok()?)?;
        let is_typed = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
        let options = PoolOptions::definitions();
        let has_own = options.iter().any(|own| is_typed(own.get_id().as_str()))
            || variables_digest().is_some_and(|own| env::var(INHERITED_VARIABLE) != Ok(own));
        (!has_own).then_some(Pool { address })
    }

    pub fn mark_inherited(command: &mut Command) {
        command.envs(variables_digest().map(|digest| (INHERITED_VARIABLE, digest)));
    }
}

/// Of the pool options that are set as variables, if any are.
fn variables_digest() -> Option<String> {
    let options = PoolOptions::definitions();
    let names = options.iter().filter_map(clap::Arg::get_env);
    let set = names.filter_map(|name| Some((name, env::var_os(name)?)));
    let set: Vec<_> = set.filter(|(_, value)| !value.is_empty()).collect();
    let digest = XxHash3_64::oneshot(format!("{set:?}").as_bytes());
    (!set.is_empty()).then(|| format!("{digest:016x}"))
}
