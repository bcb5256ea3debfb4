use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Parser, ValueEnum};
use kube::{Client, Config};
use slotwise_operator::leader::Election;
use slotwise_operator::{api, controller, metrics};
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

/// Runs Redis Cluster on Kubernetes.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Reconciles RedisClusters.
    Run(Options),
    /// Prints the CustomResourceDefinition of RedisCluster.
    Crd,
    /// Prints that of RedisClusterBackup.
    BackupCrd,
}

#[derive(Args)]
struct Options {
    /// The node image of clusters that name none.
    #[arg(long, env = "SLOTWISE_NODE_IMAGE")]
    node_image: String,
    /// The namespaces to watch, with commas between them. By default, all.
    #[arg(long, env = "SLOTWISE_NAMESPACES", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// The Lease, in the operator's namespace, by which one process is elected to lead.
    #[arg(long, env = "SLOTWISE_LEASE", default_value = "slotwise-operator")]
    lease: String,
    /// This process's name in the leader election.
    #[arg(long, env = "POD_NAME")]
    identity: String,
    /// The most detailed messages to log: error, warn, info or debug.
    #[arg(long, env = "SLOTWISE_LOG_LEVEL", default_value = "info")]
    log_level: tracing::Level,
    /// The form of the log's lines.
    #[arg(long, env = "SLOTWISE_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// The port of `/metrics`. 0 is off.
    #[arg(long, env = "SLOTWISE_METRICS_PORT", default_value_t = 9121)]
    metrics_port: u16,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Run(options) => {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(run(options))
        }
        Command::Crd => api::crd_yaml().map(|yaml| print!("{yaml}")),
        Command::BackupCrd => api::backup_crd_yaml().map(|yaml| print!("{yaml}")),
    }
}

async fn connect() -> Result<Client> {
    let mut config = Config::infer().await?;
    // By default a request on a dead connection waits for ever, and its cluster would never be reconciled again. A quiet
    // watch is ended by the server after 290 s.
    (config.read_timeout, config.reset_reader_on_write) = (Some(Duration::from_secs(300)), true);
    Ok(config.try_into()?)
}

async fn run(options: Options) -> Result<()> {
    let log = tracing_subscriber::fmt().with_max_level(options.log_level).with_target(false);
    match options.log_format {
        LogFormat::Text => log.init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
    _ = slotwise_tls::provider().install_default();
    if options.metrics_port != 0 {
        metrics::serve(options.metrics_port).await?;
    }
    let mut terminate = signal(SignalKind::terminate())?;
    let client = connect().await.context("cannot find the Kubernetes API")?;
    let election = Election::new(client.clone(), options.lease.clone(), options.identity);
    let lead = async {
        election.win().await;
        tokio::select! {
            lost = election.hold() => Err(lost),
            () = controller::run(client, options.node_image, options.lease, &options.namespaces) => Ok(()),
        }
    };
    // Dropping the controller in mid-step is as safe as a crash, and it is gone before the lease is given up.
    tokio::select! {
        result = lead => result?,
        _ = terminate.recv() => info!("stopping"),
        _ = tokio::signal::ctrl_c() => info!("stopping"),
    }
    election.resign().await
}
