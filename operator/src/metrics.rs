//! The operator's `/metrics`. Those about resources are read from their statuses at each scrape, so they go with them.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use http::{Request, Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use kube::runtime::reflector::Store;
use prometheus::{GaugeVec, Histogram, HistogramOpts, HistogramTimer, IntCounterVec, Opts, Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::api::{Condition, DEGRADED, FAULT_TOLERANT, NEARLY_FULL, READY, RedisCluster, RedisClusterBackup};

/// A cluster that has not been refreshed for this long has been deleted, or else counts as never refreshed.
const FORGOTTEN_AFTER: SignedDuration = SignedDuration::from_hours(1);
const MAX_CONNECTIONS: usize = 64;
/// How long a connection may last.
const PATIENCE: Duration = Duration::from_secs(10);

static CLUSTERS: Mutex<Vec<Store<RedisCluster>>> = Mutex::new(Vec::new());
static BACKUPS: Mutex<Vec<Store<RedisClusterBackup>>> = Mutex::new(Vec::new());
/// When the status of each cluster, by its UID, was last written or found right.
static REFRESHED: Mutex<BTreeMap<Option<String>, Timestamp>> = Mutex::new(BTreeMap::new());
static STEPS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let about = Opts::new("slotwise_steps_total", "The steps that the operator has tried.");
    IntCounterVec::new(about, &["step", "result"]).expect("its names are valid")
});
static RECONCILES: LazyLock<Histogram> = LazyLock::new(|| {
    let about = HistogramOpts::new("slotwise_reconcile_duration_seconds", "The time of one pass over a cluster.");
    Histogram::with_opts(about).expect("its name is valid")
});

pub(crate) fn watch_clusters(store: Store<RedisCluster>) {
    CLUSTERS.lock().unwrap_or_else(PoisonError::into_inner).push(store);
}

pub(crate) fn watch_backups(store: Store<RedisClusterBackup>) {
    BACKUPS.lock().unwrap_or_else(PoisonError::into_inner).push(store);
}

pub(crate) fn note_refresh(cluster: &RedisCluster) {
    let (mut refreshed, now) = (REFRESHED.lock().unwrap_or_else(PoisonError::into_inner), Timestamp::now());
    refreshed.retain(|_, at| now.duration_since(*at) < FORGOTTEN_AFTER);
    refreshed.insert(cluster.uid(), now);
}

pub(crate) fn count_step(step: &str, succeeded: bool) {
    STEPS.with_label_values(&[step, if succeeded { "ok" } else { "failed" }]).inc();
}

pub(crate) fn time_reconcile() -> HistogramTimer {
    RECONCILES.start_timer()
}

/// Returns once it listens.
pub async fn serve(port: u16) -> Result<()> {
    let anywhere = [(Ipv6Addr::UNSPECIFIED, port).into(), std::net::SocketAddr::from((Ipv4Addr::UNSPECIFIED, port))];
    let listener = TcpListener::bind(&anywhere[..]).await.with_context(|| format!("cannot listen on port {port}"))?;
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    tokio::spawn(async move {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(PATIENCE / 100).await;
                continue;
            };
            let service = service_fn(async |request| Ok::<_, Infallible>(respond(&request)));
            let exchange = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move { drop((tokio::time::timeout(PATIENCE, exchange).await, place)) });
        }
    });
    Ok(())
}

fn respond<B>(request: &Request<B>) -> Response<String> {
    let (status, text) = match (request.uri().path() == "/metrics").then(page) {
        Some(Ok(page)) => (StatusCode::OK, page),
        Some(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n")),
        None => (StatusCode::NOT_FOUND, "the only path is /metrics\n".into()),
    };
    let response = Response::builder().status(status).header(http::header::CONTENT_TYPE, prometheus::TEXT_FORMAT);
    response.body(text).expect("its header is valid")
}

fn page() -> Result<String> {
    let registry = Registry::new();
    registry.register(Box::new(STEPS.clone()))?;
    registry.register(Box::new(RECONCILES.clone()))?;
    let gauge = |name: &str, help: &str, labels: &[&str]| {
        let gauge = GaugeVec::new(Opts::new(format!("slotwise_{name}"), help), labels)?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let stores = CLUSTERS.lock().unwrap_or_else(PoisonError::into_inner);
    let leader = gauge("operator_leader", "This process is the one that reconciles.", &[])?;
    leader.with_label_values(&[""; 0]).set(f64::from(!stores.is_empty()));

    let of_cluster = |name, help| gauge(name, help, &["namespace", "rediscluster"]);
    let gauges = [
        of_cluster("cluster_ready", "The cluster matches its spec.")?,
        of_cluster("cluster_degraded", "Something is broken, or waits for a person.")?,
        of_cluster("cluster_nearly_full", "The memory or the volume of a node is nearly full.")?,
        of_cluster("cluster_fault_tolerant", "It would survive the loss of any one Kubernetes Node or zone.")?,
        of_cluster("cluster_shards", "The shards that serve slots.")?,
        of_cluster("cluster_desired_shards", "The shards in the spec.")?,
    ];
    let refreshed =
        of_cluster("cluster_last_refresh_timestamp_seconds", "When its status was last brought up to date.")?;
    for cluster in stores.iter().flat_map(Store::state) {
        let (status, labels) =
            (cluster.status.clone().unwrap_or_default(), [cluster.namespace().unwrap_or_default(), cluster.name_any()]);
        let holds = |kind| Condition::holding(&status.conditions, kind).is_some().into();
        let values = [
            holds(READY),
            holds(DEGRADED),
            holds(NEARLY_FULL),
            holds(FAULT_TOLERANT),
            status.replicas,
            cluster.spec.replicas,
        ];
        for (gauge, value) in gauges.iter().zip(values) {
            gauge.with_label_values(&labels).set(value.into());
        }
        if let Some(time) = REFRESHED.lock().unwrap_or_else(PoisonError::into_inner).get(&cluster.uid()) {
            refreshed.with_label_values(&labels).set(time.as_second() as f64);
        }
    }

    let of_backup = |name, help| gauge(name, help, &["namespace", "rediscluster", "backup"]);
    let failing = of_backup("backup_failing", "The last attempt has failed.")?;
    let newest = of_backup("backup_last_success_timestamp_seconds", "When the newest backup was begun.")?;
    for backup in BACKUPS.lock().unwrap_or_else(PoisonError::into_inner).iter().flat_map(Store::state) {
        let labels = [backup.namespace().unwrap_or_default(), backup.spec.cluster_name.clone(), backup.name_any()];
        let status = backup.status.clone().unwrap_or_default();
        failing.with_label_values(&labels).set(status.failed_at.is_some().into());
        if let Some(time) = status.backups.first().and_then(|it| it.started_at.parse::<Timestamp>().ok()) {
            newest.with_label_values(&labels).set(time.as_second() as f64);
        }
    }
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}
