//! A map from 256-bit keys whose root proves that a key has exactly one value.
//!
//! It is a binary tree that branches on the bits of the keys, down to where one key is left. A
//! verifier takes each turn from the key itself, so no second leaf can be shown for it.

use std::sync::{Arc, OnceLock};

use crate::{Hash, node_hash};

const EMPTY: Hash = [0; 32];

/// A value of a [`Map`].
pub trait MapValue: Clone + Default {
    /// The [leaf hash](crate::leaf_hash) of `key` followed by the value.
    fn leaf_hash(&self, key: &Hash) -> Hash;
}

/// A clone costs nothing, and shares all that neither changes. Hashing waits until it is needed.
#[derive(Debug, Clone, Default)]
pub struct Map<V>(Option<Arc<Subtree<V>>>);

#[derive(Debug, Clone)]
struct Subtree<V> {
    hash: OnceLock<Hash>,
    holds: Holds<V>,
}

#[derive(Debug, Clone)]
enum Holds<V> {
    One(Hash, V),
    Several([Map<V>; 2]),
}

impl<V: MapValue> Map<V> {
    /// The value of `key`, which starts as the default.
    pub fn entry(&mut self, key: &Hash) -> &mut V {
        let new = |holds| Arc::new(Subtree { hash: OnceLock::new(), holds });
        let (mut map, mut depth) = (self, 0);
        loop {
            let subtree = map.0.get_or_insert_with(|| new(Holds::One(*key, V::default())));
            if let Holds::One(other, _) = &subtree.holds
                && other != key
            {
                let mut halves = [Self(None), Self(None)];
                halves[bit(other, depth)] = Self(Some(subtree.clone()));
                *subtree = new(Holds::Several(halves));
            }
            let subtree = Arc::make_mut(subtree);
            subtree.hash.take();
            match &mut subtree.holds {
                Holds::One(_, value) => return value,
                Holds::Several(halves) => (map, depth) = (&mut halves[bit(key, depth)], depth + 1),
            }
        }
    }

    /// The hash of the whole map.
    pub fn root(&self) -> Hash {
        let Some(subtree) = &self.0 else { return EMPTY };
        *subtree.hash.get_or_init(|| match &subtree.holds {
            Holds::One(key, value) => value.leaf_hash(key),
            Holds::Several([left, right]) => node_hash(&left.root(), &right.root()),
        })
    }

    /// The value of `key`, and the siblings on the way down to it.
    pub fn prove(&self, key: &Hash) -> Option<(&V, Vec<Hash>)> {
        let (mut map, mut path) = (self, Vec::new());
        loop {
            match &map.0.as_ref()?.holds {
                Holds::One(own, value) => return (own == key).then_some((value, path)),
                Holds::Several(halves) => {
                    let side = bit(key, path.len());
                    path.push(halves[1 - side].root());
                    map = &halves[side];
                }
            }
        }
    }
}

/// The root of the map in which `path` leads down to the `leaf` of `key`; `None` if it is too long.
pub fn root_from_map_path(key: &Hash, leaf: &Hash, path: &[Hash]) -> Option<Hash> {
    let climb = |below: Hash, (depth, sibling): (usize, &Hash)| match bit(key, depth) {
        0 => node_hash(&below, sibling),
        _ => node_hash(sibling, &below),
    };
    (path.len() <= 256).then(|| path.iter().enumerate().rev().fold(*leaf, climb))
}

fn bit(key: &Hash, depth: usize) -> usize {
    usize::from(key[depth / 8] >> (7 - depth % 8) & 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::leaf_hash;

    impl MapValue for u8 {
        fn leaf_hash(&self, key: &Hash) -> Hash {
            leaf_hash(&[&key[..], &[*self]].concat())
        }
    }

    fn by_definition(pairs: &[(Hash, u8)], depth: usize) -> Hash {
        let half =
            |side| Vec::from_iter(pairs.iter().copied().filter(|p| bit(&p.0, depth) == side));
        match pairs {
            [] => EMPTY,
            [(key, value)] => value.leaf_hash(key),
            _ => {
                node_hash(&by_definition(&half(0), depth + 1), &by_definition(&half(1), depth + 1))
            }
        }
    }

    #[test]
    fn each_value_is_proved_under_its_own_key_and_a_clone_keeps_its_state() {
        let (mut map, mut pairs) = (Map::<u8>::default(), Vec::new());
        let mut twin = leaf_hash(&[0]);
        twin[31] ^= 1;
        for key in (0..40).map(|seed| leaf_hash(&[seed])).chain([twin]) {
            let (before, root) = (map.clone(), map.root());
            assert!(map.prove(&key).is_none());
            *map.entry(&key) = 7;
            pairs.push((key, 7));
            *map.entry(&pairs[0].0) += 1;
            pairs[0].1 += 1;
            assert_eq!((map.root(), before.root()), (by_definition(&pairs, 0), root));
            assert!(before.prove(&key).is_none());
        }
        for (at, (key, value)) in pairs.iter().enumerate() {
            let (found, path) = map.prove(key).unwrap();
            let root = |key, value: u8, path| root_from_map_path(key, &value.leaf_hash(key), path);
            assert_eq!((found, root(key, *value, &path)), (value, Some(map.root())));
            assert_ne!(root(key, value + 1, &path), Some(map.root()));
            assert_ne!(root(key, *value, &path[1..]), Some(map.root()));
            assert_ne!(root(&pairs[(at + 1) % pairs.len()].0, *value, &path), Some(map.root()));
        }
        assert_eq!(root_from_map_path(&twin, &twin, &[EMPTY; 257]), None);
    }
}
