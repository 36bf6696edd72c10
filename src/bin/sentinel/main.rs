//! `sentinel`: checks a deployment, and explains a denial. It only reads.

mod acl;
mod doctor;
mod log;
mod report;
mod why;

use std::{env, path::PathBuf, process::ExitCode, time::Duration};

use clap::{Parser, Subcommand, error::ErrorKind};
use sentinel_auth::{Action, Config, Result, Uuid};

use report::{Exit, Report};

/// Checks a Sentinel deployment, and explains a denial. It only reads.
///
/// It takes the service's own settings, from the SENTINEL_… variables or from a file. It exits with 0
/// if all is well or allowed, with 1 for a denial, an unregistered id or a failed step, and with 2 if
/// it could not tell or could not write its output.
#[derive(Parser)]
#[command(name = "sentinel", version)]
struct Arguments {
    /// The service's settings, as TOML or JSON. The variables win over them
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Check the settings, the server, the key, the scope, the signing keys and Redis
    Doctor,
    /// Show a resource's workspace, owner, visibility and shares
    Acl {
        #[arg(value_name = "TYPE")]
        resource_type: String,
        id: Uuid,
    },
    /// Say whether and why a user may open a resource. Their token comes from standard input
    Why {
        #[arg(value_name = "TYPE")]
        resource_type: String,
        id: Uuid,
        /// view or edit
        #[arg(long, default_value = "view")]
        action: Action,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    log::install();

    match Arguments::try_parse() {
        Ok(arguments) => run(&arguments).await.print(arguments.json),
        Err(help) if !help.use_stderr() => Exit::Yes.after_output(help.print()),
        Err(error) => wrong_call(&error).print(env::args_os().any(|word| word == "--json")),
    }
}

async fn run(arguments: &Arguments) -> Report {
    let config = match &arguments.config {
        Some(path) => Config::from_file_and_env(path),
        None => Config::from_env(),
    };

    let report = match &arguments.command {
        Command::Doctor => Ok(doctor::examine(config).await),
        Command::Acl { resource_type, id } => acl::show(config, resource_type, *id).await,
        Command::Why {
            resource_type,
            id,
            action,
        } => why::explain(config, resource_type, *id, *action).await,
    };
    report.unwrap_or_else(|error| Report::cannot_tell(error.code(), &format!("{error:#}")))
}

/// The same settings with no cache, so that every answer is the server's and no instance is told
/// of anything.
fn uncached(config: Result<Config>) -> Result<Config> {
    let mut config = config?;

    config.cache_ttl = Duration::ZERO;
    config.redis_url = None;
    Ok(config)
}

/// clap's own message repeats the argument, which may be a token that was pasted there.
fn wrong_call(error: &clap::Error) -> Report {
    let problem = match error.kind() {
        ErrorKind::UnknownArgument => {
            "there is an argument too many, or an unknown option; a token goes to standard input"
        }
        ErrorKind::ValueValidation => "ID must be a UUID, and the action view or edit",
        ErrorKind::MissingRequiredArgument => "TYPE and ID are both required",
        ErrorKind::InvalidSubcommand
        | ErrorKind::MissingSubcommand
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            "the command must be doctor, acl or why"
        }
        other => other.as_str().unwrap_or("the arguments cannot be read"),
    };
    Report::cannot_tell("usage", &format!("{problem}; see `sentinel --help`"))
}
