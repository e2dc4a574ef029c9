//! From an archive's location and the environment's variables to an object store.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, Checksum};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::signer::{Method, SignedUrlOptions, Signer};
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};

use super::transport::{Transport, failed};
use crate::Error;

/// Gives the environment's variables.
pub(crate) type Variables = fn() -> Vec<(String, String)>;

const S3: &str = "s3://";
/// With the value `role`, credentials may come from the machine's or the container's role.
const CREDENTIALS: &str = "TALLYLOG_ARCHIVE_CREDENTIALS";

pub(super) struct Target {
    pub objects: Arc<dyn ObjectStore>,
    pub prefix: Path,
    kind: Kind,
}

enum Kind {
    Folder(PathBuf),
    Bucket(AmazonS3, Transport),
}

/// The location in the form in which it means the same from any working directory.
pub(crate) fn normal_form(location: &str) -> Result<String, Error> {
    if location.contains("://") {
        return bucket_and_prefix(location)
            .map(|_| location.trim_end_matches('/').to_owned())
            .map_err(Error::Refused);
    }
    if location.is_empty() {
        return Err(Error::Refused(
            "the archive's location is empty; name a folder or a bucket".into(),
        ));
    }
    let path = std::path::Path::new(location);
    let path: PathBuf =
        std::path::absolute(path).map_err(Error::io("open", path))?.components().collect();
    Ok(path.display().to_string())
}

pub(super) fn check(location: &str, variables: Variables) -> Result<(), Error> {
    if location.starts_with(S3) {
        builder(&variables()).map_err(Error::Refused)?;
    }
    Ok(())
}

/// `object_store` writes a file as `NAME#NUMBER`, and renames it when it is whole.
pub(super) fn remove_unfinished(folder: PathBuf) -> Result<(), Error> {
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        if file.file_name().to_string_lossy().contains(".segment#") {
            fs::remove_file(file.path()).map_err(Error::io("remove", &file.path()))?;
        }
    }
    Ok(())
}

impl Target {
    /// `store` is the folder in it that belongs to one store.
    pub fn open(location: &str, store: &str, variables: Variables) -> Result<Self, String> {
        if !location.starts_with(S3) {
            // It is never made here, or an unmounted disk's place would fill up with segments.
            let path = PathBuf::from(location).join(store);
            let folder = LocalFileSystem::new_with_prefix(&path);
            let folder = folder.map_err(|_| format!("{} is missing", path.display()))?;
            let (objects, kind) = (Arc::new(folder.with_fsync(true)), Kind::Folder(path));
            return Ok(Self { objects, prefix: Path::default(), kind });
        }
        let (bucket, prefix) = bucket_and_prefix(location)?;
        let (prefix, builder) = (prefix.join(store), builder(&variables())?);
        let transport = Transport::new().map_err(|cause| cause.to_string())?;
        let bucket = builder
            .with_bucket_name(bucket)
            .with_http_connector(transport.clone())
            .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() })
            // A bucket with Object Lock takes no write without one.
            .with_checksum_algorithm(Checksum::SHA256)
            .with_disable_bulk_delete(true)
            .build()
            .map_err(|cause| cause.to_string())?;
        Ok(Self {
            objects: Arc::new(bucket.clone()),
            prefix,
            kind: Kind::Bucket(bucket, transport),
        })
    }

    /// False for a folder that is gone, as when its disk is not mounted.
    pub fn is_there(&self) -> bool {
        !matches!(&self.kind, Kind::Folder(path) if !path.is_dir())
    }

    /// In a versioned bucket a plain delete only hides an object, so each version is deleted by its
    /// id, until the object is not found. Gives false if a lock or a policy forbids that.
    pub async fn remove(&self, path: &Path) -> object_store::Result<bool> {
        let Kind::Bucket(bucket, transport) = &self.kind else {
            return self.objects.delete(path).await.map(|()| true);
        };
        loop {
            let version = bucket.head(path).await?.version;
            let query = SignedUrlOptions::new().with_query(version.map(|id| ("versionId", id)));
            let url =
                bucket.signed_url_opts(Method::DELETE, path, Duration::from_secs(300), &query);
            let answer = transport.0.delete(url.await?).send().await;
            match answer.and_then(reqwest::Response::error_for_status) {
                Ok(answer) if answer.status().is_success() => {}
                Err(error) if !error.status().is_some_and(|status| status.is_client_error()) => {
                    let source = failed(error).into();
                    return Err(object_store::Error::Generic { store: "S3", source });
                }
                _ => return Ok(false),
            }
        }
    }
}

/// The location is not quoted, since a mistaken one may hold a password.
fn bucket_and_prefix(location: &str) -> Result<(&str, Path), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._/".contains(&byte);
    let rest = location.strip_prefix(S3).filter(|rest| rest.bytes().all(is_plain));
    let parts = rest.map(|rest| rest.split_once('/').unwrap_or((rest, "")));
    let parts = parts.filter(|(bucket, _)| !bucket.is_empty());
    parts.and_then(|(bucket, prefix)| Some((bucket, Path::parse(prefix).ok()?))).ok_or_else(|| {
        "an archive is a folder, or s3://BUCKET/PREFIX in letters, digits and -._/ only".into()
    })
}

/// Left to itself, `object_store` would ask the address of a cloud's instance metadata for any
/// credentials that it lacks.
fn builder(variables: &[(String, String)]) -> Result<AmazonS3Builder, String> {
    let set = || variables.iter().filter(|(_, value)| !value.is_empty());
    let is = |name: &str, wanted: &str| set().any(|found| found.0 == name && found.1 == wanted);
    let mut builder = AmazonS3Builder::new();
    for (name, value) in set().filter(|(name, _)| name.starts_with("AWS_")) {
        if let Ok(key) = name.to_ascii_lowercase().parse() {
            builder = builder.with_config(key, value);
        }
    }
    let value = |key: AmazonS3ConfigKey| builder.get_config_value(&key);
    let key = value(AmazonS3ConfigKey::AccessKeyId).and(value(AmazonS3ConfigKey::SecretAccessKey));
    if key.is_none() && !is(CREDENTIALS, "role") {
        return Err(format!(
            "an S3 archive needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
             {CREDENTIALS}=role to use this machine's role"
        ));
    }
    if let Some(endpoint) =
        value(AmazonS3ConfigKey::S3Endpoint).or(value(AmazonS3ConfigKey::Endpoint))
    {
        let is_usable = url::Url::parse(&endpoint).is_ok_and(|url| {
            let is_allowed = url.scheme() == "http" && is("AWS_ALLOW_HTTP", "true");
            url.password().is_none() && (url.scheme() == "https" || is_allowed)
        });
        if !is_usable || endpoint.parse::<http::Uri>().is_err() {
            return Err(
                "AWS_ENDPOINT_URL must be an https:// URL with no password, or an http:// \
                        one with AWS_ALLOW_HTTP=true"
                    .into(),
            );
        }
    }
    Ok(builder)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only reads the settings: no client is built, and nothing is sent.
    fn refusal(variables: &str) -> Option<String> {
        let pairs = variables.split(' ').filter_map(|pair| pair.split_once('='));
        builder(&Vec::from_iter(pairs.map(|(name, value)| (name.into(), value.into())))).err()
    }

    #[test]
    fn credentials_and_plain_http_must_be_asked_for() {
        for lacking in ["", "AWS_ACCESS_KEY_ID=a", "AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY="] {
            assert!(refusal(lacking).unwrap().contains("needs AWS_ACCESS_KEY_ID"));
        }
        assert_eq!(refusal("TALLYLOG_ARCHIVE_CREDENTIALS=role"), None);
        let plain = "AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b AWS_ENDPOINT_URL=http://127.0.0.1";
        assert!(refusal(plain).unwrap().contains("AWS_ALLOW_HTTP"));
        assert_eq!(refusal(&format!("{plain} AWS_ALLOW_HTTP=true")), None);
    }

    #[test]
    fn a_location_is_a_folder_or_a_bucket() {
        assert_eq!(normal_form("s3://bucket/a/b/").unwrap(), "s3://bucket/a/b");
        assert_eq!(normal_form("/a/./b/").unwrap(), "/a/b");
        for wrong in ["s3://", "s3://key:secret@bucket", "s3://bucket/../a", "gs://bucket"] {
            let error = normal_form(wrong).unwrap_err().to_string();
            assert!(error.contains("s3://BUCKET") && !error.contains("secret"));
        }
    }
}
