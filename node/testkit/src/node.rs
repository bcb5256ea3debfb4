//! A server process with a folder and a loopback port of its own, or on a host of a test network.

use std::env;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{Client, Host, MemoryCgroup, Port, SmallVolume, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Slotwise,
    /// Debian's Redis 7.0.
    Redis,
    /// Valkey 9.1, where `scripts/install-servers` puts it.
    Valkey,
}

impl Program {
    pub fn path(self) -> PathBuf {
        match self {
            Self::Slotwise => env::var_os("SLOTWISE_NODE").map(PathBuf::from).unwrap_or_else(|| {
                let test = env::current_exe().unwrap();
                test.ancestors().map(|folder| folder.join("slotwise-node")).find(|path| path.is_file()).unwrap()
            }),
            Self::Redis => "redis-server".into(),
            Self::Valkey => env::home_dir().unwrap().join(".cache/slotwise/valkey/bin/valkey-server"),
        }
    }
}

/// It is killed when dropped, and its log is printed if the test has failed.
#[derive(Debug)]
pub struct Node {
    /// The next launch takes these five as they then are.
    pub program: Program,
    pub options: Vec<String>,
    pub host: Option<Host>,
    /// It is not used on a host.
    pub cgroup: Option<MemoryCgroup>,
    /// It becomes the setting `dir`. It is not used on a host.
    pub volume: Option<SmallVolume>,
    /// A program and its arguments that run the node, and leave it the process id. It is not used on a host.
    pub(crate) wrapper: Vec<String>,
    port: Port,
    http_port: Option<Port>,
    dir: TempDir,
    child: Option<Child>,
}

impl Node {
    /// Starts our node. The options are written as on the command line.
    #[track_caller]
    pub fn start(options: &str) -> Self {
        Self::start_program(Program::Slotwise, options)
    }

    #[track_caller]
    pub fn start_program(program: Program, options: &str) -> Self {
        let mut node = Self::prepare(program, options);
        node.launch();
        node
    }

    #[track_caller]
    pub fn start_on(host: Host, program: Program, options: &str) -> Self {
        let mut node = Self::prepare(program, &format!("--protected-mode no {options}"));
        node.host = Some(host);
        node.launch();
        node
    }

    /// Starts our node in a memory cgroup of its own. Where none can be made, the caller is skipped.
    #[track_caller]
    pub fn start_within(memory_limit: u64, options: &str) -> Option<Self> {
        let mut node = Self::prepare(Program::Slotwise, options);
        node.cgroup = Some(MemoryCgroup::create(memory_limit)?);
        node.launch();
        Some(node)
    }

    /// A node that does not run yet. It has no `save` rules unless the options give some, and ours has two threads.
    pub fn prepare(program: Program, options: &str) -> Self {
        let words = slotwise_protocol::words::split(options.as_bytes()).expect("balanced quotes");
        let options = words.into_iter().map(|word| String::from_utf8(word).unwrap()).collect();
        let dir = TempDir::with_prefix("slotwise-").unwrap();
        Self {
            program,
            options,
            host: None,
            cgroup: None,
            volume: None,
            wrapper: Vec::new(),
            port: Port::reserve(),
            http_port: None,
            dir,
            child: None,
        }
    }

    /// Gives a setting this value from the next launch on.
    pub fn add_option(&mut self, name: &str, value: impl ToString) {
        self.options.extend([format!("--{name}"), value.to_string()]);
    }

    /// Has the node answer probes on a loopback port from the next launch on.
    pub fn enable_probes(&mut self) {
        let port = Port::reserve();
        self.add_option("http-port", port.number);
        self.http_port = Some(port);
    }

    /// The HTTP status of a probe such as `/ready`.
    #[track_caller]
    pub fn probe(&self, path: &str) -> u16 {
        let port = self.http_port.as_ref().expect("probes are enabled");
        let mut stream = Client::connect(port.number).unwrap().stream;
        stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").as_bytes()).unwrap();
        let mut status_line = String::new();
        BufReader::new(stream).read_line(&mut status_line).unwrap();
        status_line.split(' ').nth(1).expect("a status line").parse().unwrap()
    }

    /// Starts the process, and waits until it has loaded its data.
    #[track_caller]
    pub fn launch(&mut self) {
        if let Err(status) = self.try_launch() {
            panic!("{:?} did not start: {status}", self.program);
        }
    }

    /// As `launch`, for a start that may be refused.
    #[track_caller]
    pub fn try_launch(&mut self) -> Result<(), ExitStatus> {
        let earlier = self.log().len();
        self.spawn();
        wait_for("the node has started", || match self.child.as_mut().unwrap().try_wait().unwrap() {
            Some(_) => Some(Err(self.wait())),
            None => self.log()[earlier..].contains("Ready to accept connections").then_some(Ok(())),
        })
    }

    /// Starts the process, and does not wait.
    pub fn spawn(&mut self) {
        assert!(self.child.is_none(), "the node is running already");
        let log = File::options().create(true).append(true).open(self.dir().join("log")).unwrap();
        let mut wrapper: Vec<_> = self.cgroup.iter().flat_map(MemoryCgroup::wrapper).collect();
        wrapper.extend(self.volume.iter().flat_map(SmallVolume::wrapper).chain(self.wrapper.clone()));
        let mut command = match (&self.host, wrapper.split_first()) {
            (Some(host), _) => host.command(&self.program.path()),
            (None, Some((wrapper, arguments))) => {
                let mut command = Command::new(wrapper);
                command.args(arguments).arg(self.program.path());
                command
            }
            (None, None) => Command::new(self.program.path()),
        };
        let has_file = self.options.first().is_some_and(|word| !word.starts_with("--"));
        let (file, options) = self.options.split_at(has_file.into());
        command.args(file).args(["--bind", &self.ip().to_string(), "--port", &self.port().to_string(), "--save", ""]);
        if self.program == Program::Slotwise {
            command.args(["--threads", "2"]);
        }
        if let Some(volume) = &self.volume {
            command.arg("--dir").arg(volume.mount_point());
        }
        command.args(options).current_dir(self.dir()).stdin(Stdio::null()).stderr(log.try_clone().unwrap()).stdout(log);
        let child = match &self.host {
            Some(host) => host.enter(|| command.spawn()),
            None => command.spawn(),
        };
        self.child = Some(child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")));
    }

    pub fn port(&self) -> u16 {
        if self.host.is_some() { Host::PORT } else { self.port.number }
    }

    pub fn ip(&self) -> Ipv4Addr {
        self.host.as_ref().map_or(Ipv4Addr::LOCALHOST, Host::ip)
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.ip(), self.port())
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the node is running").id()
    }

    /// A figure in kB of its `/proc/PID/status`, such as `RssAnon`, in bytes.
    pub fn memory(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let figure = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"));
        figure.unwrap().trim().parse::<usize>().unwrap() * 1024
    }

    /// Plays a full disk: none of the running node's files can grow past this size. `None` lifts the limit.
    #[cfg(target_os = "linux")]
    pub fn limit_files(&self, bytes: Option<u64>) {
        use rustix::process::{Resource, Rlimit, prlimit};
        prlimit(Pid::from_raw(self.pid() as i32), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
    }

    /// All that it has printed, over every launch.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir().join("log")).unwrap_or_default()).into_owned()
    }

    /// A connection from the node's own host, which no cut affects.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.host.as_ref().map_or_else(|| Client::connect(self.port()), |host| host.connect(host)).unwrap()
    }

    /// Runs one command on a connection of its own.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.client().run(line)
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            _ = child.kill();
            _ = child.wait();
        }
    }

    /// Sends SIGTERM, and waits for the end.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.ask_to_end();
        self.wait()
    }

    /// Sends SIGTERM, and does not wait.
    pub fn ask_to_end(&self) {
        self.signal(Signal::TERM);
    }

    /// Returns once every thread has stopped, which takes a busy machine a while.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let is_running = |thread: std::fs::DirEntry| {
            let status = std::fs::read_to_string(thread.path().join("status"));
            status.is_ok_and(|status| !status.contains("State:\tT") && !status.contains("State:\tZ"))
        };
        let threads = format!("/proc/{}/task", self.pid());
        wait_for("the node has stopped", || {
            (!std::fs::read_dir(&threads).unwrap().flatten().any(is_running)).then_some(())
        });
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// Waits for the process to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for("the node has ended", || self.child.as_mut().unwrap().try_wait().unwrap());
        self.child = None;
        status
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {:?} on {}\n{}",
                self.program,
                self.address(),
                lines[lines.len().saturating_sub(40)..].join("\n")
            );
        }
    }
}
