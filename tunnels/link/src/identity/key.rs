//! Secrets, Ed25519 keys and node IDs.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use aws_lc_rs::{digest, hmac, rand};
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde::{Deserialize, Serialize};

use super::base64_bytes;

/// The DER that precedes the 32 bytes of an Ed25519 key (RFC 8410, sections 4 and 7).
const PUBLIC_KEY_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];
const PRIVATE_KEY_PREFIX: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

/// Bytes from the system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    rand::fill(&mut bytes).expect("AWS-LC aborts rather than return without randomness");
    bytes
}

fn prefix<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

/// The SHA-256 hash of `bytes`.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    prefix(digest::digest(&digest::SHA256, bytes).as_ref())
}

/// A secret from which others are derived.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(#[serde(with = "base64_bytes")] pub [u8; 32]);

impl Secret {
    /// A new secret.
    pub fn generate() -> Secret {
        Secret(random())
    }

    /// A secret for one purpose, which reveals nothing of this one.
    pub fn derive(&self, purpose: &[u8]) -> Secret {
        Secret(prefix(hmac::sign(&self.hmac_key(), purpose).as_ref()))
    }

    /// Whether `proof` is what this secret derives for `purpose`, compared in constant time.
    pub fn derives(&self, purpose: &[u8], proof: &Secret) -> bool {
        hmac::verify(&self.hmac_key(), purpose, &proof.0).is_ok()
    }

    pub(crate) fn hmac_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &self.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(..)")
    }
}

/// A node's private key in one network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeKey(pub Secret);

impl NodeKey {
    fn pair(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.0.0).expect("any 32 bytes are an Ed25519 seed")
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(prefix(self.pair().public_key().as_ref()))
    }

    /// Signs a message.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        prefix(self.pair().sign(message).as_ref())
    }

    pub(crate) fn pkcs8(&self) -> PrivatePkcs8KeyDer<'static> {
        [&PRIVATE_KEY_PREFIX[..], &self.0.0].concat().into()
    }
}

/// A node's public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "base64_bytes")] pub [u8; 32]);

impl PublicKey {
    /// The first 64 bits of the key's SHA-256 hash.
    pub fn id(&self) -> NodeId {
        NodeId(u64::from_be_bytes(prefix(&sha256(&self.0))))
    }

    /// Whether the holder of this key signed `message`.
    pub fn signed(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0).verify(message, signature).is_ok()
    }

    pub(crate) fn from_der(subject_public_key_info: &[u8]) -> Option<PublicKey> {
        subject_public_key_info.strip_prefix(&PUBLIC_KEY_PREFIX)?.try_into().ok().map(PublicKey)
    }
}

impl rcgen::PublicKeyData for PublicKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

/// A node's address in the overlay. It is written as 16 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Default, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct NodeId(pub u64);

impl NodeId {
    /// How far `other` is from this node, going clockwise round the ring of IDs.
    #[inline]
    pub fn distance_to(self, other: NodeId) -> u64 {
        other.0.wrapping_sub(self.0)
    }

    /// The name in the node's certificate, under a top-level domain that never resolves.
    pub(crate) fn dns_name(self) -> String {
        format!("{self}.vswitch.invalid")
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl FromStr for NodeId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<NodeId, &'static str> {
        let id = u64::from_str_radix(text, 16).ok().filter(|_| text.len() == 16);
        id.map(NodeId).ok_or("a node ID is 16 hexadecimal digits")
    }
}

impl TryFrom<String> for NodeId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<NodeId, &'static str> {
        text.parse()
    }
}

impl From<NodeId> for String {
    fn from(id: NodeId) -> String {
        id.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_of_rfc_8032_has_its_public_half_and_a_fixed_id() {
        let hex = |text: &str| -> [u8; 32] {
            std::array::from_fn(|n| u8::from_str_radix(&text[2 * n..][..2], 16).unwrap())
        };
        let seed = hex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60");
        let public = NodeKey(Secret(seed)).public();
        assert_eq!(
            public.0,
            hex("d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a")
        );
        assert_eq!(public.id().to_string(), "21fe31dfa154a261");
    }
}
