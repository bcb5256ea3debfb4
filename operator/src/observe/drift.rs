//! Asks one node which of its secrets are not as they should be.

use anyhow::{Result, anyhow, bail};
use slotwise_protocol::resp::Frame;

use crate::connection::{Command, Connection, Passwords, text};
use crate::observation::Drift;
use crate::secrets::{Secrets, users};

pub async fn ask(node: &mut Connection, passwords: &Passwords, secrets: &Secrets) -> Result<Drift> {
    let replies = node.pipeline(["CONFIG GET cluster-secret", "ACL LIST", "INFO server"].map(Command::new)).await?;
    let [setting, listed, info] = replies.try_into().map_err(|_| anyhow!("a reply is missing"))?;
    let (Frame::Array(setting), Frame::Array(listed)) = (setting, listed) else { bail!("a reply is no list") };
    // A user that was made by hand may have any bytes in its rules.
    let lines = listed.iter().filter_map(|line| if let Frame::Bulk(bytes) = line { Some(bytes) } else { None });
    let lines: Vec<_> = lines.map(|bytes| String::from_utf8_lossy(bytes)).collect();
    let info = text(info)?;
    let shows = |field: &str, value: &str| info.lines().any(|line| line.split_once(':') == Some((field, value)));
    Ok(Drift {
        cluster_secret: setting.get(1) != Some(&Frame::Bulk(secrets.wanted.cluster_secret.expose().into())),
        users: users::differing(&users::parse(lines.iter().map(AsRef::as_ref)), &secrets.wanted.users),
        certificates: passwords.tls.as_ref().is_some_and(|mounted| {
            !shows("tls_cert_sha256", &mounted.certificate_fingerprint)
                || !shows("tls_ca_sha256", &mounted.authorities_fingerprint)
        }),
    })
}
