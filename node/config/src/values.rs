//! The types of the settings that are a choice or a secret.

use std::fmt;

use crate::kind::Named;

/// Bytes that `Debug` does not print.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Box<[u8]>);

impl Secret {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Secret {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("(redacted)")
    }
}

macro_rules! choices {
    ($($(#[$meta:meta])* $type:ident { $first:ident = $first_name:literal $(, $variant:ident = $name:literal)* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $type {
            #[default]
            $first,
            $($variant),*
        }

        impl $type {
            pub fn name(self) -> &'static str {
                match self {
                    Self::$first => $first_name,
                    $(Self::$variant => $name),*
                }
            }
        }

        impl Named for $type {
            const ALL: &[Self] = &[Self::$first, $(Self::$variant),*];

            fn name(self) -> &'static str {
                self.name()
            }
        }
    )*};
}

choices! {
    WriteAck { Primary = "primary", Replica = "replica" }
    #[derive(PartialOrd, Ord)]
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }

    LogFormat { Legacy = "legacy", Json = "json" }

    /// Whether the cluster has nodes of Redis or Valkey that it is to replace, and what those can replay.
    Adopting { No = "no", Yes = "yes", Valkey9 = "valkey-9" }

    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }

    AppendFsync { Everysec = "everysec", Always = "always", No = "no" }

    MaxmemoryPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllkeysLru = "allkeys-lru",
        AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random",
        Noeviction = "noeviction",
    }

    PubsubDefault { Allchannels = "allchannels", Resetchannels = "resetchannels" }

    /// Who may do something dangerous.
    Enablement { No = "no", Yes = "yes", Local = "local" }

    TlsAuthClients { Yes = "yes", No = "no", Optional = "optional" }

    EndpointType { Ip = "ip", Hostname = "hostname", UnknownEndpoint = "unknown-endpoint" }

    PropagationErrorBehavior { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" }
}

impl Enablement {
    /// A local client is one on loopback or the Unix socket.
    pub fn allows(self, local_client: bool) -> bool {
        self == Self::Yes || (self == Self::Local && local_client)
    }
}
