//! Adds what `ring` lacks: the curve P-521, and ECDSA with SHA-512.
//!
//! This code sees only public values and the secret of a single handshake, never a long-term key.

use std::sync::LazyLock;

use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::elliptic_curve::sec1::ToSec1Point;
use ring::digest;
use rustls::crypto::{
    ActiveKeyExchange, CryptoProvider, SharedSecret, SupportedKxGroup, WebPkiSupportedAlgorithms,
};
use rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id,
};
use rustls::{Error, NamedGroup, PeerMisbehaved, SignatureScheme};

/// The first byte of an uncompressed point, the only form that TLS allows.
const UNCOMPRESSED: u8 = 4;

/// The cryptography of every TLS connection.
pub fn cryptography() -> CryptoProvider {
    PROVIDER.clone()
}

pub(crate) fn algorithms() -> &'static WebPkiSupportedAlgorithms {
    &PROVIDER.signature_verification_algorithms
}

/// The additions come last, so that a peer that has a choice takes `ring`'s.
static PROVIDER: LazyLock<CryptoProvider> = LazyLock::new(|| {
    #[allow(
        deprecated,
        reason = "the post-quantum alternative is a large C library"
    )]
    let mut provider = rustls::crypto::ring::default_provider();
    let ring = provider.signature_verification_algorithms;
    // In TLS 1.2 a scheme names only the hash, so a key on any curve may sign with it.
    let mut mapping = Vec::new();
    for (scheme, algorithms) in ring.mapping {
        let added: Algorithms = match *scheme {
            SignatureScheme::ECDSA_NISTP256_SHA256 => &[&P521_SHA256],
            SignatureScheme::ECDSA_NISTP384_SHA384 => &[&P521_SHA384],
            _ => &[],
        };
        mapping.push((*scheme, &*[*algorithms, added].concat().leak()));
    }
    mapping.push((SignatureScheme::ECDSA_NISTP521_SHA512, WITH_SHA512));
    let all = [ring.all, &[&P521_SHA256, &P521_SHA384], WITH_SHA512];
    provider.signature_verification_algorithms = WebPkiSupportedAlgorithms {
        all: all.concat().leak(),
        mapping: mapping.leak(),
    };
    // A TLS 1.2 server uses a P-521 certificate only with a client that offers the group.
    provider.kx_groups.push(&P521Group);
    provider
});

type Algorithms<'a> = &'a [&'static dyn SignatureVerificationAlgorithm];

/// TLS 1.3 tries only the first.
static WITH_SHA512: Algorithms<'static> = &[&P521_SHA512, &P384_SHA512, &P256_SHA512];

macro_rules! algorithms {
    ($($name:ident: $curve:ident, $hash:ident, $key_id:ident, $signature_id:ident;)*) => {$(
        static $name: Ecdsa = Ecdsa {
            key_id: alg_id::$key_id,
            signature_id: alg_id::$signature_id,
            verify: |key, message, signature| {
                let key = $curve::ecdsa::VerifyingKey::from_sec1_bytes(key).ok()?;
                let signature = $curve::ecdsa::Signature::from_der(signature).ok()?;
                let hash = digest::digest(&digest::$hash, message);
                key.verify_prehash(hash.as_ref(), &signature).ok()
            },
        };
    )*};
}

algorithms! {
    P256_SHA512: p256, SHA512, ECDSA_P256, ECDSA_SHA512;
    P384_SHA512: p384, SHA512, ECDSA_P384, ECDSA_SHA512;
    P521_SHA256: p521, SHA256, ECDSA_P521, ECDSA_SHA256;
    P521_SHA384: p521, SHA384, ECDSA_P521, ECDSA_SHA384;
    P521_SHA512: p521, SHA512, ECDSA_P521, ECDSA_SHA512;
}

/// Gives `None` unless the signature is good.
type Verify = fn(key: &[u8], message: &[u8], signature: &[u8]) -> Option<()>;

#[derive(Debug)]
struct Ecdsa {
    key_id: AlgorithmIdentifier,
    signature_id: AlgorithmIdentifier,
    verify: Verify,
}

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        (self.verify)(key, message, signature).ok_or(InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.key_id
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.signature_id
    }
}

#[derive(Debug)]
struct P521Group;

impl SupportedKxGroup for P521Group {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let mut random = p521::FieldBytes::default();
        PROVIDER.secure_random.fill(&mut random)?;
        // Keep 521 bits. Almost every such value is a valid key.
        random[0] &= 1;
        let secret =
            p521::SecretKey::from_bytes(&random).map_err(|_| Error::FailedToGetRandomBytes)?;
        let public = secret.public_key().to_sec1_point(false).as_bytes().to_vec();
        Ok(Box::new(P521Exchange { secret, public }))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

struct P521Exchange {
    secret: p521::SecretKey,
    public: Vec<u8>,
}

impl ActiveKeyExchange for P521Exchange {
    fn complete(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        let peer = p521::PublicKey::from_sec1_bytes(peer)
            .ok()
            .filter(|_| peer[0] == UNCOMPRESSED);
        let peer = peer.ok_or(PeerMisbehaved::InvalidKeyShare)?;
        let shared = p521::ecdh::diffie_hellman(self.secret.to_nonzero_scalar(), peer.as_affine());
        Ok(shared.raw_secret_bytes()[..].into())
    }

    fn pub_key(&self) -> &[u8] {
        &self.public
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}
