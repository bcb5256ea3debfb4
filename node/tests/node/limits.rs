//! Hostile and oversized input. Each is refused, within a cap on the node's memory, while another client is served.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use slotwise_config::{Flags, Setting};
use slotwise_testkit::{Client, Network, Node, PATIENCE, Port, Program, wait_until};

const MOST_RESIDENT: usize = 200 << 20;
/// Where an allocation fails, if a limit should not hold. It counts reserved address space, of which 1 GB is the heap's.
const MOST_RESERVED: u64 = 3 << 30;

struct Besieged {
    node: Node,
    bystander: Client,
}

impl Besieged {
    fn start(options: &str) -> Self {
        let node = Node::start(&format!("--threads 1 {options}"));
        let most = Some(MOST_RESERVED);
        prlimit(Pid::from_raw(node.pid() as i32), Resource::Data, Rlimit { current: most, maximum: most }).unwrap();
        Self { bystander: node.client(), node }
    }

    /// Sends a start and then repeats the rest, until the node closes the connection. Returns what it has said.
    #[track_caller]
    fn flood(&mut self, mut stream: TcpStream, start: &[u8], repeated: &[u8]) -> String {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        let (mut answer, piece) = (Vec::new(), repeated.repeat((64 << 10) / repeated.len().max(1)));
        _ = stream.write_all(start);
        let is_closed = repeated.is_empty() || (0..16 << 10).any(|_| stream.write_all(&piece).is_err());
        assert!(is_closed, "it has taken 1 GB");
        let end = stream.read_to_end(&mut answer).map_err(|error| error.kind());
        assert!(matches!(end, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
        self.check();
        String::from_utf8_lossy(&answer).trim_end().into()
    }

    #[track_caller]
    fn send(&mut self, start: &[u8], repeated: &[u8]) -> String {
        self.flood(self.node.client().stream, start, repeated)
    }

    #[track_caller]
    fn refusal(&mut self, args: &[&str]) -> String {
        let reply = slotwise_testkit::render(&self.node.client().call(args).unwrap());
        self.check();
        reply
    }

    #[track_caller]
    fn check(&mut self) {
        assert!(self.bystander.run("HELLO").len() > 20);
        assert!(self.node.memory("VmHWM") < MOST_RESIDENT, "it has held {} bytes", self.node.memory("VmHWM"));
    }
}

#[test]
fn lengths_and_nesting_past_their_limits_are_protocol_errors() {
    let mut siege = Besieged::start("");
    let long = |start: &str| [start.as_bytes(), &[b'1'; 65_537]].concat();
    for (request, fault) in [
        (b"*1\r\n$536870913\r\n".to_vec(), "invalid bulk length"),
        (b"*2147483648\r\n".to_vec(), "invalid multibulk length"),
        (b"*1\r\n*1\r\n".to_vec(), "expected '$', got '*'"),
        (long(""), "too big inline request"),
        (long("*"), "too big mbulk count string"),
        (long("*1\r\n$"), "too big bulk count string"),
    ] {
        assert_eq!(siege.send(&request, b""), format!("-ERR Protocol error: {fault}"));
    }
}

#[test]
fn a_length_that_is_only_claimed_takes_no_memory() {
    let mut siege = Besieged::start("");
    let used = |siege: &mut Besieged| siege.bystander.info("used_memory").unwrap().parse::<usize>().unwrap();
    let (before, mut claimants) = (used(&mut siege), [(); 50].map(|()| siege.node.client()));
    claimants.iter_mut().for_each(|it| it.stream.write_all(b"*2147483647\r\n$536870912\r\nab").unwrap());
    wait_until("all is read", || siege.bystander.run("CLIENT LIST").matches(" qbuf=27 ").count() == 50);
    assert!(used(&mut siege) < before + (1 << 20));
}

#[test]
fn an_endless_request_is_closed_though_its_arguments_are_empty() {
    let mut siege = Besieged::start("--client-query-buffer-limit 32mb");
    assert_eq!(siege.send(b"*2000000000\r\n", b"$0\r\n\r\n"), "");
    assert_eq!(siege.send(b"*1\r\n$500000000\r\n", b"a"), "");
    assert_eq!(siege.bystander.info("client_query_buffer_limit_disconnections").unwrap(), "2");
}

#[test]
fn a_short_request_for_a_huge_reply_stops_at_the_output_limit() {
    let mut siege = Besieged::start("--client-output-buffer-limit normal 8mb 0 0");
    assert_eq!(siege.bystander.run("SETRANGE k 1000000 v"), "1000001");
    assert_eq!(siege.send(format!("MGET{}\r\n", " k".repeat(5000)).as_bytes(), b""), "");
    assert!(!siege.send(format!("MULTI\r\n{}EXEC\r\n", "GET k\r\n".repeat(5000)).as_bytes(), b"").contains('$'));
    assert_eq!(siege.bystander.info("client_output_buffer_limit_disconnections").unwrap(), "2");
}

#[test]
fn values_names_and_scripts_past_their_limits_are_refused_by_name() {
    let mut siege = Besieged::start("--maxmemory 64mb --client-query-buffer-limit 1mb");
    siege.bystander.run("SADD set a");
    let script = |source| vec!["EVAL", source, "0"];
    let name = "n".repeat(65_537);
    for (args, cause) in [
        (vec!["SETRANGE", "k", "536870912", "v"], "proto-max-bulk-len"),
        (vec!["SETBIT", "k", "4294967296", "1"], "bit offset"),
        (vec!["SRANDMEMBER", "set", "-4000000000"], "would exceed"),
        (vec!["CLIENT", "SETNAME", &name], "longer than 65536 bytes"),
        (script("local t = {} for i = 1, 1e9 do t[i] = string.rep('x', 1e6) .. i end"), "memory"),
        (script("local t = {} t[1] = t return cjson.encode(t)"), "nesting"),
        (script("return cjson.decode(string.rep('[', 2000))"), "nested"),
        (script("local function f() return f() + 1 end return f()"), "stack overflow"),
    ] {
        let reply = siege.refusal(&args);
        assert!(reply.contains(cause), "{:.40?}: {reply:.200}", args[1]);
    }
    let mut client = siege.node.client();
    client.ok("MULTI");
    let replies = client.pipeline((0..20).map(|_| format!("SET k {name}")));
    assert!(replies.iter().any(|reply| reply.contains("larger than client-query-buffer-limit")));
    assert!(client.run("EXEC").starts_with("-EXECABORT"));
}

#[test]
fn a_stranger_can_make_the_node_hold_only_a_few_kilobytes() {
    let mut siege = Besieged::start("--requirepass secret");
    siege.bystander.ok("AUTH secret");
    let refusal = "-ERR Protocol error: unauthenticated bulk length";
    assert_eq!(siege.send(b"*2\r\n$4\r\nAUTH\r\n$8193\r\n", b""), refusal);
    assert_eq!(siege.send(&[b'a'; 8192], b""), refusal);
    siege.send(b"", b"PING\r\n");
    assert_eq!(siege.bystander.info("client_output_buffer_limit_disconnections").unwrap(), "1");

    let used = |siege: &mut Besieged| siege.bystander.info("used_memory").unwrap().parse::<usize>().unwrap();
    let (before, mut strangers) = (used(&mut siege), [(); 200].map(|()| siege.node.client()));
    for stranger in &mut strangers {
        assert!(stranger.pipeline((0..500).map(|_| "PING".into())).iter().all(|reply| reply.starts_with("-NOAUTH")));
        stranger.stream.write_all(&[b'a'; 8000]).unwrap();
    }
    wait_until("all is read", || siege.bystander.run("CLIENT LIST").matches(" qbuf=8000 ").count() == 200);
    let each = (used(&mut siege) - before) / 200;
    assert!(each < 16 << 10, "{each} bytes each, the connection's own included");

    let replies = siege.node.client().pipeline(["AUTH secret".into(), format!("SET k {}", "v".repeat(1 << 20))]);
    assert_eq!(replies, ["OK", "OK"]);
}

#[test]
fn a_bus_packet_past_its_limit_closes_its_link() {
    let port = Port::reserve();
    let mut siege = Besieged::start(&format!("--cluster-enabled yes --cluster-port {}", port.number));
    let link = || TcpStream::connect(("127.0.0.1", port.number)).unwrap();
    assert_eq!(siege.flood(link(), b"RCmb\xff\xff\xff\xff", b"a"), "");
    assert_eq!(siege.flood(link(), b"SWc1\x00\x01\x00\x00", b"a"), "");

    // With a secret, no length of a stranger's is even read.
    let port = Port::reserve();
    let mut siege =
        Besieged::start(&format!("--cluster-enabled yes --cluster-port {} --cluster-secret s", port.number));
    siege.flood(TcpStream::connect(("127.0.0.1", port.number)).unwrap(), b"RCmb\x3f\xff\xff\xff", b"a");
}

#[test]
fn no_client_can_choose_a_file_that_the_node_writes() {
    let (node, outside) = (Node::start(""), tempfile::tempdir().unwrap());
    let (mut client, path) = (node.client(), outside.path().join("file").display().to_string());
    // The node only reads the files of TLS.
    let names_a_file =
        |it: &&Setting| ["file", "filename", "dir", "dirname", "socket"].iter().any(|end| it.name.ends_with(end));
    let chosen: Vec<_> = Setting::all().iter().filter(names_a_file).filter(|it| !it.name.starts_with("tls-")).collect();
    assert!(chosen.len() >= 10);
    for setting in chosen {
        assert!(setting.flags.intersects(Flags::START_ONLY | Flags::PROTECTED), "{}", setting.name);
        assert!(client.run(&format!("CONFIG SET {} {path}", setting.name)).contains("can't set"), "{}", setting.name);
    }
    let trusting = Node::start("--enable-protected-configs yes");
    assert!(trusting.run("CONFIG SET dbfilename ../dump.rdb").contains("can't be a path"));
}

#[test]
fn a_panic_ends_the_node_and_half_a_transaction_is_never_seen() {
    let mut node = Node::start("--enable-debug-command yes --appendonly yes");
    let mut client = node.client();
    client.ok("MSET from 1 to 0");
    client.pipeline(["MULTI", "DECR from", "DEBUG PANIC", "INCR to"].map(String::from));
    assert!(client.call(&["EXEC"]).is_err());
    assert!(!node.wait().success() && node.log().contains("Ending on a bug"));
    node.launch();
    assert_eq!(node.run("MGET from to"), "[1, 0]");
}

#[test]
fn protected_mode_turns_another_host_away_as_redis_does() {
    let Some(network) = Network::create() else { return };
    for program in [Program::Slotwise, Program::Redis] {
        let (host, caller) = (network.add_host(), network.add_host());
        let node = Node::start_on(host, program, "--protected-mode yes --bind 0.0.0.0");
        let call = || caller.connect(node.host.as_ref().unwrap()).unwrap();
        assert!(call().receive().starts_with("-DENIED"), "{program:?}");
        let mut local = node.host.as_ref().unwrap().enter(|| Client::connect(node.port())).unwrap();
        local.ok("CONFIG SET requirepass secret");
        call().ok("AUTH secret");
    }
}
