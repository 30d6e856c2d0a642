//! Mutual TLS from a profile. The file is read again when it changes, so a certificate is renewed
//! by replacing it: connections that are open stay, and new ones use the new certificate.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use cxp_topology::Timestamp;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::time_provider::TimeProvider;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::{Channel, Endpoint, Uri};

use crate::{Bearer, Pem, Profile, ProfileError};

/// Only controllers' certificates have this name, so their addresses can change freely.
pub const CONTROLLER_NAME: &str = "cxp-controller";

/// The default is plaintext.
#[derive(Clone, Default)]
pub struct Credentials(Option<Arc<Watched>>);

struct Watched {
    path: PathBuf,
    latest: Mutex<(Option<SystemTime>, Tls)>,
    clock: Arc<TlsClock>,
}

/// The time that certificates are judged by: the system's, unless another source has been set.
#[derive(Default)]
struct TlsClock(OnceLock<Box<dyn Fn() -> Timestamp + Send + Sync>>);

impl std::fmt::Debug for TlsClock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("TlsClock")
    }
}

impl TimeProvider for TlsClock {
    fn current_time(&self) -> Option<UnixTime> {
        let now = self.0.get().map_or_else(Timestamp::now, |source| source());
        Some(UnixTime::since_unix_epoch(now.since(Timestamp::default())))
    }
}

#[derive(Clone)]
struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
    bearer: Bearer,
    ca: CertificateDer<'static>,
}

impl Tls {
    fn new(pem: &Pem, clock: &Arc<TlsClock>) -> Result<Self, Box<dyn Error>> {
        let ca: CertificateDer<'_> = from_pem("ca", &pem.ca)?;
        let mut roots = RootCertStore::empty();
        roots.add(ca.clone())?;
        let certificate: CertificateDer<'_> = from_pem("certificate", &pem.certificate)?;
        let key: PrivateKeyDer<'_> = from_pem("key", &pem.key)?;
        let bearer = Bearer::of(&certificate).ok_or("the certificate is not from `cxp pki`")?;
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds quickly with just cc"
        )]
        let provider = Arc::new(ring::default_provider());
        let client = ClientConfig::builder_with_details(provider.clone(), clock.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone());
        let mut client =
            client.with_client_auth_cert(vec![certificate.clone()], key.clone_key())?;
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
        let server = ServerConfig::builder_with_details(provider, clock.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier);
        let mut server = server.with_single_cert(vec![certificate], key)?;
        client.alpn_protocols = vec![b"h2".into()];
        server.alpn_protocols = vec![b"h2".into()];
        Ok(Self {
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
            bearer,
            ca,
        })
    }

    fn of(
        profile: &Profile,
        path: &Path,
        clock: &Arc<TlsClock>,
    ) -> Result<Option<Self>, ProfileError> {
        profile
            .tls
            .as_ref()
            .map(|pem| Self::new(pem, clock))
            .transpose()
            .map_err(|error| ProfileError::new(path, error))
    }
}

/// The text may be indented, as it is after a copy from an email.
fn from_pem<T: PemObject>(key: &str, text: &str) -> Result<T, String> {
    if !text.contains("-----BEGIN") {
        return Err(format!("{key} must be the PEM text itself, and not the name of a file"));
    }
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    T::from_pem_slice(lines.join("\n").as_bytes())
        .map_err(|error| format!("{key}: bad PEM: {error}"))
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}

impl Credentials {
    /// Also gives the profile's controllers.
    pub fn load(path: &Path) -> Result<(Self, Vec<String>), ProfileError> {
        let stamp = modified(path);
        let profile = Profile::load(path)?;
        let clock = Arc::default();
        let watched = Tls::of(&profile, path, &clock)?.map(|tls| Watched {
            path: path.into(),
            latest: Mutex::new((stamp, tls)),
            clock,
        });
        Ok((Self(watched.map(Arc::new)), profile.controllers))
    }

    /// A file that is half written or broken changes nothing.
    fn current(&self) -> Option<Tls> {
        let Watched { path, latest, clock } = self.0.as_deref()?;
        let stamp = modified(path);
        let mut latest = latest.lock();
        if stamp != latest.0
            && let Ok(Some(tls)) =
                Profile::load(path).and_then(|profile| Tls::of(&profile, path, clock))
        {
            *latest = (stamp, tls);
        }
        Some(latest.1.clone())
    }

    /// Each of these is `None` for plaintext.
    pub fn bearer(&self) -> Option<Bearer> {
        self.current().map(|tls| tls.bearer)
    }

    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.current().map(|tls| tls.acceptor)
    }

    pub fn ca(&self) -> Option<Vec<u8>> {
        self.current().map(|tls| tls.ca.to_vec())
    }

    /// Judges certificates by this clock from now on. Only the first call counts.
    #[doc(hidden)]
    pub fn use_clock(&self, source: impl Fn() -> Timestamp + Send + Sync + 'static) {
        if let Some(watched) = &self.0 {
            _ = watched.clock.0.set(Box::new(source));
        }
    }

    /// Nothing is sent to a server whose certificate fails `check`.
    pub(crate) fn channel(
        &self,
        endpoint: &Endpoint,
        check: impl Fn(&Bearer) -> Result<(), String> + Clone + Send + 'static,
    ) -> Channel {
        if self.0.is_none() {
            return endpoint.connect_lazy();
        }
        let credentials = self.clone();
        endpoint.connect_with_connector_lazy(tower::service_fn(move |uri: Uri| {
            let tls = credentials.current();
            let check = check.clone();
            async move {
                let (tls, authority) =
                    tls.zip(uri.authority()).ok_or(io::ErrorKind::InvalidInput)?;
                let stream = TcpStream::connect(authority.as_str()).await?;
                stream.set_nodelay(true)?;
                let name = ServerName::try_from(CONTROLLER_NAME).map_err(io::Error::other)?;
                let stream = tls.connector.connect(name, stream).await?;
                let certificates = stream.get_ref().1.peer_certificates().unwrap_or_default();
                let server = certificates.first().and_then(|der| Bearer::of(der));
                let server = server.ok_or(io::ErrorKind::InvalidData)?;
                check(&server).map_err(io::Error::other)?;
                Ok::<_, io::Error>(TokioIo::new(stream))
            }
        }))
    }
}
