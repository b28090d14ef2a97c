//! Holding today's JSON to the keys of a saved file.

use std::mem::discriminant;
use std::path::Path;

use serde_json::Value;

/// A file of tests/fixtures.
pub fn fixture(name: &str) -> Value {
    read_json(super::repository("tests/fixtures").join(name))
}

#[track_caller]
pub fn read_json(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// Asserts that `now` has every key of `saved`, with a value of the same type. Of a list only the
/// first item counts, and a null stands for a table that is absent.
#[track_caller]
pub fn assert_keeps_keys(now: &Value, saved: &Value) {
    let mut pairs = vec![(String::new(), now, saved)];
    while let Some((path, now, saved)) = pairs.pop() {
        if saved.is_null() || !path.is_empty() && saved.is_object() && now.is_null() {
            continue;
        }
        assert_eq!(discriminant(now), discriminant(saved), "{path} has changed its type");
        let keys = saved.as_object().into_iter().flatten();
        let keys = keys.map(|(key, part)| (format!("{path}.{key}"), now.get(key), part));
        let first = saved.get(0).map(|item| (format!("{path}[0]"), now.get(0), item));
        for (path, now, saved) in keys.chain(first) {
            let Some(now) = now else { panic!("{path} was released, and has gone") };
            pairs.push((path, now, saved));
        }
    }
}
