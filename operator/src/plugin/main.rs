//! `kubectl slotwise`. It changes a cluster only through its resource, so the operator stays the one that acts.

mod backup;
mod cli;
mod freshness;
mod orders;
mod picture;
mod status;

use anyhow::{Context, Result, bail};
use clap::{Parser, Subcommand};
use kube::api::ListParams;
use kube::config::KubeConfigOptions;
use kube::{Api, Client, Config, ResourceExt};
use slotwise_operator::api::{AdoptionStage, RedisCluster};

/// Looks at and steers the RedisClusters of Slotwise.
#[derive(Parser)]
#[command(name = "kubectl slotwise", bin_name = "kubectl slotwise", version)]
struct Options {
    /// The namespace. By default, that of the context.
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The context of the kubeconfig.
    #[arg(long, global = true)]
    context: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Shows the shards with their pods, and a map of the slots.
    Status(status::Options),
    /// Makes a pod its shard's primary, with no lost write, and keeps it so.
    Failover(orders::Failover),
    /// Restarts the pods one by one, followers first.
    Restart {
        /// The RedisCluster. It may be left out if the namespace has only one.
        cluster: Option<String>,
    },
    /// Takes a backup now, and waits for it.
    Backup(backup::Options),
    /// Runs redis-cli through a forwarded port, logged in.
    Cli(cli::Options),
    /// Sets how far an adoption goes.
    Adopt {
        /// The RedisCluster.
        cluster: String,
        stage: AdoptionStage,
    },
    /// Shows the loss of data that the operator waits to be allowed, and with --yes allows it.
    AcceptLoss {
        /// The RedisCluster. It may be left out if the namespace has only one.
        cluster: Option<String>,
        #[arg(long)]
        yes: bool,
    },
}

struct Kubernetes {
    client: Client,
    context: Option<String>,
}

impl Kubernetes {
    fn clusters(&self) -> Api<RedisCluster> {
        Api::default_namespaced(self.client.clone())
    }

    async fn cluster(&self, name: Option<&str>) -> Result<RedisCluster> {
        let namespace = self.client.default_namespace();
        if let Some(name) = name {
            return self
                .clusters()
                .get_opt(name)
                .await?
                .with_context(|| format!("there is no RedisCluster {name} in {namespace}"));
        }
        let mut all = self.clusters().list(&ListParams::default()).await?.items;
        match all.len() {
            0 => bail!("there is no RedisCluster in {namespace}"),
            1 => Ok(all.remove(0)),
            _ => bail!("name one of {}", Vec::from_iter(all.iter().map(ResourceExt::name_any)).join(", ")),
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    let Err(error) = run(Options::parse()).await else { return std::process::ExitCode::SUCCESS };
    match error.downcast_ref() {
        Some(kube::Error::Api(status)) => eprintln!("error: {}", status.message),
        _ => eprintln!("error: {error:#}"),
    }
    std::process::ExitCode::FAILURE
}

async fn run(Options { namespace, context, command }: Options) -> Result<()> {
    let mut config = match &context {
        Some(_) => {
            Config::from_kubeconfig(&KubeConfigOptions { context: context.clone(), ..Default::default() }).await?
        }
        None => Config::infer().await?,
    };
    config.default_namespace = namespace.unwrap_or(config.default_namespace);
    let kubernetes = &Kubernetes { client: config.try_into()?, context };
    match command {
        Command::Status(options) => status::show(kubernetes, options).await,
        Command::Failover(options) => orders::fail_over(kubernetes, options).await,
        Command::Restart { cluster } => orders::restart(kubernetes, cluster.as_deref()).await,
        Command::Backup(options) => backup::take(kubernetes, options).await,
        Command::Cli(options) => cli::run(kubernetes, options).await,
        Command::Adopt { cluster, stage } => orders::adopt(kubernetes, &cluster, stage).await,
        Command::AcceptLoss { cluster, yes } => orders::accept_loss(kubernetes, cluster.as_deref(), yes).await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stage_may_be_spelled_as_in_the_spec() {
        for word in ["take-over", "TakeOver"] {
            let options = Options::try_parse_from(["kubectl-slotwise", "adopt", "demo", word]).unwrap();
            assert!(matches!(options.command, Command::Adopt { stage: AdoptionStage::TakeOver, .. }), "{word}");
        }
    }
}
