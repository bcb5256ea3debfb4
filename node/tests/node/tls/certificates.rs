//! Certificates as people make them with `openssl`, and what the log says of a refused handshake.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use slotwise_testkit::{Authority, Issued, Program, wait_until};
use tempfile::TempDir;

use super::TlsNode;
use super::links::{CLUSTER, cluster_node, form};

/// Runs the commands in a new folder, and reads `tls.crt`, `tls.key` and `ca.crt` from it.
fn openssl(commands: &[&str]) -> Issued {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("extensions"), "subjectAltName=IP:127.0.0.1\n").unwrap();
    for command in commands {
        let done = Command::new("openssl").args(command.split(' ')).current_dir(&folder).output().unwrap();
        assert!(done.status.success(), "{command}: {}", String::from_utf8_lossy(&done.stderr));
    }
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    Issued { certificate: read("tls.crt"), key: read("tls.key"), authority: read("ca.crt") }
}

fn self_signed() -> Issued {
    openssl(&[
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=node -addext basicConstraints=CA:TRUE -keyout tls.key -out tls.crt",
        "x509 -in tls.crt -out ca.crt",
    ])
}

fn signed(authority_curve: &str, digest: &str) -> Issued {
    let new_key = "-newkey ec -nodes -pkeyopt ec_paramgen_curve";
    openssl(&[
        &format!("req -x509 {new_key}:{authority_curve} -subj /CN=authority -keyout ca.key -out ca.crt"),
        &format!("req {new_key}:P-256 -subj /CN=node -keyout tls.key -out request"),
        &format!(
            "x509 -req -in request -CA ca.crt -CAkey ca.key -set_serial 1 -{digest} -extfile extensions -out tls.crt"
        ),
    ])
}

fn with_byte_order_marks(issued: Issued) -> Issued {
    let marked = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let authority = marked(&Authority::generate().pem()) + &marked(&issued.authority);
    Issued { certificate: marked(&issued.certificate), key: marked(&issued.key), authority }
}

#[test]
fn nodes_form_a_cluster_with_redis_under_the_certificates_that_people_make() {
    for issued in [self_signed(), signed("P-384", "sha256"), with_byte_order_marks(signed("P-256", "sha256"))] {
        let all = [Program::Slotwise, Program::Redis, Program::Slotwise].map(|it| cluster_node(it, &issued, ""));
        form(&all);
        assert_eq!(all[0].redis_cli("PING"), "PONG");
    }
}

#[test]
fn a_self_signed_certificate_admits_only_the_holder_of_its_key() {
    let ours = TlsNode::start(Program::Slotwise, &self_signed(), "");
    let namesake = self_signed();
    ours.write("other.crt", &namesake.certificate);
    ours.write("other.key", &namesake.key);
    assert_ne!(ours.redis_cli("--cert other.crt --key other.key PING"), "PONG");
    wait_until("the refusal is logged", || ours.node.log().contains("is refused: the certificate is an authority's"));
    assert_eq!(ours.redis_cli("PING"), "PONG");
}

#[test]
fn a_certificate_that_no_node_would_accept_stops_the_start_with_the_cure() {
    for (issued, cure) in [
        (signed("P-256", "sha512"), "sign with SHA-256 or SHA-384"),
        (signed("P-521", "sha256"), "ECDSA P-256 or P-384"),
        (Issued { authority: Authority::generate().pem(), ..self_signed() }, "basicConstraints=CA:FALSE"),
        (Authority::generate().issue_for_server_only(), "`client auth`"),
    ] {
        let mut ours = TlsNode::prepare(Program::Slotwise, &issued, CLUSTER);
        assert!(ours.node.try_launch().is_err(), "{cure}");
        assert!(ours.node.log().contains(cure), "{}", ours.node.log());
        // Only its clients judge it then.
        let alone = TlsNode::start(Program::Slotwise, &issued, "--tls-auth-clients no");
        assert_eq!(alone.redis_cli("--insecure PING"), "PONG");
    }
}

#[test]
fn a_refused_handshake_is_logged_with_its_cause_and_not_for_every_attempt() {
    let (authority, of_other_authority) = (Authority::generate(), Authority::generate().issue());
    for (shown, cause) in
        [(None, "it has shown no certificate"), (Some(&of_other_authority), "an intermediate certificate")]
    {
        let ours = TlsNode::start(Program::Slotwise, &authority.issue(), "--loglevel verbose");
        drop(TcpStream::connect(("127.0.0.1", ours.port.number)).unwrap());
        wait_until("the check of the port has ended", || ours.node.log().contains("has failed"));
        assert!(!ours.node.log().contains("is refused"));
        for _ in 0..20 {
            assert!(!ours.serves(&authority.pem(), shown));
        }
        wait_until("all have ended", || ours.node.log().matches("has failed").count() == 21);
        let log = ours.node.log();
        let warnings: Vec<_> =
            log.lines().filter(|line| line.contains("# The TLS handshake with 127.0.0.1:")).collect();
        assert!(warnings[0].contains(cause), "{log}");
        assert!(warnings.len() < 10, "{log}");
    }
}
