//! A short way through the CBOR that signers really write, which every registration and every
//! audited entry has three times. It accepts nothing that ciborium would not, with the same value,
//! and leaves all else to ciborium, errors included.

use ciborium::Value;

/// Deeper items are left to ciborium, which has the real limit.
const DEPTH: u8 = 8;
/// No more room than this is made on an item's own word.
const RESERVED_ITEMS: usize = 16;

/// The first item, and the bytes after it.
pub(super) fn read(mut bytes: &[u8]) -> Option<(Value, &[u8])> {
    Some((item(&mut bytes, DEPTH)?, bytes))
}

fn item(bytes: &mut &[u8], depth: u8) -> Option<Value> {
    let (first, depth) = (*bytes.split_off_first()?, depth.checked_sub(1)?);
    let number = match first & 0x1f {
        small @ 0..24 => u64::from(small),
        wide @ 24..28 => {
            let digits = bytes.split_off(..1_usize << (wide - 24))?;
            digits.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
        }
        _ => return None,
    };
    let length = usize::try_from(number).ok();
    Some(match first {
        0x00..0x20 => number.into(),
        0x20..0x40 => (-1 - i64::try_from(number).ok()?).into(),
        0x40..0x60 => Value::Bytes(bytes.split_off(..length?)?.to_vec()),
        0x60..0x80 => Value::Text(str::from_utf8(bytes.split_off(..length?)?).ok()?.to_owned()),
        0x80..0xa0 => Value::Array(repeat(length?, || item(bytes, depth))?),
        0xa0..0xc0 => {
            Value::Map(repeat(length?, || Some((item(bytes, depth)?, item(bytes, depth)?)))?)
        }
        // ciborium reads tags 2 and 3 as integers.
        0xc0..0xe0 if !matches!(number, 2 | 3) => Value::Tag(number, item(bytes, depth)?.into()),
        0xf4 | 0xf5 => Value::Bool(first == 0xf5),
        0xf6 => Value::Null,
        0xfb => Value::Float(f64::from_bits(number)),
        _ => return None,
    })
}

fn repeat<T>(count: usize, mut next: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
    let mut items = Vec::with_capacity(count.min(RESERVED_ITEMS));
    for _ in 0..count {
        items.push(next()?);
    }
    Some(items)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::cbor::encode;

    /// Whether it took the bytes. The debug form tells what `==` would not of a NaN.
    fn agrees(bytes: &[u8]) -> bool {
        let Some((ours, rest)) = read(bytes) else { return false };
        let mut left = bytes;
        let theirs: Value = ciborium::from_reader(&mut left).unwrap();
        assert_eq!((format!("{ours:?}"), rest), (format!("{theirs:?}"), left), "{bytes:02x?}");
        true
    }

    fn values() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            (any::<u64>(), 0..64).prop_map(|(number, shift)| Value::from(number >> shift)),
            (any::<i64>(), 0..64).prop_map(|(number, shift)| Value::from(number >> shift)),
            prop::collection::vec(any::<u8>(), 0..30).prop_map(Value::Bytes),
            ".{0,9}".prop_map(Value::Text),
            any::<bool>().prop_map(Value::Bool),
            Just(Value::Null),
            Just(Value::Float(0.93)),
        ];
        leaf.prop_recursive(4, 24, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::Array),
                prop::collection::vec((inner.clone(), inner.clone()), 0..4).prop_map(Value::Map),
                (4..300_u64, inner).prop_map(|(tag, value)| Value::Tag(tag, value.into())),
            ]
        })
    }

    #[test]
    fn every_pair_of_first_bytes_reads_as_ciborium_reads_it() {
        for tail in [[0; 20], [1; 20], [0x41; 20], [0xff; 20]] {
            let taken =
                (0..=u16::MAX).filter(|first| agrees(&[&first.to_be_bytes()[..], &tail].concat()));
            assert!(taken.count() > 10_000);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 1000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn usual_items_are_taken_and_changed_ones_read_as_ciborium_reads_them(
            value in values(),
            changes in prop::collection::vec((any::<usize>(), any::<u8>()), 8),
        ) {
            let bytes = encode(&value);
            prop_assert!(agrees(&bytes));
            for (at, byte) in changes {
                let (mut changed, at) = (bytes.clone(), at % bytes.len());
                changed[at] = byte;
                agrees(&changed);
                prop_assert!(!agrees(&bytes[..at]));
            }
        }
    }
}
