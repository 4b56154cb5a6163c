//! Adds what `ring` lacks: the curve P-521, and ECDSA with SHA-512.
//!
//! This code sees only public values and the secret of a single handshake, never a long-term key.

use std::sync::LazyLock;

use eccoxide::curve::sec2::{p256r1, p384r1, p521r1};
use eccoxide::protocol::ecdsa;
use rustls::crypto::{
    ActiveKeyExchange, CryptoProvider, SharedSecret, SupportedKxGroup, WebPkiSupportedAlgorithms,
};
use rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id,
};
use rustls::{Error, NamedGroup, PeerMisbehaved, SignatureScheme};
use x509_cert::der::Decode;
use x509_cert::der::asn1::UintRef;

/// Starts a point that has both of its coordinates, the only form that TLS allows.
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

/// The point that `$bytes` encode, if it is on the curve.
macro_rules! point {
    ($curve:ident, $bytes:expr) => {
        $bytes.strip_prefix(&[UNCOMPRESSED]).and_then(|both| {
            let (x, y) = both.split_at(both.len() / 2);
            let [x, y] = [x, y].map($curve::FieldElement::from_slice_be);
            $curve::PointAffine::from_coordinate(&x?, &y?).map($curve::Point::from)
        })
    };
}

macro_rules! algorithms {
    ($($name:ident: $curve:ident, $scheme:ident, $key_id:ident, $signature_id:ident;)*) => {$(
        static $name: Ecdsa = Ecdsa {
            key_id: alg_id::$key_id,
            signature_id: alg_id::$signature_id,
            verify: |key, message, signature| {
                let [r, s] = <[UintRef<'_>; 2]>::from_der(signature).ok()?.map(|number| {
                    let zeros = $curve::Scalar::SIZE_BYTES.checked_sub(number.as_bytes().len())?;
                    $curve::Scalar::from_slice_be(&[&vec![0; zeros], number.as_bytes()].concat())
                });
                let signature = ecdsa::Signature::from_scalars(r?, s?)?;
                ecdsa::verify::<ecdsa::$scheme>(&point!($curve, key)?, message, &signature)
                    .then_some(())
            },
        };
    )*};
}

algorithms! {
    P256_SHA512: p256r1, P256R1_Sha512, ECDSA_P256, ECDSA_SHA512;
    P384_SHA512: p384r1, P384R1_Sha512, ECDSA_P384, ECDSA_SHA512;
    P521_SHA256: p521r1, P521R1_Sha256, ECDSA_P521, ECDSA_SHA256;
    P521_SHA384: p521r1, P521R1_Sha384, ECDSA_P521, ECDSA_SHA384;
    P521_SHA512: p521r1, P521R1_Sha512, ECDSA_P521, ECDSA_SHA512;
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
        // Twice a scalar's length, so that reducing it leaves no bias.
        let mut random = [0; 2 * p521r1::Scalar::SIZE_BYTES];
        PROVIDER.secure_random.fill(&mut random)?;
        let secret = p521r1::Scalar::init_from_wide_bytes_be(random);
        let point = p521r1::Point::mul_base(&secret).to_affine_ct();
        let point = point.into_option().ok_or(Error::FailedToGetRandomBytes)?;
        let (x, y) = point.to_coordinate();
        let public = [&[UNCOMPRESSED][..], &x.to_bytes_be(), &y.to_bytes_be()].concat();
        Ok(Box::new(P521Exchange { secret, public }))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

struct P521Exchange {
    secret: p521r1::Scalar,
    public: Vec<u8>,
}

impl ActiveKeyExchange for P521Exchange {
    fn complete(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        let shared = point!(p521r1, peer)
            .and_then(|peer| (peer * &self.secret).to_affine_x_ct().into_option())
            .ok_or(PeerMisbehaved::InvalidKeyShare)?;
        Ok(shared.to_bytes_be()[..].into())
    }

    fn pub_key(&self) -> &[u8] {
        &self.public
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}
