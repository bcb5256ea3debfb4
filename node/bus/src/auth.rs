//! `cluster-secret` on the wire: each end proves that it has the secret, and then seals every packet.
//!
//! 1. The caller sends the greeting and a nonce, and the other end answers with its own nonce.
//! 2. The caller sends a proof for each of its two newest secrets, so a stranger who calls gets nothing to guess from.
//! 3. The other end answers with its proof for the first of them that it has.
//!
//! Without the seals, a stranger on a dead node's address could relay the proofs between two members and then speak
//! on the link itself. Nothing is encrypted.

use std::io;

use hmac::{Hmac, Mac};
use sha2::Sha256;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::entropy;
use crate::keyring::Keyring;

/// Its first byte tells it from a link's first packet, which is in Redis's form.
pub const GREETING: &[u8; 8] = b"SWauth01";
pub const TAG_LENGTH: usize = 32;

type Tag = [u8; TAG_LENGTH];
type Nonces = [[u8; 32]; 2];

/// The two ends use different labels, so that nothing can be reflected to its sender.
const CALLER: [&str; 2] = ["caller's proof", "caller's packets"];
const CALLED: [&str; 2] = ["called end's proof", "called end's packets"];

/// What a link has once both ends have shown the secret.
pub struct Session {
    pub secret: Vec<u8>,
    pub sending: Seal,
    pub receiving: Seal,
}

/// Numbers the packets of one direction, so that none can be forged, repeated or left out.
pub struct Seal {
    mac: Hmac<Sha256>,
    count: u64,
}

impl Seal {
    fn next(&mut self, packet: &[u8]) -> Hmac<Sha256> {
        self.count += 1;
        self.mac.clone().chain_update(self.count.to_be_bytes()).chain_update(packet)
    }

    pub fn tag(&mut self, packet: &[u8]) -> Tag {
        self.next(packet).finalize().into_bytes().into()
    }

    pub fn check(&mut self, packet: &[u8], tag: &Tag) -> io::Result<()> {
        self.next(packet).verify_slice(tag).map_err(|_| refusal("a packet's seal is wrong"))
    }
}

pub fn refusal(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, cause)
}

pub async fn call(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), ring: &Keyring) -> io::Result<Session> {
    let mut nonces: Nonces = [entropy(), [0; 32]];
    send(stream, &[GREETING.as_slice(), &nonces[0]].concat()).await?;
    stream.read_exact(&mut nonces[1]).await?;
    let mut proofs: [Tag; 2] = [entropy(), entropy()];
    proofs.iter_mut().zip(ring.secrets()).for_each(|(proof, secret)| *proof = derive(secret, CALLER[0], &nonces));
    send(stream, proofs.as_flattened()).await?;
    let mut answer: Tag = [0; TAG_LENGTH];
    stream.read_exact(&mut answer).await?;
    let secret = proven(ring, CALLED[0], &nonces, &[answer])?;
    Ok(session(secret, &nonces, CALLER[1], CALLED[1]))
}

pub async fn answer(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), ring: &Keyring) -> io::Result<Session> {
    let (mut greeting, mut nonces) = ([0; GREETING.len()], [[0; 32], entropy()]);
    stream.read_exact(&mut greeting).await?;
    if greeting != *GREETING {
        return Err(io::ErrorKind::InvalidData.into());
    }
    stream.read_exact(&mut nonces[0]).await?;
    send(stream, &nonces[1]).await?;
    let mut proofs: [Tag; 2] = [[0; TAG_LENGTH]; 2];
    stream.read_exact(proofs.as_flattened_mut()).await?;
    let secret = proven(ring, CALLER[0], &nonces, &proofs)?;
    send(stream, &derive(secret, CALLED[0], &nonces)).await?;
    Ok(session(secret, &nonces, CALLED[1], CALLER[1]))
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

/// The secret that the first of the proofs to be right was made with.
fn proven<'r>(ring: &'r Keyring, label: &str, nonces: &Nonces, proofs: &[Tag]) -> io::Result<&'r [u8]> {
    let maker = |proof: &Tag| ring.secrets().find(|secret| mac(secret, label, nonces).verify_slice(proof).is_ok());
    proofs.iter().find_map(maker).ok_or_else(|| refusal("its cluster-secret differs"))
}

fn session(secret: &[u8], nonces: &Nonces, sending: &str, receiving: &str) -> Session {
    let seal = |label| Seal { mac: keyed(&derive(secret, label, nonces)), count: 0 };
    Session { secret: secret.to_vec(), sending: seal(sending), receiving: seal(receiving) }
}

fn derive(secret: &[u8], label: &str, nonces: &Nonces) -> Tag {
    mac(secret, label, nonces).finalize().into_bytes().into()
}

fn mac(secret: &[u8], label: &str, nonces: &Nonces) -> Hmac<Sha256> {
    keyed(secret).chain_update(nonces.as_flattened()).chain_update(label)
}

fn keyed(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The secrets are given oldest first.
    async fn link(caller: &[&str], called: &[&str]) -> Option<(Session, Session)> {
        let ring = |secrets: &[&str]| {
            let mut ring = Keyring::new(Some(secrets[0].into()));
            secrets.iter().for_each(|secret| _ = ring.set(&Some((*secret).into())));
            ring
        };
        let (mut near, mut far) = tokio::io::duplex(256);
        let (caller, called) = (ring(caller), ring(called));
        let ends = tokio::join!(call(&mut near, &caller), async move { answer(&mut far, &called).await });
        assert_eq!(ends.0.is_ok(), ends.1.is_ok());
        ends.0.ok().zip(ends.1.ok())
    }

    #[tokio::test]
    async fn the_ends_agree_on_their_newest_common_secret() {
        assert!(link(&["a"], &["b"]).await.is_none());
        assert_eq!(link(&["a", "b"], &["a"]).await.unwrap().0.secret, b"a");
        assert_eq!(link(&["b"], &["a", "b"]).await.unwrap().0.secret, b"b");
        assert_eq!(link(&["a", "b"], &["a", "b"]).await.unwrap().1.secret, b"b");
    }

    #[tokio::test]
    async fn a_packet_cannot_be_changed_repeated_or_reflected() {
        let (mut caller, mut called) = link(&["a"], &["a"]).await.unwrap();
        let tag = caller.sending.tag(b"one");
        assert!(caller.receiving.check(b"one", &tag).is_err());
        assert!(called.receiving.check(b"one", &tag).is_ok());
        assert!(called.receiving.check(b"one", &tag).is_err());
        caller.sending.tag(b"two");
        assert!(called.receiving.check(b"other", &caller.sending.tag(b"three")).is_err());
    }
}
