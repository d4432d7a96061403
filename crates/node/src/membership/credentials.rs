//! A member's certificate and key, with whom it takes for other members.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use careful_whisper_core::Outcome;
use rustls::sign::{Signer, SigningKey};

use super::authorities::{Authorities, Member, SCHEMES};
use super::certificate::Certificate;
use super::wire::{self, Credential, MAX_CHAIN, MAX_CHAIN_BYTES};
use super::{MemberId, pem};
use crate::{Error, Timestamp};

/// What a node needs in a permissioned or hardened network: its member's certificate chain and
/// key, the CAs whose members it meets, and the members that it does not.
#[derive(Clone)]
pub struct Credentials {
    /// The member's own certificate comes first.
    chain: Vec<Certificate>,
    signer: Arc<dyn Signer>,
    member: Member,
    authorities: Authorities,
    denied: BTreeSet<MemberId>,
}

impl Credentials {
    /// Reads the files, each in PEM or DER, and checks that they make a member at this moment.
    ///
    /// `certificate` holds the member's certificate and any intermediates, in any order. `key` is
    /// unencrypted PKCS #8, SEC1 or PKCS #1. Each of `authorities` holds one or more CAs, and the
    /// member's own has to be among them.
    pub fn load(
        certificate: impl AsRef<Path>,
        key: impl AsRef<Path>,
        authorities: impl IntoIterator<Item: AsRef<Path>>,
    ) -> Result<Self, Error> {
        let (certificate, key) = (certificate.as_ref(), key.as_ref());
        let (mut chain, signer) = (pem::certificates(certificate)?, pem::private_key(key)?);
        let public = signer.public_key();
        let own = chain.iter().position(|it| Some(it.spki.as_slice()) == public.as_deref());
        let own = own.ok_or_else(|| {
            let certificate = certificate.display();
            Error::file(key, format!(
                "this key does not match the certificate in {certificate}; use the key that the \
                 certificate was requested with"
            ))
        })?;
        let own = chain.remove(own);
        Self::new(own, chain, &*signer, Authorities::load(authorities)?)
            .map_err(|why| Error::file(certificate, why))
    }

    pub(super) fn new(
        own: Certificate,
        mut chain: Vec<Certificate>,
        key: &dyn SigningKey,
        authorities: Authorities,
    ) -> Result<Self, String> {
        // A root is of no use to a peer, who has it or does not trust it.
        chain.retain(|it| it.subject != it.issuer || !authorities.include(it));
        chain.insert(0, own);
        if chain.len() > MAX_CHAIN
            || chain.iter().map(|it| it.der.len()).sum::<usize>() > MAX_CHAIN_BYTES
        {
            return Err(format!(
                "the chain is past the limit of {MAX_CHAIN} certificates or {MAX_CHAIN_BYTES} bytes"
            ));
        }
        let member = authorities.member(&chain[0], &chain[1..], SystemTime::now().into())?;
        let signer = key.choose_scheme(&SCHEMES.map(|(scheme, _)| scheme));
        let signer = signer.ok_or("the certificate's key is not Ed25519, ECDSA or RSA")?.into();
        Ok(Self { chain, signer, member, authorities, denied: BTreeSet::new() })
    }

    /// Refuses connections with these members, whatever their certificates.
    #[must_use]
    pub fn deny(mut self, members: impl IntoIterator<Item = MemberId>) -> Self {
        self.denied.extend(members);
        self
    }

    /// The member that the certificate names.
    pub fn member(&self) -> MemberId {
        self.member.id
    }

    pub(super) fn expires_at(&self) -> Timestamp {
        self.member.expires_at
    }

    /// The chain, with the key's signature on `binding`.
    pub(crate) fn prove(&self, binding: &[u8; 64]) -> Result<Vec<u8>, String> {
        let signature = self.signer.sign(&wire::possession(binding));
        let signature = signature.map_err(|_| "the member key cannot sign")?;
        let chain = self.chain.iter().map(|certificate| &*certificate.der).collect();
        Ok(Credential { scheme: self.signer.scheme().into(), signature: &signature, chain }
            .encode())
    }

    pub(crate) fn check(&self, credential: &[u8], binding: &[u8; 64], now: Timestamp) -> Outcome {
        match self.authorities.check(credential, binding, now) {
            Ok(Member { id, .. }) if self.denied.contains(&id) => {
                Outcome::Rejected(format!("member {id} is denied"))
            }
            Ok(member) => Outcome::Member(member.id, member.expires_at),
            Err(why) => Outcome::Rejected(why),
        }
    }
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Credentials").field("member", &self.member()).finish_non_exhaustive()
    }
}
