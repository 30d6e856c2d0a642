//! TLS for the HTTP port. A certificate is renewed by replacing its files.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use cxp_proto::Credentials;
use cxp_topology::BadValue;
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;

use crate::Config;

/// `None` if the port serves plain HTTP.
pub fn acceptor(config: &Config) -> Result<Option<TlsAcceptor>, BadValue> {
    let certificate: Arc<dyn ResolvesServerCert> =
        match (&config.http_certificate, &config.http_key) {
            (Some(chain), Some(key)) => Arc::new(PemFiles::open(chain, key)?),
            (None, None) if !config.http_tls => return Ok(None),
            (None, None) if config.credentials.bearer().is_some() => {
                Arc::new(OwnCertificate(config.credentials.clone()))
            }
            _ => return Err(BadValue::new("HTTPS needs both --http-certificate and --http-key")),
        };
    let mut server = ServerConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions()
        .map_err(|error| BadValue::new(error.to_string()))?
        .with_no_client_auth()
        .with_cert_resolver(certificate);
    server.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
    Ok(Some(Arc::new(server).into()))
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds quickly with just cc"
)]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

/// The certificate that the node shows on its gRPC port.
struct OwnCertificate(Credentials);

impl fmt::Debug for OwnCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OwnCertificate")
    }
}

impl ResolvesServerCert for OwnCertificate {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.acceptor()?.config().cert_resolver.resolve(hello)
    }
}

#[derive(Debug)]
struct PemFiles {
    chain: PathBuf,
    key: PathBuf,
    /// When the two files were last seen to change, and the last pair that could be used.
    latest: Mutex<([Option<SystemTime>; 2], Arc<CertifiedKey>)>,
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}

fn read_pair(chain: &Path, key: &Path) -> Result<Arc<CertifiedKey>, BadValue> {
    let bad = |path: &Path, problem: &dyn fmt::Display| {
        BadValue::new(format!("cannot use {} for HTTPS: {problem}", path.display()))
    };
    let certificates = CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
    let certificates: Vec<_> = certificates.map_err(|error| bad(chain, &error))?;
    if certificates.is_empty() {
        return Err(bad(chain, &"it has no certificate in PEM form"));
    }
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| bad(key, &error))?;
    let pair = CertifiedKey::from_der(certificates, secret, &provider());
    pair.map(Arc::new).map_err(|error| bad(key, &error))
}

impl PemFiles {
    fn open(chain: &Path, key: &Path) -> Result<Self, BadValue> {
        let stamps = [chain, key].map(modified);
        let latest = Mutex::new((stamps, read_pair(chain, key)?));
        Ok(Self { chain: chain.into(), key: key.into(), latest })
    }
}

impl ResolvesServerCert for PemFiles {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let stamps = [modified(&self.chain), modified(&self.key)];
        let mut latest = self.latest.lock();
        if std::mem::replace(&mut latest.0, stamps) != stamps {
            match read_pair(&self.chain, &self.key) {
                Ok(pair) => latest.1 = pair,
                Err(problem) => tracing::warn!("keeping the old certificate: {problem}"),
            }
        }
        Some(latest.1.clone())
    }
}
