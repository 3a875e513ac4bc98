//! A network's certificates.
//!
//! The founder's key signs the root, and the root's fingerprint names the network. An admin's key
//! signs a certificate for each node that it admits, whose only name is the node's ID.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::CertificateDer;
use rustls::server::ParsedCertificate;
use serde::{Deserialize, Serialize};

use super::{NodeId, NodeKey, PublicKey, base64_bytes, sha256};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// A certificate is valid this long before it is made, for clocks that are behind.
const CLOCK_SLACK: Duration = DAY;
/// A node's certificate is renewed young and lasts long, so that admins can be away for years.
const LIFETIME: Duration = DAY.saturating_mul(10 * 365);
const RENEWAL_AGE: Duration = DAY.saturating_mul(30);
/// TLS follows no longer chain of admins than this.
const MAX_ADMINS_IN_CHAIN: usize = 7;

/// Why a certificate cannot be made or used.
#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    /// Only an admin issues certificates.
    #[error("this node is not an admin of the network")]
    NotAdmin,
    /// The chain of admins would be too long for TLS.
    #[error(
        "this admin is {MAX_ADMINS_IN_CHAIN} appointments from the founder; ask an earlier one"
    )]
    ChainTooLong,
    /// Making one failed.
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
    /// TLS does not accept the key or the certificates.
    #[error("the certificate cannot be used: {0}")]
    Unusable(String),
}

/// An X.509 certificate in DER.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate(#[serde(with = "base64_bytes")] pub Vec<u8>);

/// The SHA-256 hash of a network's root certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(#[serde(with = "base64_bytes")] pub [u8; 32]);

impl Fingerprint {
    pub(crate) fn of(certificate: &[u8]) -> Fingerprint {
        Fingerprint(sha256(certificate))
    }
}

/// The key that a certificate is for, if it is an Ed25519 key.
pub(crate) fn subject_key(certificate: &CertificateDer<'_>) -> Option<PublicKey> {
    PublicKey::from_der(&ParsedCertificate::try_from(certificate).ok()?.subject_public_key_info())
}

/// What a node needs to prove that it is a member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    /// Its private key.
    pub key: NodeKey,
    /// The network.
    pub network: Fingerprint,
    /// Its certificate, and those of its issuers up to and including the root.
    pub chain: Vec<Certificate>,
    /// The same for the certificate that lets it admit others. Empty unless it is an admin.
    pub admin_chain: Vec<Certificate>,
}

fn params(common_name: String, now: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = now.max(SystemTime::UNIX_EPOCH + CLOCK_SLACK).into();
    params.not_before -= CLOCK_SLACK;
    params.not_after = (now + LIFETIME).into();
    params
}

fn admin_params(admin: NodeId, now: SystemTime) -> CertificateParams {
    let mut params = params(format!("vswitch admin {admin}"), now);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    // RFC 5280, section 4.1.2.5: no end. An admin lasts until it is revoked.
    params.not_after = rcgen::date_time_ymd(9999, 12, 31);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

impl Credentials {
    /// Founds a network, with this key as its first admin and member.
    pub fn found(key: NodeKey, now: SystemTime) -> Result<Credentials, IdentityError> {
        let signer = KeyPair::try_from(&key.pkcs8())?;
        let root = admin_params(key.public().id(), now).self_signed(&signer)?;
        let mut credentials = Credentials {
            key,
            network: Fingerprint::of(root.der()),
            chain: Vec::new(),
            admin_chain: vec![Certificate(root.der().to_vec())],
        };
        credentials.chain = credentials.admit(credentials.key.public(), now)?;
        Ok(credentials)
    }

    /// This node's ID.
    pub fn id(&self) -> NodeId {
        self.key.public().id()
    }

    /// Whether this node can admit others.
    pub fn is_admin(&self) -> bool {
        !self.admin_chain.is_empty()
    }

    /// The chain that makes the holder of `key` a member.
    pub fn admit(
        &self,
        key: PublicKey,
        now: SystemTime,
    ) -> Result<Vec<Certificate>, IdentityError> {
        let mut params = params(format!("vswitch node {}", key.id()), now);
        params.subject_alt_names = vec![rcgen::SanType::DnsName(key.id().dns_name().try_into()?)];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        self.issue(&params, key, now)
    }

    /// The chain that makes the holder of `key` an admin.
    pub fn appoint(
        &self,
        key: PublicKey,
        now: SystemTime,
    ) -> Result<Vec<Certificate>, IdentityError> {
        if self.admin_chain.len() >= MAX_ADMINS_IN_CHAIN {
            return Err(IdentityError::ChainTooLong);
        }
        self.issue(&admin_params(key.id(), now), key, now)
    }

    /// Checks the chain as a peer would at the time `now`.
    pub fn verify(&self, now: SystemTime) -> Result<(), IdentityError> {
        crate::tls::verify(self, now)
    }

    /// Whether the chain is good, and too young to be renewed.
    pub fn is_fresh(&self, now: SystemTime) -> bool {
        self.verify(now + LIFETIME - RENEWAL_AGE).is_ok()
    }

    /// The founder's key, which is that of the root certificate.
    pub fn founder(&self) -> Option<PublicKey> {
        let root = self.chain.last().filter(|root| Fingerprint::of(&root.0) == self.network)?;
        subject_key(&root.0[..].into())
    }

    fn issue(
        &self,
        params: &CertificateParams,
        key: PublicKey,
        now: SystemTime,
    ) -> Result<Vec<Certificate>, IdentityError> {
        if !self.is_admin() {
            return Err(IdentityError::NotAdmin);
        }
        let issuer =
            Issuer::new(admin_params(self.id(), now), KeyPair::try_from(&self.key.pkcs8())?);
        let certificate = Certificate(params.signed_by(&key, &issuer)?.der().to_vec());
        Ok([&[certificate], &self.admin_chain[..]].concat())
    }
}
