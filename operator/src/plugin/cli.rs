//! `kubectl slotwise cli`, which runs `kubectl port-forward` and `redis-cli`.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStringExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, ResourceExt};
use slotwise_operator::api::RedisCluster;
use slotwise_operator::ports::CLIENT_PORT;
use tokio::signal::unix::{SignalKind, signal};

use crate::Kubernetes;

#[derive(clap::Args)]
pub struct Options {
    /// The RedisCluster. It may be left out if the namespace has only one.
    cluster: Option<String>,
    /// The pod to talk to. By default it is the gateway, or with none the primary of the first shard.
    #[arg(long)]
    pod: Option<String>,
    /// What redis-cli is given.
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

pub async fn run(kubernetes: &Kubernetes, options: Options) -> Result<()> {
    let cluster = kubernetes.cluster(options.cluster.as_deref()).await?;
    let (mut cli, folder, source) = (Command::new("redis-cli"), tempfile::tempdir()?, cluster.password_secret());
    let mut password = entry(kubernetes, &source.name, &source.key).await?;
    password.pop_if(|byte| *byte == b'\n').and_then(|_| password.pop_if(|byte| *byte == b'\r'));
    // On the command line, every user of this machine could read it.
    cli.env("REDISCLI_AUTH", OsString::from_vec(password));
    if let Some(tls) = &cluster.spec.tls {
        for (option, key) in [("--cacert", "ca.crt"), ("--cert", "tls.crt"), ("--key", "tls.key")] {
            let path = private_file(&folder, key, &entry(kubernetes, &tls.secret_name, key).await?)?;
            cli.arg(option).arg(path);
        }
        cli.arg("--tls");
    }
    // Ctrl-C reaches both children. This process outlives them, to remove the private key.
    let _interrupts = signal(SignalKind::interrupt())?;
    let mut forward = Command::new("kubectl");
    forward.args(kubernetes.context.iter().map(|context| format!("--context={context}")));
    forward.args(["port-forward", "--address=127.0.0.1", "--namespace", kubernetes.client.default_namespace()]);
    forward
        .args([target(&cluster, options.pod)?, format!(":{CLIENT_PORT}")])
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    let mut forward = forward.spawn().context("cannot run kubectl")?;
    let mut talk = || {
        // It goes on printing, so its output stays open until it is ended.
        let mut lines = BufReader::new(forward.stdout.as_mut().context("kubectl has no output")?).lines();
        let line = lines.next().context("kubectl could not forward a port")??;
        let port =
            line.split_once(':').and_then(|(_, rest)| rest.split(' ').next()).context("kubectl names no port")?;
        cli.args(["-h", "127.0.0.1", "-p", port]).args(&options.arguments).status().context("cannot run redis-cli")
    };
    let outcome = talk();
    _ = forward.kill().and_then(|()| forward.wait());
    ensure!(outcome?.success(), "redis-cli has failed");
    Ok(())
}

fn target(cluster: &RedisCluster, pod: Option<String>) -> Result<String> {
    if pod.is_none() && cluster.spec.gateway.is_some() {
        return Ok(format!("service/{}-gateway", cluster.name_any()));
    }
    let first = || cluster.status.as_ref()?.shards.first()?.primary.clone();
    Ok(format!("pod/{}", pod.or_else(first).context("no primary answers: name a pod with --pod")?))
}

async fn entry(kubernetes: &Kubernetes, name: &str, key: &str) -> Result<Vec<u8>> {
    let secret = Api::<Secret>::default_namespaced(kubernetes.client.clone()).get(name).await?;
    Ok(secret.data.and_then(|mut data| data.remove(key)).with_context(|| format!("Secret {name} has no `{key}`"))?.0)
}

fn private_file(folder: &tempfile::TempDir, name: &str, content: &[u8]) -> Result<std::path::PathBuf> {
    let (mut file, path) = tempfile::Builder::new().prefix(name).tempfile_in(folder)?.keep()?;
    std::io::Write::write_all(&mut file, content)?;
    Ok(path)
}
