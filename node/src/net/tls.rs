//! The node's certificates: read at the start, on `CONFIG SET`, and whenever their files change.

use std::fs::{self, File};
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use parking_lot::Mutex;
use slotwise_config::{Config, TlsAuthClients};
use slotwise_tls::{Authorities, ClientCertificates, Context, Current, Identity, Policy, handshake_refusal};
use tracing::{debug, info, warn};

use crate::admin::info::Fields;
use crate::call::Call;
use crate::server::Server;

const WATCH_PERIOD: Duration = Duration::from_secs(1);
/// A client that is refused tries again at once, so the log hears of one only this often.
const REFUSAL_LOG_PERIOD: Duration = Duration::from_secs(10);
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_FOLDER_ENTRIES: usize = 1024;

#[derive(Default)]
pub struct Tls {
    pub current: Current,
    /// It is locked while files are read, so that an older reading never replaces a newer.
    watch: Mutex<Watch>,
    /// Whether the files as they now are were refused.
    is_behind: AtomicBool,
    refusals: Mutex<Refusals>,
}

#[derive(Default)]
struct Refusals {
    last_logged: Option<Instant>,
    unlogged: u64,
}

/// The files' contents, or why they cannot be read.
type Reading = Result<Files, String>;

#[derive(Default)]
struct Watch {
    /// `None` while nothing uses TLS.
    sources: Option<Sources>,
    /// The last reading that was put in force or refused.
    judged: Option<Reading>,
    last: Option<Reading>,
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self> {
        let tls = Self::default();
        tls.configure(config)?;
        Ok(tls)
    }

    /// Puts the settings in force, reading their files. After an error nothing has changed.
    pub fn configure(&self, config: &Config) -> Result<()> {
        let (mut watch, sources) = (self.watch.lock(), Sources::of(config)?);
        let files = sources.as_ref().map(Sources::read).transpose()?;
        self.current.set(sources.as_ref().zip(files.as_ref()).map(|(from, files)| from.build(files)).transpose()?);
        *watch = Watch { sources, judged: files.map(Ok), last: None };
        self.is_behind.store(false, Relaxed);
        Ok(())
    }

    /// A connection that only ends is not worth a warning: that is how load balancers check a port.
    pub fn log_failed_handshake(&self, peer: SocketAddr, error: &io::Error) {
        debug!("The TLS handshake with {peer} has failed: {error}");
        let Some(cause) = handshake_refusal(error) else { return };
        let mut refusals = self.refusals.lock();
        if refusals.last_logged.is_some_and(|last| last.elapsed() < REFUSAL_LOG_PERIOD) {
            refusals.unlogged += 1;
            return;
        }
        match refusals.unlogged {
            0 => warn!("The TLS handshake with {peer} is refused: {cause}"),
            others => {
                warn!("The TLS handshake with {peer} is refused: {cause} ({others} more since the last such line)")
            }
        }
        *refusals = Refusals { last_logged: Some(Instant::now()), unlogged: 0 };
    }

    /// Files are replaced one after another, so a change counts once two readings in a row agree.
    fn review(&self) {
        let watch = &mut *self.watch.lock();
        let Some(sources) = &watch.sources else { return };
        let reading = sources.read().map_err(|cause| format!("{cause:#}"));
        let is_steady = watch.last.replace(reading.clone()).as_ref() == Some(&reading);
        if !is_steady || watch.judged.as_ref() == Some(&reading) {
            return;
        }
        watch.judged = Some(reading.clone());
        let built = reading.and_then(|files| sources.build(&files).map_err(|cause| format!("{cause:#}")));
        self.is_behind.store(built.is_err(), Relaxed);
        match built {
            Ok(context) => {
                self.current.set(Some(context));
                info!("The TLS files have changed, and new connections use them");
            }
            Err(cause) => warn!("The TLS files have changed and are refused, so the old ones stay in force: {cause}"),
        }
    }
}

/// It has a thread of its own, since a mounted volume can hang.
pub fn watch_files(server: &'static Server) -> io::Result<()> {
    let watch = move || {
        loop {
            std::thread::sleep(WATCH_PERIOD);
            server.tls.review();
        }
    };
    std::thread::Builder::new().name("tls-files".into()).spawn(watch).map(drop)
}

pub fn info(call: &Call, fields: &mut Fields) {
    let Ok(context) = call.server.tls.current.get() else { return };
    fields.add("tls_cert_sha256", &context.certificate_fingerprint);
    fields.add("tls_ca_sha256", &context.authorities_fingerprint);
    fields.add("tls_files_status", if call.server.tls.is_behind.load(Relaxed) { "err" } else { "ok" });
}

/// A certificate and its key.
#[derive(Clone, PartialEq)]
struct Pair<T> {
    certificate: T,
    key: T,
}

struct Sources {
    own: Pair<PathBuf>,
    calling: Option<Pair<PathBuf>>,
    authorities_file: Option<PathBuf>,
    authorities_folder: Option<PathBuf>,
    needs_authorities: bool,
    /// `tls-cluster`: the other nodes must accept its certificates.
    is_on_bus: bool,
    policy: Policy,
}

#[derive(Clone, PartialEq)]
struct Files {
    own: Pair<Vec<u8>>,
    calling: Option<Pair<Vec<u8>>>,
    authorities: Vec<(PathBuf, Vec<u8>)>,
}

impl Sources {
    fn of(config: &Config) -> Result<Option<Self>> {
        let links_nodes = config.tls_cluster || config.tls_replication;
        if config.tls_port == 0 && !links_nodes {
            return Ok(None);
        }
        let path = |name: &Option<PathBuf>| name.as_ref().map(|name| config.path(name));
        let pair = |certificate, key| Some(Pair { certificate: path(certificate)?, key: path(key)? });
        ensure!(
            config.tls_client_cert_file.is_some() == config.tls_client_key_file.is_some(),
            "tls-client-cert-file and tls-client-key-file must be set together"
        );
        let clients = match config.tls_auth_clients {
            TlsAuthClients::Yes => ClientCertificates::Required,
            TlsAuthClients::Optional => ClientCertificates::Optional,
            TlsAuthClients::No => ClientCertificates::NotAsked,
        };
        let own = pair(&config.tls_cert_file, &config.tls_key_file);
        Ok(Some(Self {
            own: own.context("TLS needs tls-cert-file and tls-key-file")?,
            calling: pair(&config.tls_client_cert_file, &config.tls_client_key_file),
            authorities_file: path(&config.tls_ca_cert_file),
            authorities_folder: path(&config.tls_ca_cert_dir),
            needs_authorities: links_nodes || clients != ClientCertificates::NotAsked,
            is_on_bus: config.tls_cluster,
            policy: Policy {
                clients,
                protocols: config.tls_protocols.clone(),
                suites: config.tls_ciphersuites.clone(),
                prefers_own_suites: config.tls_prefer_server_ciphers,
            },
        }))
    }

    fn read(&self) -> Result<Files> {
        let pair =
            |paths: &Pair<PathBuf>| anyhow::Ok(Pair { certificate: read(&paths.certificate)?, key: read(&paths.key)? });
        let listed = self.authorities_folder.as_deref().map(list).transpose()?;
        let authorities = self.authorities_file.iter().chain(listed.iter().flatten());
        Ok(Files {
            own: pair(&self.own)?,
            calling: self.calling.as_ref().map(pair).transpose()?,
            authorities: authorities.map(|path| Ok((path.clone(), read(path)?))).collect::<Result<_>>()?,
        })
    }

    fn build(&self, files: &Files) -> Result<Context> {
        let own = identity(&self.own, &files.own)?;
        let calling = self.calling.as_ref().zip(files.calling.as_ref());
        let calling = calling.map(|(paths, texts)| identity(paths, texts)).transpose()?;
        let mut authorities = Authorities::default();
        for (path, text) in &files.authorities {
            let found = Authorities::parse(text).with_context(|| path.display().to_string())?;
            let may_be_empty = self.authorities_file.as_ref() != Some(path);
            ensure!(may_be_empty || !found.is_empty(), "{}: there is no certificate in PEM form", path.display());
            authorities.add(&found);
        }
        ensure!(
            !self.needs_authorities || !authorities.is_empty(),
            "tls-cluster, tls-replication and tls-auth-clients need a certificate in tls-ca-cert-file or tls-ca-cert-dir"
        );
        let calling = calling.as_ref().unwrap_or(&own);
        if self.is_on_bus {
            authorities.check_usable(&own, calling).context("under tls-cluster, no node would accept this one")?;
        }
        Context::new(&own, calling, &authorities, &self.policy)
    }
}

fn identity(paths: &Pair<PathBuf>, texts: &Pair<Vec<u8>>) -> Result<Identity> {
    let parsed = Identity::parse(&texts.certificate, &texts.key);
    let checked = parsed.and_then(|identity| identity.check_not_expired().map(|()| identity));
    checked.with_context(|| format!("{} and {}", paths.certificate.display(), paths.key.display()))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let attempt = || {
        // Opening a pipe would never return.
        ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
        let mut content = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut content)?;
        ensure!(content.len() as u64 <= MAX_FILE_BYTES, "it is longer than {MAX_FILE_BYTES} bytes");
        Ok(content)
    };
    attempt().with_context(|| format!("cannot read {}", path.display()))
}

/// As with OpenSSL, only the files under the names that `openssl rehash` gives count, such as `9d66eef0.0`. So a
/// certificate that merely lies in the folder is not trusted.
fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let is_hashed = |path: &PathBuf| {
        let parts = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
        parts.is_some_and(|(hash, number)| {
            hash.len() == 8 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()) && number.parse::<u32>().is_ok()
        })
    };
    let attempt = || {
        let entries = fs::read_dir(folder)?.take(MAX_FOLDER_ENTRIES + 1).map(|entry| Ok(entry?.path()));
        let mut paths: Vec<_> = entries.collect::<io::Result<_>>()?;
        ensure!(paths.len() <= MAX_FOLDER_ENTRIES, "it has more than {MAX_FOLDER_ENTRIES} entries");
        paths.retain(is_hashed);
        paths.sort();
        Ok(paths)
    };
    attempt().with_context(|| format!("cannot read {}", folder.display()))
}
