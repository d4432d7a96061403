//! A member's certificate and key, with whom it takes for other members.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use careful_whisper_core::{MemberId, Membership, Outcome};
use rustls::sign::{Signer, SigningKey};

use super::authorities::{Authorities, SCHEMES};
use super::certificate::Certificate;
use super::pem;
use super::wire::{self, Credential, MAX_CHAIN, MAX_CHAIN_BYTES};
use crate::{Error, Timestamp};

/// What a node needs in a permissioned or hardened network: its member's certificate chain and
/// key, the CAs whose members it meets, and the members that it does not.
#[derive(Clone)]
pub struct Credentials {
    /// The member's own certificate comes first.
    chain: Vec<Certificate>,
    signer: Arc<dyn Signer>,
    membership: Membership,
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
        let certificate = certificate.as_ref();
        let key = key.as_ref();
        let mut chain = pem::certificates(certificate)?;
        let signer = pem::private_key(key)?;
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

    pub(crate) fn new(
        own: Certificate,
        mut chain: Vec<Certificate>,
        key: &dyn SigningKey,
        authorities: Authorities,
    ) -> Result<Self, String> {
        // A root is of no use to a peer, who has it or does not trust it.
        chain.retain(|it| !it.is_self_issued() || !authorities.include(it));
        chain.insert(0, own);
        if chain.len() > MAX_CHAIN
            || chain.iter().map(|it| it.der.len()).sum::<usize>() > MAX_CHAIN_BYTES
        {
            return Err(format!(
                "the chain is past the limit of {MAX_CHAIN} certificates or {MAX_CHAIN_BYTES} bytes"
            ));
        }
        let membership = authorities.member(&chain[0], &chain[1..], SystemTime::now().into())?;
        let signer = key.choose_scheme(&SCHEMES.map(|(scheme, _)| scheme));
        let signer = signer.ok_or("the certificate's key is not Ed25519, ECDSA or RSA")?.into();
        Ok(Self { chain, signer, membership, authorities, denied: BTreeSet::new() })
    }

    /// Refuses connections with these members, whatever their certificates. The ID of a CA stands
    /// for every member under it.
    #[must_use]
    pub fn deny(mut self, members: impl IntoIterator<Item = MemberId>) -> Self {
        self.denied.extend(members);
        self
    }

    /// The member that the certificate names.
    pub fn member(&self) -> MemberId {
        self.membership.member
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    /// When the first of the certificates in the chain ends.
    pub(crate) fn expires_at(&self) -> Timestamp {
        self.membership.until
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
        let membership = match self.authorities.check(credential, binding, now) {
            Ok(membership) => membership,
            Err(why) => return Outcome::Rejected(why),
        };
        let denied = membership.ids().find(|id| self.denied.contains(id));
        match denied {
            Some(id) => Outcome::Rejected(denial(&membership, id)),
            None => Outcome::Membership(membership),
        }
    }
}

/// Says that `id`, which is the member or a CA above it, is on a denylist.
pub(crate) fn denial(membership: &Membership, id: MemberId) -> String {
    let member = membership.member;
    match id == member {
        true => format!("member {member} is denied"),
        false => format!("member {member} is under a CA, and the CA {id} is denied"),
    }
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Credentials").field("member", &self.member()).finish_non_exhaustive()
    }
}
