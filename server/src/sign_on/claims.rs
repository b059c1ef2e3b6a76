//! Checks an ID token, and reads from it who someone is. No I/O.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use chrono::{TimeDelta, Utc};
use memdeck_control::RoleGrant;
use memdeck_model::problem::{Problem, ProblemKind};
use openidconnect::{
    ClaimsVerificationError as ClaimsFault, ClientId, IssuerUrl, Nonce,
    SignatureVerificationError as SignatureFault,
    core::{CoreIdToken, CoreIdTokenVerifier, CoreJsonWebKeySet},
};
use serde::Deserialize;
use serde_json::{Map, Value};

/// As OpenID Connect sets it.
const MAX_SUBJECT_BYTES: usize = 255;
/// By so much the provider's clock may differ from this one.
const CLOCK_SKEW: TimeDelta = TimeDelta::seconds(60);

/// What the provider says of a user.
#[derive(Deserialize)]
pub struct UserClaims {
    pub sub: String,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// What a token must say.
pub struct ExpectedClaims {
    pub issuer: IssuerUrl,
    pub client_id: ClientId,
    pub nonce: Nonce,
}

impl UserClaims {
    /// Each of the provider's `keys` is tried, as a token need not name its own.
    pub fn verify(
        token: &CoreIdToken,
        keys: &CoreJsonWebKeySet,
        expected: &ExpectedClaims,
    ) -> Result<Self, Problem> {
        let ExpectedClaims { issuer, client_id, nonce } = expected;
        for key in keys.keys() {
            let key = CoreJsonWebKeySet::new(vec![key.clone()]);
            // A public client's verifier takes no shared secret, whatever algorithms it allows.
            let verifier =
                CoreIdTokenVerifier::new_public_client(client_id.clone(), issuer.clone(), key)
                    .allow_any_alg()
                    .allow_all_jose_types()
                    .set_other_audience_verifier_fn(|_| true)
                    .set_time_fn(|| Utc::now() - CLOCK_SKEW);
            return Err(unproven(match token.claims(&verifier, nonce) {
                Ok(_) => return Self::of_verified(token, client_id),
                Err(ClaimsFault::SignatureVerification(fault)) => match fault {
                    SignatureFault::NoSignature => "it is not signed",
                    SignatureFault::DisallowedAlg(_) => {
                        "it is signed with a shared secret. Have the provider use RS256"
                    }
                    _ => continue,
                },
                Err(ClaimsFault::Expired(_)) => "it has expired. Check both clocks",
                Err(ClaimsFault::InvalidIssuer(_)) => "it is from another issuer",
                Err(ClaimsFault::InvalidAudience(_)) => "it is for another client",
                Err(ClaimsFault::InvalidNonce(_)) => "it is for another sign-on",
                Err(_) => "it cannot be read",
            }));
        }
        Err(unproven("none of the provider's keys has signed it"))
    }

    /// Makes the checks that `openidconnect` leaves out.
    fn of_verified(token: &CoreIdToken, client_id: &str) -> Result<Self, Problem> {
        let claims =
            Self::unverified(&token.to_string()).ok_or_else(|| unproven("it cannot be read"))?;
        let latest = (Utc::now() + CLOCK_SKEW).timestamp() as f64;
        if claims.get("nbf").and_then(Value::as_f64).is_some_and(|start| start > latest) {
            Err(unproven("it is not valid yet. Check both clocks"))
        } else if claims.text("azp").is_some_and(|party| party != client_id) {
            Err(unproven("it is for another client"))
        } else if !(1..=MAX_SUBJECT_BYTES).contains(&claims.sub.len()) {
            Err(unproven("it names no user"))
        } else {
            Ok(claims)
        }
    }

    pub fn unverified(token: &str) -> Option<Self> {
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()
    }

    /// Adds what only the provider's UserInfo says.
    pub fn complete_with(&mut self, more: Self) -> Result<(), Problem> {
        if more.sub != self.sub {
            return Err(unproven("the provider's UserInfo is another user's"));
        }
        for (name, value) in more.rest {
            self.rest.entry(name).or_insert(value);
        }
        Ok(())
    }

    /// A claim's name may itself hold dots, as it does where it is a URL.
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.rest.get(name).or_else(|| {
            let mut steps = name.split('.');
            let first = self.rest.get(steps.next()?)?;
            steps.try_fold(first, |object, step| object.get(step))
        })
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.rest.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    pub fn name(&self) -> Option<&str> {
        self.text("preferred_username").or_else(|| self.text("email"))
    }

    /// The first of `grants` that is for one of the groups in `claim`, or for everyone.
    pub fn grant<'a>(&self, claim: &str, grants: &'a [RoleGrant]) -> Option<&'a RoleGrant> {
        let groups: &[Value] = match self.get(claim) {
            Some(Value::Array(groups)) => groups,
            one => one.map(std::slice::from_ref).unwrap_or_default(),
        };
        let is_in = |name: &str| groups.iter().any(|group| *group == *name);
        grants.iter().find(|grant| grant.is_for_everyone() || is_in(&grant.group))
    }
}

/// What the provider sent does not prove who this is.
fn unproven(why: impl std::fmt::Display) -> Problem {
    Problem::new(ProblemKind::Forbidden, format!("The provider's ID token was refused: {why}."))
}

#[cfg(test)]
mod tests {
    use memdeck_model::people::Role;
    use serde_json::json;
    use tokio_rustls::rustls::{SignatureScheme, pki_types::PrivatePkcs8KeyDer};

    use super::*;

    /// Signs an ID token with the key of `seed`, and verifies it against that of 1 and another.
    fn verify(seed: u8, algorithm: &str, changes: Value) -> Result<String, String> {
        let key_of = |seed: u8| {
            let header = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
            let key = PrivatePkcs8KeyDer::from([&header[..], &[seed; 32]].concat());
            memdeck_dial::crypto_provider().key_provider.load_private_key(key.into()).unwrap()
        };
        let public = |seed: u8| {
            URL_SAFE_NO_PAD.encode(key_of(seed).public_key().unwrap().last_chunk::<32>().unwrap())
        };
        let keys = [9, 1].map(|seed| json!({"kty": "OKP", "crv": "Ed25519", "x": public(seed)}));
        let (now, issuer) = (Utc::now().timestamp(), "https://a.test");
        let mut claims = json!({"iss": issuer, "aud": "deck", "sub": "1", "nonce": "n"});
        (claims["iat"], claims["exp"]) = (now.into(), (now - 5).into());
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let parts =
            [json!({"alg": algorithm}), claims].map(|it| URL_SAFE_NO_PAD.encode(it.to_string()));
        let (signed, signer) =
            (parts.join("."), key_of(seed).choose_scheme(&[SignatureScheme::ED25519]));
        let signature = URL_SAFE_NO_PAD.encode(signer.unwrap().sign(signed.as_bytes()).unwrap());
        let expected = ExpectedClaims {
            issuer: IssuerUrl::new(issuer.into()).unwrap(),
            client_id: ClientId::new("deck".into()),
            nonce: Nonce::new("n".into()),
        };
        let keys = CoreJsonWebKeySet::deserialize(json!({"keys": keys})).unwrap();
        let verified =
            UserClaims::verify(&format!("{signed}.{signature}").parse().unwrap(), &keys, &expected);
        verified.map(|claims| claims.sub).map_err(|problem| problem.message)
    }

    #[test]
    fn a_token_counts_only_if_it_is_signed_current_and_for_this_sign_on() {
        assert_eq!(verify(1, "EdDSA", json!({"aud": ["api", "deck"]})), Ok("1".to_owned()));
        for (seed, algorithm, changes, cause) in [
            (2, "EdDSA", json!({}), "none of the provider's keys"),
            (1, "none", json!({}), "not signed"),
            (1, "HS256", json!({}), "shared secret"),
            (1, "EdDSA", json!({"exp": 1}), "has expired"),
            (1, "EdDSA", json!({"nbf": u32::MAX}), "not valid yet"),
            (1, "EdDSA", json!({"iss": "https://b.test"}), "another issuer"),
            (1, "EdDSA", json!({"aud": "api"}), "another client"),
            (1, "EdDSA", json!({"azp": "api"}), "another client"),
            (1, "EdDSA", json!({"nonce": null}), "another sign-on"),
            (1, "EdDSA", json!({"sub": ""}), "names no user"),
        ] {
            assert!(verify(seed, algorithm, changes).unwrap_err().contains(cause), "{cause}");
        }
    }

    #[test]
    fn groups_are_found_in_a_list_alone_in_an_object_or_under_a_url() {
        let grants = [("ops", Role::Admin), ("dev", Role::Operator), ("*", Role::Viewer)]
            .map(|(group, role)| RoleGrant { group: group.to_owned(), role, tenant: None });
        let claims = UserClaims::deserialize(json!({
            "sub": "1", "list": ["dev", 7, "ops"], "one": "dev", "near": ["Ops", "devs"],
            "realm": {"roles": ["dev"]}, "https://a.test/groups": ["ops"],
        }));
        let claims = claims.unwrap();
        for (claim, role) in [
            ("list", Role::Admin),
            ("one", Role::Operator),
            ("realm.roles", Role::Operator),
            ("https://a.test/groups", Role::Admin),
            ("near", Role::Viewer),
            ("missing", Role::Viewer),
        ] {
            assert_eq!(claims.grant(claim, &grants).map(|grant| grant.role), Some(role), "{claim}");
        }
        assert_eq!(claims.grant("near", &grants[..2]), None);
    }
}
