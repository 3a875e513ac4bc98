//! Who may be at the other end of a link.
//!
//! A dialler checks that the answering node is the one it meant, in the network that it meant. An
//! answering node checks the dialler's certificate. A dialler with none is a *guest*, who may ask to
//! be admitted and can do nothing else. Sessions are never resumed, so every link proves it all anew.

use std::sync::Arc;
use std::time::SystemTime;

use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::identity::{Credentials, Fingerprint, IdentityError};

/// The name and version of the protocol on a link.
const ALPN: &[u8] = b"vswitch/1";

/// The name to ask for when any node of the network will do.
pub(crate) const ANY_NODE: &str = "any.vswitch.invalid";

/// The TLS settings of one node in one network.
#[derive(Clone)]
pub struct Tls {
    pub(crate) client: Arc<QuicClientConfig>,
    pub(crate) server: Option<Arc<QuicServerConfig>>,
}

fn unusable(error: impl ToString) -> IdentityError {
    IdentityError::Unusable(error.to_string())
}

fn provider() -> Arc<CryptoProvider> {
    let cipher_suites = vec![
        cipher_suite::TLS13_AES_128_GCM_SHA256,
        cipher_suite::TLS13_AES_256_GCM_SHA384,
        cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
    ];
    Arc::new(CryptoProvider { cipher_suites, ..default_provider() })
}

fn chain(credentials: &Credentials) -> Vec<CertificateDer<'static>> {
    credentials.chain.iter().map(|certificate| certificate.0.clone().into()).collect()
}

/// The root of `network`, which every chain ends with.
fn root(network: Fingerprint, chain: &[CertificateDer<'_>]) -> Result<RootCertStore, Error> {
    let root = chain.last().filter(|root| Fingerprint::of(root) == network);
    let mut roots = RootCertStore::empty();
    roots.add(root.ok_or(CertificateError::UnknownIssuer)?.clone())?;
    Ok(roots)
}

impl Tls {
    /// Settings that dial and answer as a member.
    pub fn member(credentials: &Credentials) -> Result<Tls, IdentityError> {
        let roots = root(credentials.network, &chain(credentials)).map_err(unusable)?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
            .allow_unauthenticated()
            .clear_root_hint_subjects()
            .build()
            .map_err(unusable)?;
        let mut server = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain(credentials), credentials.key.pkcs8().into())
            .map_err(unusable)?;
        server.alpn_protocols = vec![ALPN.to_vec()];
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        Ok(Tls {
            client: client(credentials.network, Some(credentials))?,
            server: Some(Arc::new(server.try_into().map_err(unusable)?)),
        })
    }

    /// Settings that dial a member of `network` as a guest, and answer no one.
    pub fn guest(network: Fingerprint) -> Result<Tls, IdentityError> {
        Ok(Tls { client: client(network, None)?, server: None })
    }
}

fn client(
    network: Fingerprint,
    credentials: Option<&Credentials>,
) -> Result<Arc<QuicClientConfig>, IdentityError> {
    let builder = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(unusable)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned::to(network)));
    let mut client = match credentials {
        Some(own) => builder.with_client_auth_cert(chain(own), own.key.pkcs8().into()),
        None => Ok(builder.with_no_client_auth()),
    }
    .map_err(unusable)?;
    client.alpn_protocols = vec![ALPN.to_vec()];
    client.resumption = Resumption::disabled();
    // The name would show a bystander which node is being called.
    client.enable_sni = false;
    Ok(Arc::new(client.try_into().map_err(unusable)?))
}

/// Checks the chain of `credentials` as a peer would at the time `when`.
pub(crate) fn verify(credentials: &Credentials, when: SystemTime) -> Result<(), IdentityError> {
    let chain = chain(credentials);
    let (leaf, issuers) = chain.split_first().ok_or_else(|| unusable("there is none"))?;
    let name = ServerName::try_from(credentials.id().dns_name()).map_err(unusable)?;
    let when = when.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Pinned::to(credentials.network)
        .verify_server_cert(leaf, issuers, &name, &[], UnixTime::since_unix_epoch(when))
        .map(drop)
        .map_err(unusable)
}

/// The usual checks of a server, against a root that is known only by its fingerprint.
#[derive(Debug)]
struct Pinned {
    network: Fingerprint,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Pinned {
    fn to(network: Fingerprint) -> Pinned {
        Pinned { network, algorithms: provider().signature_verification_algorithms }
    }
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (leaf, roots) = (ParsedCertificate::try_from(leaf)?, root(self.network, issuers)?);
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &roots,
            issuers,
            now,
            self.algorithms.all,
        )?;
        if name.to_str() != ANY_NODE {
            verify_server_name(&leaf, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
