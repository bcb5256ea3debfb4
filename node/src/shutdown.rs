//! Ending the process.

use tokio::signal::unix::{SignalKind, signal};
use tracing::warn;

use crate::server::Server;

pub fn on_signals(server: &'static Server) -> anyhow::Result<()> {
    for (kind, name) in [(SignalKind::terminate(), "SIGTERM"), (SignalKind::interrupt(), "SIGINT")] {
        let mut signals = signal(kind)?;
        tokio::spawn(async move {
            signals.recv().await;
            warn!("Received {name}, shutting down");
            exit(server);
        });
    }
    Ok(())
}

fn exit(server: &Server) -> ! {
    let config = &server.live().config;
    if let Some(socket) = &config.unixsocket {
        _ = std::fs::remove_file(config.path(socket));
    }
    warn!("Slotwise is now ready to exit, bye bye...");
    std::process::exit(0)
}
