//! The TLS port.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::process::Command;

use rustls::{CipherSuite, ProtocolVersion};
use slotwise_testkit::{Authority, Client, Issued, Program, wait_until};

use super::{TlsClient, TlsNode};

#[test]
fn redis_cli_is_served_and_a_plain_client_at_the_tls_port_is_not() {
    let ours = TlsNode::start(Program::Slotwise, &Authority::generate().issue(), "");
    assert_eq!(ours.redis_cli("SET a 1"), "OK");
    assert_eq!(ours.node.run("GET a"), "1");
    assert!(Client::connect(ours.port.number).unwrap().call(&["SET", "a", "2"]).is_err());
    assert_eq!(ours.redis_cli("GET a"), "1");
}

#[test]
fn tls_auth_clients_admits_whom_it_does_in_redis() {
    let authority = Authority::generate();
    let (member, stranger, expired) = (authority.issue(), Authority::generate().issue(), authority.issue_expired());
    for program in [Program::Slotwise, Program::Redis] {
        let node = TlsNode::start(program, &authority.issue(), "");
        for (value, served) in [
            ("yes", [true, false, false, false]),
            ("optional", [true, true, false, false]),
            ("no", [true, true, true, true]),
        ] {
            node.node.client().ok(&format!("CONFIG SET tls-auth-clients {value}"));
            let shown = [Some(&member), None, Some(&stranger), Some(&expired)];
            assert_eq!(shown.map(|shown| node.serves(&authority.pem(), shown)), served, "{program:?} {value}");
        }
    }
}

#[test]
fn replies_that_outgrow_the_socket_arrive_whole_and_a_close_is_clean() {
    let issued = Authority::generate().issue();
    let ours = TlsNode::start(Program::Slotwise, &issued, "");
    let mut client = ours.client(&issued);
    assert_eq!(client.run("SETRANGE big 9999999 x"), "10000000");
    assert_eq!(client.run("GET big").len(), 10_000_000);

    // It stops sending with no farewell, and reads only once the node has had to wait for room.
    client.stream.write_all(b"GET big\r\nECHO last\r\n").unwrap();
    client.stream.flush().unwrap();
    client.stream.sock.shutdown(Shutdown::Write).unwrap();
    wait_until("output waits", || ours.node.run("CLIENT LIST").lines().any(|line| !line.contains(" omem=0 ")));
    assert_eq!(client.receive().unwrap().len(), 10_000_000);
    assert_eq!(client.receive().unwrap(), "last");
    assert_eq!(client.stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn versions_and_suites_can_be_chosen_and_those_that_it_lacks_are_named() {
    let issued = Authority::generate().issue();
    let ours = TlsNode::start(Program::Slotwise, &issued, "--tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256");
    let agreed = || {
        let mut client = ours.client(&issued);
        client.run("PING");
        (client.stream.conn.protocol_version().unwrap(), client.stream.conn.negotiated_cipher_suite().unwrap().suite())
    };
    assert_eq!(agreed(), (ProtocolVersion::TLSv1_3, CipherSuite::TLS13_CHACHA20_POLY1305_SHA256));
    ours.node.client().ok("CONFIG SET tls-ciphersuites TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384");
    assert_eq!(agreed().1, CipherSuite::TLS13_AES_256_GCM_SHA384);
    ours.node.client().ok("CONFIG SET tls-prefer-server-ciphers yes");
    assert_eq!(agreed().1, CipherSuite::TLS13_AES_128_GCM_SHA256);
    ours.node.client().ok("CONFIG SET tls-protocols TLSv1.2");
    for (change, cause) in [
        ("tls-protocols 'TLSv1.1 TLSv1.3'", "'TLSv1.1' is not supported"),
        ("tls-ciphersuites TLS_AES_128_CCM_SHA256", "'TLS_AES_128_CCM_SHA256' is not supported"),
        ("tls-ciphers DEFAULT", "tls-ciphers is not supported"),
    ] {
        let reply = ours.node.run(&format!("CONFIG SET {change}"));
        assert!(reply.contains(cause), "{reply}");
    }
    assert_eq!(agreed().0, ProtocolVersion::TLSv1_2);
    assert_eq!(ours.redis_cli("PING"), "PONG");
}

#[test]
fn a_folder_of_authorities_counts_once_it_is_hashed() {
    let (own, other) = (Authority::generate(), Authority::generate());
    let mut ours = TlsNode::prepare(Program::Slotwise, &own.issue(), "--tls-ca-cert-dir trusted");
    std::fs::create_dir(ours.node.dir().join("trusted")).unwrap();
    ours.write("trusted/other.pem", &other.pem());
    ours.node.launch();
    assert!(!ours.serves(&own.pem(), Some(&other.issue())));
    assert!(Command::new("openssl").arg("rehash").arg(ours.node.dir().join("trusted")).status().unwrap().success());
    wait_until("the folder is read again", || ours.serves(&own.pem(), Some(&other.issue())));
}

#[test]
fn a_handshake_that_stalls_holds_up_nobody_and_counts_as_a_client() {
    let issued = Authority::generate().issue();
    let ours = TlsNode::start(Program::Slotwise, &issued, "--maxclients 2");
    let _silent = Client::connect(ours.port.number).unwrap();
    let mut client = ours.client(&issued);
    assert_eq!(client.run("PING"), "PONG");
    assert!(TlsClient::connect(ours.port.number, &issued.authority, Some(&issued)).try_run("PING").is_err());
    assert!(client.run("INFO stats").contains("rejected_connections:1\r"));
}

#[test]
fn a_start_with_bad_files_is_refused_with_the_cause() {
    let authority = Authority::generate();
    let good = authority.issue();
    for (issued, options, cause) in [
        (Issued { key: authority.issue().key, ..good.clone() }, "", "the key is not the certificate's"),
        (Issued { key: good.certificate.clone(), ..good.clone() }, "", "no unencrypted private key"),
        (Issued { certificate: good.key.clone(), ..good.clone() }, "", "no certificate in PEM form"),
        (Issued { authority: good.authority[..200].into(), ..good.clone() }, "", "ca.crt: the PEM text is damaged"),
        (authority.issue_expired(), "", "the certificate has expired"),
        (good.clone(), "--tls-key-file absent", "absent: No such file"),
        (good.clone(), "--tls-key-file .", "it is not a regular file"),
        (good.clone(), "--tls-cert-file ''", "TLS needs tls-cert-file"),
        (good.clone(), "--tls-ca-cert-file ''", "need a certificate in tls-ca-cert-file"),
        (good.clone(), "--tls-client-cert-file tls.crt", "must be set together"),
        (good.clone(), "--cluster-enabled yes --tls-cluster yes --tls-port 0", "under tls-cluster a tls-port"),
    ] {
        let mut ours = TlsNode::prepare(Program::Slotwise, &issued, options);
        assert!(ours.node.try_launch().is_err(), "{cause}");
        let log = ours.node.log();
        assert!(log.contains(cause) && !log.contains(good.key.lines().nth(1).unwrap()), "{log}");
    }
}
