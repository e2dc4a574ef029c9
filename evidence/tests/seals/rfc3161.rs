use base64::prelude::*;
use proptest::prelude::*;
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, IsCa};
use serde_json::{Value, json};
use tallylog_evidence::certnode::{self, Options, Receipt};
use tallylog_evidence::time_anchor::{StampedHead, Token, TokenRequest, TsaRoots};
use tallylog_evidence::{Outcome, Status::*, Verdict};

use crate::certnode::{minted, options, reasons, resigned};
use crate::tree::Log;
use crate::tsa::{Tsa, critical};
use crate::*;

fn check(token: &[u8], roots: &TsaRoots, content: &[u8]) -> Verdict {
    Token::parse(token).expect("a token").verify(roots, Some(content)).expect("a slice")
}

fn trusting(authorities: &[&Tsa]) -> TsaRoots {
    let mut roots = TsaRoots::default();
    authorities
        .iter()
        .for_each(|tsa| roots.trust(&read(tsa.0.path(), "root.pem")).expect("a root"));
    roots
}

fn stamp(tsa: &Tsa, content: &[u8]) -> Token {
    let request = TokenRequest::new(content).expect("a request");
    request.accept(&tsa.reply(&request.to_der())).expect("a token")
}

/// The TSTInfo of `response`, changed by `edit` and signed again as `openssl cms` is told.
fn resign(tsa: &Tsa, response: &[u8], signer: &str, edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    tsa.write("response", response);
    tsa.openssl("ts -reply -in response -token_out -out token");
    let mut info = tsa.openssl("cms -verify -noverify -binary -inform der -in token");
    edit(&mut info);
    tsa.write("info", info);
    let kind = "-econtent_type id-smime-ct-TSTInfo";
    tsa.openssl(&format!(
        "cms -sign -binary -nodetach -cades -in info -outform der {kind} {signer}"
    ))
}

/// A token of the given minute on 1 January 2020.
fn stamp_at(tsa: &Tsa, content: &[u8], minute: u32) -> Vec<u8> {
    resign(tsa, stamp(tsa, content).as_bytes(), "-signer tsa.pem -inkey tsa.key", |info| {
        let is_time = |at: &[u8]| at[0] == 0x18 && at[2..].iter().all(u8::is_ascii_digit);
        let start = info.windows(16).position(is_time).expect("a genTime") + 2;
        let end = start + usize::from(info[start - 1]);
        let mut time = format!("2020010100{minute:02}00.999").into_bytes();
        time.truncate(end - start - 1);
        info[start..end - 1].copy_from_slice(&time);
    })
}

#[test]
fn real_tokens_agree_with_openssl() {
    let Some(folder) = vectors("rfc3161") else { return };
    let mut store = TsaRoots::default();
    let unpinned = String::from_utf8(read(&folder, "globalsign-root-NOT-pinned.pem")).unwrap();
    let unpinned: String = unpinned.lines().filter(|line| !line.starts_with('-')).collect();
    store.offer(&BASE64_STANDARD.decode(unpinned).unwrap());
    let expected = read_json(&folder, "expected.json");
    assert_eq!(expected.as_object().unwrap().len(), 7);
    for (name, facts) in expected.as_object().unwrap() {
        let token = read(&folder, name);
        let Some(data) = facts["data"].as_str() else {
            assert!(Token::parse(&token).unwrap_err().to_string().contains("refused"));
            continue;
        };
        let data = read(&folder, data);
        let verdict = check(&token, &store, &data);
        if facts["valid_at_gentime"] == json!([]) {
            assert_eq!(verdict.outcome(), Outcome::Inconclusive);
            assert_layer(&verdict, "rfc3161", Undetermined, "does not chain");
            let mut own = TsaRoots::default();
            own.trust(&read(&folder, "globalsign-root-NOT-pinned.pem")).unwrap();
            assert_eq!((own.has_own(), store.has_own()), (true, false));
            assert_eq!(check(&token, &own, &data).outcome(), Outcome::Valid);
        } else {
            assert_eq!(verdict.outcome(), Outcome::Valid, "{name}: {verdict:#?}");
            let time: jiff::Timestamp =
                verdict.facts()["gen_time"].as_str().unwrap().parse().unwrap();
            assert_eq!(facts["unix"], time.as_second());
        }
        assert_eq!(failed(&check(&token, &store, b"other")), ["rfc3161_imprint"]);
        let mut forged = token.clone();
        *forged.last_mut().unwrap() ^= 1;
        assert_layer(
            &check(&forged, &store, &data),
            "rfc3161",
            Failed,
            "signature does not verify",
        );
    }
}

#[test]
fn a_decoy_certificate_lends_nothing() {
    let (Some(folder), Some(forger)) = (vectors("rfc3161"), Tsa::new()) else { return };
    let (real, data) = (read(&folder, "dual-freetsa.tsr"), read(&folder, "dual.data"));
    forger.write("real", &real);
    forger.openssl("ts -reply -in real -token_out -out real-token");
    forger.openssl("pkcs7 -inform der -in real-token -print_certs -out decoys.pem");
    let forged =
        resign(&forger, &real, "-signer tsa.pem -inkey tsa.key -certfile decoys.pem", |_| ());
    let verdict = check(&forged, &TsaRoots::default(), &data);
    assert_layer(&verdict, "rfc3161", Undetermined, "CN=tsa");
    assert_eq!((verdict.outcome(), verdict.facts().get("gen_time")), (Outcome::Inconclusive, None));
}

#[test]
fn only_a_fit_signer_under_a_trusted_root_passes() {
    let (Some(tsa), Some(other)) = (Tsa::new(), Tsa::new()) else { return };
    let (roots, token) = (trusting(&[&tsa]), stamp(&tsa, b"content"));
    let token = token.as_bytes();
    assert_eq!(check(token, &roots, b"content").outcome(), Outcome::Valid);
    // The other root has the same name, and carrying its own root makes no token trusted.
    let carrying = resign(&tsa, token, "-signer tsa.pem -inkey tsa.key -certfile root.pem", |_| ());
    assert_layer(&check(&carrying, &trusting(&[&other]), b"content"), "rfc3161", Undetermined, "");
    for (signer, status, words) in [
        ("-signer plain.pem -inkey plain.key", Failed, "lacks the timeStamping"),
        ("-signer expired.pem -inkey expired.key", Failed, "not valid at the token's time"),
        ("-signer tsa.pem -inkey tsa.key -nocerts", Undetermined, "not in the token"),
        ("-signer tsa.pem -inkey tsa.key -md sha1", Undetermined, "not supported"),
        ("-signer tsa.pem -inkey tsa.key -md sha512", Passed, "CN=tsa"),
    ] {
        let token = resign(&tsa, token, signer, |_| ());
        assert_layer(&check(&token, &roots, b"content"), "rfc3161", status, words);
    }
    let own = tsa.openssl("x509 -in tsa.pem -outform der");
    let mut replaced = token.to_vec();
    replaced[token.windows(own.len()).position(|at| at == own).unwrap() + own.len() - 1] ^= 1;
    assert_layer(&check(&replaced, &roots, b"content"), "rfc3161", Failed, "was replaced");
    let mut backdated = token.to_vec();
    let year = backdated.windows(4).position(|at| at[0] == 0x18 && &at[2..] == b"20").unwrap();
    backdated[year + 4] = b'0';
    assert_layer(&check(&backdated, &roots, b"content"), "rfc3161", Failed, "signed attributes");
}

#[test]
fn tokens_that_openssl_accepts_verify() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/tokens");
    let (mut roots, content) = (TsaRoots::default(), read(&folder, "stamped.txt"));
    roots.trust(&read(&folder, "tsa-root.pem")).unwrap();
    for name in ["ber-indefinite.tst", "critical-policies.tst", "any-eku-intermediate.tst"] {
        let token = read(&folder, name);
        let outcome = |roots, content| check(&token, roots, content).outcome();
        assert_eq!(outcome(&roots, &content), Outcome::Valid, "{name}");
        assert_eq!(outcome(&roots, b"other"), Outcome::Invalid, "{name}");
        let pinned = TsaRoots::default();
        assert_eq!(check(&token, &pinned, &content).outcome(), Outcome::Inconclusive, "{name}");
    }
}

#[test]
fn a_streamed_token_verifies_and_deep_nesting_is_refused() {
    let Some(tsa) = Tsa::new() else { return };
    let signer = "-signer tsa.pem -inkey tsa.key -stream";
    let streamed = resign(&tsa, stamp(&tsa, b"content").as_bytes(), signer, |_| ());
    assert!(streamed.windows(3).any(|at| at == [0x24, 0x80, 0x04]), "no string in pieces");
    let padded = [
        &[0x30, 0x84][..],
        &(streamed.len() as u32 - 4).to_be_bytes(),
        &streamed[2..streamed.len() - 2],
    ]
    .concat();
    for token in [&streamed, &padded] {
        assert_eq!(check(token, &trusting(&[&tsa]), b"content").outcome(), Outcome::Valid);
        assert!((0..token.len()).all(|end| Token::parse(&token[..end]).is_err()));
    }
    let deep = Token::parse(&[0x30, 0x80].repeat(30_000)).unwrap_err();
    assert!(deep.to_string().contains("nests deeper"), "{deep}");
}

#[test]
fn an_intermediate_is_checked_and_its_fault_is_given_in_words() {
    let Some(tsa) = Tsa::new() else { return };
    let (roots, response) = (trusting(&[&tsa]), stamp(&tsa, b"content"));
    let signer = "-signer below.pem -inkey below.key -certfile middle.pem";
    let under = |edit: fn(&mut CertificateParams)| {
        tsa.add_intermediate(edit);
        resign(&tsa, response.as_bytes(), signer, |_| ())
    };
    type Edit = fn(&mut CertificateParams);
    let faults: [(Edit, &str); _] = [
        (|p| p.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth], "other purposes"),
        (|p| p.custom_extensions.push(critical(&[1, 2, 3], b"\x05\0")), "critical extension is"),
        (|p| p.not_after = rcgen::date_time_ymd(2001, 1, 1), "had expired"),
        (|p| p.is_ca = IsCa::ExplicitNoCa, "is not an authority's"),
    ];
    for (edit, words) in faults {
        assert_layer(&check(&under(edit), &roots, b"content"), "rfc3161", Undetermined, words);
    }

    // The signature is checked over the certificate as it is, with its mark of criticality.
    const POLICIES: &[u8] = b"\x30\x06\x30\x04\x06\x02\x88\x37";
    let mut token = under(|p| p.custom_extensions.push(critical(&[2, 5, 29, 32], POLICIES)));
    assert_eq!(check(&token, &roots, b"content").outcome(), Outcome::Valid);
    let mark = token.windows(6).position(|at| at == b"\x55\x1d\x20\x01\x01\xff").unwrap();
    token[mark + 5] = 0;
    assert_layer(&check(&token, &roots, b"content"), "rfc3161", Undetermined, "not its issuer's");
}

#[test]
fn an_answer_must_be_to_this_very_request() {
    let Some(tsa) = Tsa::new() else { return };
    let old = stamp(&tsa, b"content");
    for (content, words) in [("content", "nonce"), ("other", "other content")] {
        let error =
            TokenRequest::new(content.as_bytes()).unwrap().accept(old.as_bytes()).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn a_receipt_reports_each_link_of_its_tokens() {
    let (Some(tsa), Some(second)) = (Tsa::new(), Tsa::new()) else { return };
    let plain = minted("r-1", json!({"amount": 1}));
    let content = Receipt::parse(&bytes(&plain)).unwrap().stamped_content();
    let mut trusted = options();
    trusted.tsa_roots = trusting(&[&tsa, &second]);
    let with = |receipt: &Value, tokens: &[&[u8]], options: &Options| {
        let names = ["rfc3161_timestamp", "rfc3161_timestamp_secondary"];
        let mut receipt = receipt.clone();
        names
            .iter()
            .zip(tokens)
            .for_each(|(name, t)| receipt[name] = BASE64_STANDARD.encode(t).into());
        certnode::verify(&bytes(&receipt), options)
    };
    let first = stamp_at(&tsa, &content, 0);

    let verdict = with(&plain, &[&first], &trusted);
    assert_eq!((verdict.outcome(), reasons(&verdict)), (Outcome::Valid, vec![]));
    assert_layer(&verdict, "rfc3161", Passed, "2020-01-01T00:00:00");
    assert_layer(&verdict, "rfc3161_receipt", Passed, "");
    let verdict = with(&plain, &[&first], &options());
    assert_eq!((verdict.outcome(), reasons(&verdict)), (Outcome::Valid, vec!["chain_untrusted"]));
    assert_eq!(verdict.facts()["rfc3161"]["gen_time"], Value::Null);

    let later = minted("r-1", json!({"amount": 2}));
    let moved = edited(&later, |r| r["certnode_timestamp"] = plain["certnode_timestamp"].clone());
    let bare = edited(&plain, |r| remove(r, "certnode_timestamp"));
    for (receipt, token, outcome, reason) in [
        (&later, &first, Outcome::Invalid, "imprint_mismatch"),
        (&moved, &first, Outcome::Invalid, "timestamp_for_other_receipt"),
        (&plain, &b"junk".to_vec(), Outcome::Invalid, "token_invalid"),
        (&bare, &first, Outcome::Valid, "content_binding_unverifiable"),
    ] {
        let verdict = with(receipt, &[token], &trusted);
        assert_eq!((verdict.outcome(), reasons(&verdict)), (outcome, vec![reason]));
        assert_eq!(verdict.facts()["rfc3161"]["object_binds_receipt"], false);
    }
    let foreign = edited(&plain, |r| r["certnode_timestamp"] = json!({"hmac": "00"}));
    let verdict = with(&foreign, &[stamp(&tsa, br#"{"hmac":"00"}"#).as_bytes()], &trusted);
    assert_eq!(reasons(&verdict), ["timestamp_unbound"]);
    assert_layer(&verdict, "rfc3161_imprint", Passed, "");

    for (other, corroborated) in [
        (stamp_at(&second, &content, 14), true),
        (stamp_at(&second, &content, 16), false),
        (stamp_at(&second, b"other bytes", 0), false),
        (stamp_at(&tsa, &content, 1), false),
        (b"junk".to_vec(), false),
    ] {
        let verdict = with(&plain, &[&other, &first], &trusted);
        assert_eq!(verdict.outcome(), Outcome::Valid);
        assert_eq!(verdict.facts()["rfc3161"]["multi_tsa_corroborated"], corroborated);
    }
}

#[test]
fn real_tokens_in_receipts() {
    let Some(folder) = vectors("rfc3161") else { return };
    let token = |name| Value::from(BASE64_STANDARD.encode(read(&folder, name)));
    let evidence = String::from_utf8(read(&folder, "freetsa-ec.data")).unwrap();
    let mut vault = resigned(json!({"evidence_hash": evidence}), |_, _| ());
    vault["rfc3161_timestamp"] = token("freetsa-ec.tsr");
    let verdict = certnode::verify(&bytes(&vault), &options());
    assert_layer(&verdict, "rfc3161", Passed, "FreeTSA");
    assert_layer(&verdict, "rfc3161_receipt", Passed, "evidence_hash");
    assert!(
        verdict.not_proved().iter().any(|claim| claim.starts_with("When the receipt was made"))
    );
    let mut added = resigned(json!({"evidence_hash": evidence}), |_, c| remove(c, "evidence_hash"));
    added["rfc3161_timestamp"] = token("freetsa-ec.tsr");
    let verdict = certnode::verify(&bytes(&added), &options());
    assert_layer(&verdict, "rfc3161_receipt", NotChecked, "timestamp_unbound");

    // `dual.data` ends in a line break, which no canonical object has; a vault's text may.
    let text = String::from_utf8(read(&folder, "dual.data")).unwrap();
    let mut dual = resigned(json!({"evidence_hash": text}), |_, _| ());
    dual["rfc3161_timestamp"] = token("dual-freetsa.tsr");
    dual["rfc3161_timestamp_secondary"] = token("dual-digicert.tsr");
    let verdict = certnode::verify(&bytes(&dual), &options());
    assert_eq!(verdict.facts()["rfc3161"]["multi_tsa_corroborated"], true);
}

#[test]
fn a_stamped_head_dates_only_its_own_tree() {
    let Some(tsa) = Tsa::new() else { return };
    let (log, roots) = (Log::new(7), trusting(&[&tsa]));
    let stamped = |size, content: Option<&[u8]>| {
        let mut head = StampedHead::new(log.head(size));
        head.add_token("tsa", stamp(&tsa, content.unwrap_or(head.content())));
        StampedHead::parse(&head.linked_to(7, log.consistency(3, 7)).to_bytes()).unwrap()
    };
    let later = log.trust.verify_head(log.head(7)).unwrap();
    let good = stamped(3, None);
    let verdict = good.verify(&log.trust, &roots, Some(&later));
    assert!(verdict.outcome() == Outcome::Valid && verdict.facts().contains_key("stamped_at"));

    let unknown = good.verify(&log.trust, &TsaRoots::default(), Some(&later));
    assert!(unknown.outcome() == Outcome::Valid && !unknown.facts().contains_key("stamped_at"));
    for (verdict, name) in [
        (good.verify(&Log::new(7).trust, &roots, None), "head"),
        (stamped(4, None).verify(&log.trust, &roots, Some(&later)), "consistency"),
        (stamped(3, Some(b"other")).verify(&log.trust, &roots, Some(&later)), "rfc3161"),
    ] {
        assert_eq!((failed(&verdict), verdict.facts().get("stamped_at")), (vec![name], None));
    }

    let revoked = log.trust_after_revocation();
    assert_eq!(failed(&good.verify(&revoked, &roots, None)), ["head"]);
    assert!(good.verify(&revoked, &roots, Some(&later)).facts().contains_key("stamped_at"));
}

#[test]
fn no_damage_to_a_token_changes_the_time_it_proves() {
    let Some(folder) = vectors("rfc3161") else { return };
    let (real, data) = (read(&folder, "dual-digicert.tsr"), read(&folder, "dual.data"));
    proptest!(seeded(400), |(at in 0..real.len(), byte: u8)| {
        prop_assert!(Token::parse(&real[..at]).is_err());
        let mut damaged = real.clone();
        damaged[at] = byte;
        if let Ok(token) = Token::parse(&damaged) {
            let verdict = token.verify(&TsaRoots::default(), Some(data.as_slice())).unwrap();
            prop_assert!(verdict.facts().get("gen_time").is_none_or(|t| t == "2026-07-11T14:13:40Z"));
        }
    });
    for (der, words) in
        [(vec![0x30; 70_000], "limit"), (b"\x30\x84\x0f\xff\xff\xff".to_vec(), "DER")]
    {
        assert!(Token::parse(&der).unwrap_err().to_string().contains(words));
    }
}
